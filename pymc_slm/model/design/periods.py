"""The periods of a panel, their order, and the weights of each."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, WeightsLike, show
from pymc_slm.model.columns.cleaning import whole_as_integers
from pymc_slm.model.columns.dates import read_dates
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.terms.clock import Clock
from pymc_slm.weights import Weights, as_weights

# One matrix, or in a panel one for each period.
type Matrices = Weights | Mapping[Hashable, Weights]
_ORDER = (
    "Give numbers, dates, or pd.Categorical(values, categories=[...], ordered=True) with the "
    "periods in order."
)


def as_matrices(source: WeightsLike, is_panel: bool) -> Matrices:
    """A dict is one of periods if its values are weights, and not lists of neighbours."""

    def checked(value: WeightsLike) -> Weights:
        return value if isinstance(value, Weights) else as_weights(value)

    def is_matrix(value: object) -> bool:
        if isinstance(value, Mapping):
            return any(np.iterable(each) for each in value.values())
        return (
            isinstance(value, Weights) or getattr(value, "ndim", 0) == 2 or hasattr(value, "sparse")
        )

    if not (isinstance(source, Mapping) and source and all(map(is_matrix, source.values()))):
        return checked(source)
    if not is_panel:
        raise ValueError(
            "A dict of weights gives one for each period. Name the periods with time=."
        )
    return {period: checked(W) for period, W in source.items()}


class Timeline(NamedTuple):
    period: np.ndarray  # each row's position among the periods
    periods: pd.Index  # in order of time
    steps: np.ndarray  # of each period from the first, where a step is the shortest gap


def time_of(table: pd.DataFrame, time: PerRow) -> pd.Index:
    """The period of each row."""
    is_column = np.isscalar(time) and time in table.columns
    if np.isscalar(time) and not is_column and time not in table.index.names:
        raise ValueError(
            f"time={time!r} is not a column. The columns are {show(table.columns, 20)}."
        )
    if is_column:
        values = pd.Index(table[time])
    else:
        values = table.index.get_level_values(time) if np.isscalar(time) else pd.Index(time)
    if len(values) != len(table):
        raise ValueError(f"time has {len(values):,} values but the table has {len(table):,} rows.")
    if values.hasnans:
        raise ValueError(
            f"The period is missing in {rows_of(table.index, values.isna())}. Fill it in."
        )
    return values


def periods_of(values: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the periods, and those, sorted."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.remove_unused_categories() if values.ordered else pd.Index(values.tolist())
    if values.inferred_type in ("date", "datetime"):
        values = pd.DatetimeIndex(values)
    if values.inferred_type.startswith("mixed") and values.inferred_type != "mixed-integer-float":
        raise ValueError(
            f"The periods mix types ({show(values.unique())}), and so have no order. {_ORDER}"
        )
    codes, periods = pd.factorize(values, sort=True)
    return codes, pd.Index(whole_as_integers(pd.Index(periods.tolist())))


def timeline_of(values: pd.Index) -> Timeline:
    """For periods that must have an order, and gaps of whole steps."""
    codes, periods = periods_of(values)
    is_declared = isinstance(values, pd.CategoricalIndex) and values.ordered
    times = _declared_times(periods) if is_declared else _times(periods)
    order = np.argsort(times)  # which that of text need not be
    gaps = _gaps(periods[order], times[order])
    if is_declared:
        gaps = np.maximum(gaps, _gaps(periods, np.unique(values.codes)))
    return Timeline(np.argsort(order)[codes], periods[order], np.append(0, gaps.cumsum()))


def _times(periods: pd.Index) -> np.ndarray:
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8
    is_number = periods.dtype.kind in "iuf"
    if is_number and len(set(np.diff(periods))) < 2:
        return periods.to_numpy()
    if (dates := read_dates(periods)) is not None:
        return Clock.of(dates).elapsed(dates.starts)
    if not is_number:
        raise ValueError(
            f"The periods ({show(periods)}) are labels with no order, so there is no telling which "
            f"comes before which. {_ORDER}"
        )
    return periods.to_numpy()


def _declared_times(periods: pd.Index) -> np.ndarray:
    """Categories often list only the periods that have rows, so their labels must show the gaps."""
    if periods.inferred_type == "string" and read_dates(periods) is None:
        parts = periods.str.extract(r"^(\D*)(\d+)(\D*)$")  # as in "Wave 5"
        if parts[1].hasnans or len(parts[[0, 2]].drop_duplicates()) > 1:
            return np.arange(len(periods))
        periods = pd.Index(parts[1].astype(float))
    is_time = periods.dtype.kind in "iuf" or read_dates(periods) is not None
    if is_time and (np.diff(times := _times(periods)) > 0).all():
        return times
    return np.arange(len(periods))


def _gaps(periods: pd.Index, times: np.ndarray) -> np.ndarray:
    gaps = np.diff(times.astype(float))
    with np.errstate(all="ignore"):
        gaps /= gaps.min(initial=np.inf)
        is_whole = abs(gaps - gaps.round()) <= 1e-2
    if not is_whole.all():
        after = int(is_whole.argmin())
        raise ValueError(
            f"The gap in time between {periods[after]} and {periods[after + 1]} is no multiple of "
            "the shortest, so periods cannot be counted. If each follows the one before, number "
            "them 1, 2, 3 and so on."
        )
    return gaps.round().astype(int)


def matrices_by_period(given: Matrices, periods: pd.Index, name: str) -> list[Weights]:
    if isinstance(given, Weights):
        return [given] * len(periods)
    keys = pd.Index(list(given))
    if isinstance(periods, pd.DatetimeIndex | pd.PeriodIndex) and keys.dtype.kind not in "iuf":
        keys = keys.astype(periods.dtype)
    places = keys.get_indexer(periods)
    if (places < 0).any():
        raise ValueError(
            f"{name} has no weights for the periods {show(periods[places < 0])}. Its keys are "
            f"{show(keys)}: give one for each period, of the same type."
        )
    matrices = list(given.values())
    return [matrices[place] for place in places]
