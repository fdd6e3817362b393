"""Links to the nearest points among those that came before."""

from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from pymc_slm.weights.geometry import Cloud, check_positive
from pymc_slm.weights.ids import show
from pymc_slm.weights.limits import check_size

# A stretch of time with no more points than this is searched pair by pair.
_FEW = 64


def times_of(time: ArrayLike, within: object, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's time, and the earliest that a neighbour may have."""
    if np.shape(time) != (n,):
        raise ValueError(f'Pass a time for each of the {n:,} points, as in sales["date"].')
    times = pd.Index(time)
    if times.hasnans:
        raise ValueError(f"The time is missing at positions {show(np.flatnonzero(times.isna()))}.")
    if isinstance(times, pd.PeriodIndex):
        times = times.start_time
    elif times.inferred_type in ("date", "datetime"):
        times = pd.DatetimeIndex(times)
    elif times.inferred_type == "string" and times.str.match(r"\d{4}-\d\d").all():
        times = pd.to_datetime(times, format="ISO8601")
    if times.dtype.kind not in "iufM":
        raise TypeError(
            f"The times ({show(times, 3)}) are neither numbers nor dates, so their order is not "
            "known. Convert them, as with pd.to_datetime(text, format=...)."
        )
    if within is None:
        return times.to_numpy(), np.full(n, times.min(), dtype=times.to_numpy().dtype)
    if times.dtype.kind != "M":
        check_positive("within", within)  # type: ignore[arg-type]
        return times.to_numpy(float), times.to_numpy(float) - within  # type: ignore[operator]
    is_span = not isinstance(within, int | float | np.integer | np.floating)
    if not (is_span and pd.Timedelta(within) > pd.Timedelta(0)):
        raise ValueError(f'With dates, within is a span such as "180 days", not {within!r}.')
    return times.to_numpy(), (times - pd.Timedelta(within)).to_numpy()


def nearest_earlier(cloud: Cloud, time: ArrayLike, k: int, within: object) -> sparse.csr_array:
    """In order of time, each point's candidates are a range. Halving covers it by a few trees."""
    n = cloud.n
    if not isinstance(k, Integral) or isinstance(k, bool) or not 1 <= k < n:
        raise ValueError(f"k must be an integer from 1 to {n - 1} for {n:,} points, not {k!r}.")
    check_size(n, n * int(k))
    times, oldest = times_of(time, within, n)
    # By place too, so that no tie is decided by the order of the rows.
    order = np.lexsort((*cloud.points.T, pd.factorize(times, sort=True)[0]))
    points, times = cloud.points[order], times[order]
    first, end = np.searchsorted(times, oldest[order]), np.searchsorted(times, times)
    distances, found = np.full((n, k), np.inf), np.zeros((n, k), dtype=int)

    def offer(asking: np.ndarray, gaps: np.ndarray, places: np.ndarray) -> None:
        gaps, places = np.hstack([distances[asking], gaps]), np.hstack([found[asking], places])
        best = np.argsort(gaps, axis=1, kind="stable")[:, :k]
        distances[asking], found[asking] = (np.take_along_axis(a, best, 1) for a in (gaps, places))

    def search(low: int, high: int, asking: np.ndarray) -> None:
        asking = asking[np.maximum(first[asking], low) < np.minimum(end[asking], high)]
        is_whole = (first[asking] <= low) & (end[asking] >= high)
        if len(whole := asking[is_whole]):
            gaps, places = KDTree(points[low:high]).query(points[whole], [*range(1, k + 1)])
            offer(whole, gaps, low + places)
        if len(rest := asking[~is_whole]) and high - low > _FEW:
            search((low + high) // 2, high, rest)
            search(low, (low + high) // 2, rest)
        elif len(rest):
            places = np.tile(np.arange(high - 1, low - 1, -1), (len(rest), 1))
            gaps = np.linalg.norm(points[places] - points[rest, None], axis=2)
            gaps[(places < first[rest, None]) | (places >= end[rest, None])] = np.inf
            offer(rest, gaps, places)

    search(0, n, np.arange(n))
    rows, columns = np.nonzero(distances < np.inf)
    if not len(rows):
        raise ValueError("No point has an earlier one. Check the times, and widen any within=.")
    return sparse.csr_array(
        (np.ones(len(rows)), (order[rows], order[found[rows, columns]])), (n, n)
    )
