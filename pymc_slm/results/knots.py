"""Adaptive placement of the knots at which a CDF is tabulated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_slm.common import warn
from pymc_slm.results.marginal import interval_slopes, normal_scores

# (non-decreasing rows (m,), points (m, p)) -> the CDF of each row at its points
RowCDF = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Accuracy(NamedTuple):
    """How finely to tabulate."""

    start: np.ndarray  # the first knots, in sds from the mean
    tolerance: float  # of quantiles in sds, and of normal scores
    tail: float  # the probability that may lie beyond the last knot
    max_knots: int


FINE = Accuracy(np.linspace(-4.2, 4.2, 15), 0.002, 1e-4, 300)
COARSE = Accuracy(np.linspace(-3.6, 3.6, 7), 0.02, 1e-3, 100)
_MAX_ROUNDS = 60


def accuracy_for(scalars: int) -> Accuracy:
    """Fields get fewer knots than parameters do."""
    return FINE if scalars <= 500 else COARSE


def tabulate(
    cdf_of: RowCDF,
    start: np.ndarray,
    scale: np.ndarray,
    accuracy: Accuracy,
    atoms: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Knots and CDF values (k, K), refined from `start` until they interpolate accurately.

    `atoms` (k, A) holds the places of point masses, and NaN where a row has fewer than A.
    """
    active = np.arange(len(start))
    with np.errstate(all="ignore"):
        x, cdf = start, cdf_of(active, start)
        if atoms is not None:
            just_below = _where_given(cdf_of, active, np.nextafter(atoms, -np.inf))
            at = _where_given(cdf_of, active, atoms)
            x, cdf = np.hstack([x, atoms, atoms]), np.hstack([cdf, just_below, at])
        x, cdf = _in_order(x, cdf)
        finished = []
        for rounds_left in range(_MAX_ROUNDS, -1, -1):
            new = _new_knots(x, cdf, scale[active], accuracy)
            going = ~np.isnan(new).all(axis=1) & (rounds_left > 0)
            finished.append((active[~going], x[~going], cdf[~going]))
            if not going.any():
                break
            active, new = active[going], new[going]
            values = _where_given(cdf_of, active, new)
            x, cdf = _in_order(np.hstack([x[going], new]), np.hstack([cdf[going], values]))
    tables = np.full((2, len(start), max(part.shape[1] for _, part, _ in finished)), np.nan)
    for rows, x, cdf in finished:
        tables[:, rows, : x.shape[1]] = x, cdf
    x, cdf = np.fmax.accumulate(tables, axis=2)
    return x, np.clip(cdf, 0, 1)


def _in_order(x: np.ndarray, cdf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both increase together, so each is sorted alone. Unused places, NaN, go last."""
    width = (~np.isnan(x)).sum(axis=1).max()
    return np.sort(x, axis=1)[:, :width], np.sort(cdf, axis=1)[:, :width]


def _where_given(cdf_of: RowCDF, active: np.ndarray, points: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(~np.isnan(points))
    values = np.full(points.shape, np.nan)
    values[rows, columns] = cdf_of(active[rows], points[rows, columns, None])[:, 0]
    return values


def _new_knots(x: np.ndarray, cdf: np.ndarray, scale: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """Midpoints of the intervals in doubt, and knots further out in heavy tails; else NaN."""
    # Rows are many and short, so NumPy is much quicker down the columns.
    x, cdf = np.asfortranarray(x), np.asfortranarray(cdf)
    middle = (x[:, 1:] + x[:, :-1]) / 2
    quantile_error, score_error = _errors(x, cdf, accuracy.tail)
    splittable = (middle > x[:, :-1]) & (middle < x[:, 1:])
    quantile_error = np.where(splittable, quantile_error / scale[:, None], 0)
    error = np.fmax(quantile_error, np.where(splittable, score_error, 0))
    split = error > accuracy.tolerance
    room = accuracy.max_knots - (~np.isnan(x)).sum(axis=1)
    if (split.sum(axis=1) > room // 3).any():
        # Near the limit, spend what is left on the worst intervals first.
        rank = np.argsort(np.argsort(-np.nan_to_num(error), axis=1), axis=1)
        split &= rank < (room[:, None] + 2) // 3
        if (quantile_error[room <= 0] > 25 * accuracy.tolerance).any():
            warn(
                f"A marginal is too irregular for {accuracy.max_knots} knots, so its quantiles "
                "are rough. Its mean and sd are unaffected; compare with the draws."
            )
    first, last = x[:, 0], np.fmax.reduce(x, axis=1)
    reach = np.where(last > first, (last - first) / 2, np.nan)
    below = np.where(cdf[:, 0] > accuracy.tail, first - reach, np.nan)
    above = np.where(np.fmax.reduce(cdf, axis=1) < 1 - accuracy.tail, last + reach, np.nan)
    return np.column_stack([np.where(split, middle, np.nan), below, above])


def _errors(x: np.ndarray, cdf: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Cautious estimates of each interval's error, in x and in the normal score."""
    z = normal_scores(cdf)
    width, mass = x[:, 1:] - x[:, :-1], cdf[:, 1:] - cdf[:, :-1]
    secant, left, right = interval_slopes(x, z)
    inner = ~np.isnan(secant + np.add(*_beside(secant, np.nan)))
    # The cubic term shows whatever the neighbouring parabolas miss, such as a narrow component.
    # It can vanish by chance, and always does beside a break, so the quadratic term counts too.
    doubt = 0.5 * np.abs(left + right - 2 * secant)
    doubt += np.where(inner, 0.1, 0.5) * np.abs(left - right)
    share = np.minimum(doubt / secant, 1)
    share = np.maximum(share, 0.4 * np.fmax(np.fmax(*_beside(share, 0)), 0))
    nearer_tail = np.minimum(np.minimum(cdf[:, 1:], 1 - cdf[:, :-1]), 0.5)
    # Fewer than three intervals between breaks have no cubic term: trust them only as lines.
    linear = ~(inner | np.logical_or(*_beside(inner, False)))
    quantile_error = np.where(linear, width * (mass > 1e-9), share * width)
    score_error = np.where(linear, mass, share * secant * width * np.sqrt(2 * nearer_tail))
    return np.where(nearer_tail > 0.9 * tail, quantile_error, 0), score_error


def _beside(values: np.ndarray, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """The values of each interval's left and right neighbours."""
    border = np.full((len(values), 1), edge, dtype=values.dtype)
    return np.hstack([border, values[:, :-1]]), np.hstack([values[:, 1:], border])
