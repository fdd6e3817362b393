"""Elapsed time: numbers as they are, and dates in their usual step."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.terms.base import Call
from pymc_slm.terms.tables import Column

_LAST_DAYS = 28  # from this day on, dates in different months are each month's end
_DAYS_A_MONTH = 365.25 / 12


class Clock(NamedTuple):
    """Counts steps of `months` months, or else of `days` days, from `origin`."""

    origin: pd.Timestamp
    months: int = 0
    days: int = 1

    @classmethod
    def of(cls, dates: pd.DatetimeIndex) -> Clock:
        """The longest of a year, a month, a week and a day that fits these dates."""
        origin, distinct = dates.min(), dates.unique()
        months = _months(distinct, origin)
        if _on_the_day(distinct, origin).all() and len(np.unique(months)) == len(distinct):
            return cls(origin, months=1 if (months % 12).any() else 12)
        return cls(origin, days=1 if (cls(origin).elapsed(distinct) % 7).any() else 7)

    def elapsed(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if not self.months:
            return np.asarray((dates - self.origin) / pd.Timedelta(days=self.days))
        off = np.where(_on_the_day(dates, self.origin), 0, dates.day - self.origin.day)
        return (_months(dates, self.origin) + off / _DAYS_A_MONTH) / self.months


def _months(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    return np.asarray(12 * (dates.year - origin.year) + dates.month - origin.month)


def _on_the_day(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    return np.minimum(dates.day, _LAST_DAYS) == min(origin.day, _LAST_DAYS)


def first_times(call: Call, column: Column) -> tuple[np.ndarray, Clock | None, pd.Index | None]:
    """The time of each row. For dates, also their clock and the text of each distinct one."""
    values = _numbers_or_dates(call, column)
    if isinstance(values, np.ndarray):
        return values, None, None
    clock = Clock.of(values)
    return clock.elapsed(values), clock, values.unique().sort_values().astype(str)


def later_times(call: Call, column: Column, clock: Clock | None) -> np.ndarray:
    """The time of each row of another table."""
    values = _numbers_or_dates(call, column)
    if isinstance(values, np.ndarray) != (clock is None):
        kind = "numbers" if clock is None else "dates"
        raise TypeError(f"{call.text} was fitted to {kind}. Give {kind} in the new table too.")
    return values if clock is None else clock.elapsed(values)


def _numbers_or_dates(call: Call, column: Column) -> np.ndarray | pd.DatetimeIndex:
    if isinstance(column, np.ndarray):
        return column
    codes, levels = pd.factorize(pd.Index(column))
    levels = pd.Index(levels.tolist())
    if levels.dtype.kind in "iuf":
        return levels.to_numpy(float)[codes]
    if levels.dtype.kind == "M":
        return levels.tz_localize(None)[codes]  # so that a day is one step when the clocks change
    text = levels.astype(str)
    if text.str.match(r"\d{4}(-\d\d|Q\d)").all():  # as dates and pandas' periods are written
        with suppress(ValueError):
            return pd.DatetimeIndex([pd.Period(each.split("/")[0]).start_time for each in text])[
                codes
            ]
    raise TypeError(
        f"{call.text} needs numbers or dates. Convert text with pd.to_numeric or pd.to_datetime. "
        f"For labels, write iid({call.arguments[0]})."
    )
