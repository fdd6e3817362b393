"""The period in which each area adopts a policy, from the ways in which tables code it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import as_years, whole_as_integers
from pymc_slm.model.columns.dates import read_dates
from pymc_slm.model.design.periods import Timeline, timeline_of
from pymc_slm.model.formula.events import Event

# Periods above this are calendar years or dates, and a start below it is then not one of them.
_CALENDAR = 1000


class Starts(NamedTuple):
    """Times on one axis, on which only their order means anything."""

    of_rows: np.ndarray  # inf for never, and for a start after the last period
    of_periods: np.ndarray
    labels: dict[float, str]
    steps: dict[float, int]  # as `Timeline.steps`, of the starts from the first period on
    never: tuple[float, ...]  # the numbers that were taken for never


def read_starts(event: Event, column: object, timeline: Timeline) -> Starts:
    """`column` is as `read_column` gives it."""
    code, values = pd.factorize(pd.Index(column))
    values, known = pd.Index(values.tolist()), () if event.cells is None else event.cells.never
    is_never = values.isin([np.inf, *(event.never or ())])
    times, axis, is_number = _on_one_axis(event, values[~is_never], timeline.periods)
    never = known
    if is_number and event.never is None:
        has_never = bool(is_never.any() or (code < 0).any() or (times > axis[-1]).any())
        never += _codes_for_never(event, times[~np.isin(times, known)], axis, has_never)
    own = np.full(len(values) + 1, np.inf)
    own[:-1][~is_never] = np.where(np.isin(times, never) | (times > axis[-1]), np.inf, times)
    labels = dict(
        zip(own, (str(whole_as_integers(np.array([v]))[0]) for v in values), strict=False)
    )
    labels |= dict(zip(axis, timeline.periods.astype(str), strict=True))
    steps = dict(zip(axis, timeline.steps, strict=True))
    for start in own[(own > axis[0]) & (own < axis[-1]) & ~np.isin(own, axis)]:
        steps[start] = _step_in_gap(event, start, labels[start], axis, timeline, is_number)
    return Starts(own[code], axis, labels, steps, never)


def _on_one_axis(
    event: Event, values: pd.Index, periods: pd.Index
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Numbers, seconds, or else positions among ordered labels; and whether they are numbers."""
    numbers, axis = _numbers(values), _numbers(periods)
    if numbers is not None and axis is not None and (np.diff(axis) > 0).all():
        return numbers, axis, True
    seconds, axis = _seconds(values), _seconds(periods)
    if seconds is not None and axis is not None and (np.diff(axis) > 0).all():
        return seconds, axis, False
    if (odd := (places := periods.astype(str).get_indexer(values.astype(str))) < 0).any():
        raise ValueError(
            f"In {event.name}: the starts {show(values[odd], 3)} are not written as the periods "
            f"are ({show(periods, 3)}). Give each area's first treated period in that form, and "
            f"NaN if there is none, or name the code for that: since({event.column}, never=...)."
        )
    return places.astype(float), np.arange(float(len(periods))), False


def _numbers(values: pd.Index) -> np.ndarray | None:
    if (years := as_years(pd.Series(values))) is not None:
        return years
    numbers = np.asarray(pd.to_numeric(values.astype(str), errors="coerce"), dtype=float)
    return None if np.isnan(numbers).any() else numbers


def _seconds(values: pd.Index) -> np.ndarray | None:
    if len(values) == 0:
        return np.zeros(0)
    if (dates := read_dates(values, "dates")) is None:
        return None
    return dates.starts.tz_localize(None).as_unit("s").asi8.astype(float)


def _codes_for_never(
    event: Event, starts: np.ndarray, periods: np.ndarray, has_never: bool
) -> tuple[float, ...]:
    """Zero and negative numbers, where they cannot be periods."""
    low, is_calendar = starts[starts <= 0], periods[0] > 1.5 * _CALENDAR
    if is_calendar and len(odd := starts[(starts > 0) & (starts < _CALENDAR)]):
        raise ValueError(
            f"In {event.name}: the starts {show(odd, 3)} are no periods, which begin at "
            f"{periods[0]:.0f}. Give each area's first treated period, and not a dummy or a count. "
            f"If that is a code for never, write since({event.column}, never={odd[0]:g})."
        )
    if is_calendar or (periods[0] > 0 and len(low) == 1 and not has_never):
        return tuple(low)
    is_doubtful = len(low) > 0 if periods[0] > 0 else 0 in low and not has_never
    if is_doubtful:
        raise ValueError(
            f"In {event.name}: a start of {low.max():g} could be a period, or a code for never. "
            f"Write since({event.column}, never={low.max():g}) for the code, and "
            f"since({event.column}, never=[]) for the period."
        )
    return ()


def _step_in_gap(
    event: Event, start: float, label: str, axis: np.ndarray, timeline: Timeline, is_number: bool
) -> int:
    """That of a period which the table skips."""
    place = int(np.searchsorted(axis, start))
    times = np.insert(axis, place, start)
    with suppress(ValueError):
        both = timeline_of(pd.Index(times) if is_number else pd.to_datetime(times, unit="s"))
        if np.array_equal(np.delete(both.steps, place), timeline.steps):
            return int(both.steps[place])
    before, after = timeline.periods[place - 1 : place + 1].astype(str)
    raise ValueError(
        f"In {event.name}: the start {label} lies between the periods {before} and {after}, so "
        f"either could be the first that is treated. Give that period itself: {before} if the "
        f"policy may have touched its response, and {after} if not."
    )
