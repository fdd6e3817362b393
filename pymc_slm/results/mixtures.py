"""Marginals of mixtures: of Gaussians over a grid, and of other marginals over models."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pymc_slm.linalg.threads import map_in_threads
from pymc_slm.results import components
from pymc_slm.results.knots import Accuracy, accuracy_for, tabulate
from pymc_slm.results.marginal import Marginal, stack

_BLOCK = 1 << 17  # scalars times components handled at once
_ROWS = 2048  # scalars whose knots fit the processor's cache
_CACHED = 1 << 15  # CDF terms evaluated at once


def mixture(
    weights: ArrayLike,
    mean: ArrayLike,
    sd: ArrayLike,
    skew: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Marginal:
    """The marginals Σ_g weights[g] Normal(mean[g, j], sd[g, j]²) of k scalars.

    Moments are exact. Quantiles from 0.1% to 99.9% are within 0.003 sd (about 0.02 if k > 500).

    Parameters
    ----------
    weights : array (G,)
        Non-negative, in any units.
    mean, sd : arrays (G, k)
        An sd of 0 is a point mass.
    skew : array (G, k), optional
        Makes each component the shifted log-normal with this skewness.
    lower, upper : arrays (k,), optional
        Truncate each component to these limits. The weights are those after truncation.

    Examples
    --------
    >>> mixture([0.5, 0.5], [[0.0], [2.0]], [[1.0], [1.0]]).mean
    array([1.])
    """
    weights = _normalised(weights)
    mean = np.asarray(mean, dtype=float)
    if mean.ndim != 2 or len(mean) != len(weights):
        raise ValueError(f"mean must have shape ({len(weights)}, k), not {mean.shape}.")
    k = mean.shape[1]
    if k == 0:
        return Marginal(np.empty(0), np.empty(0), np.empty((0, 2)), np.empty((0, 2)))
    sd = np.broadcast_to(np.asarray(sd, dtype=float), mean.shape)
    skews = None if skew is None else np.broadcast_to(np.asarray(skew, dtype=float), mean.shape)
    lower = np.broadcast_to(np.asarray(-np.inf if lower is None else lower, dtype=float), k)
    upper = np.broadcast_to(np.asarray(np.inf if upper is None else upper, dtype=float), k)
    if not np.all(lower <= upper):
        raise ValueError("Each lower limit must be at most its upper limit; use ±inf for none.")

    used = np.flatnonzero(weights)
    step = int(np.clip(_BLOCK // len(used), 1, _ROWS))

    def block(start: int) -> Marginal:
        part = slice(start, start + step)
        return _mixture_block(
            weights[used],
            mean[used, part].T.copy(),
            sd[used, part].T.copy(),
            None if skews is None else skews[used, part].T.copy(),
            lower[part, None],
            upper[part, None],
            accuracy_for(k),
        )

    starts = range(0, k, step)
    return stack(map_in_threads(block, starts) if len(starts) > 2 else [*map(block, starts)])


def _mixture_block(
    weights: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    skew: np.ndarray | None,
    lower: np.ndarray,
    upper: np.ndarray,
    accuracy: Accuracy,
) -> Marginal:
    """As `mixture`, with one row for each scalar."""
    if not (np.isfinite(mean + sd + (0 if skew is None else skew)).all() and sd.min() >= 0):
        raise ValueError("A mixture's means, sds and skews must be finite, and no sd negative.")
    limited = np.isfinite(lower) | np.isfinite(upper)
    truncated = bool(limited.any())
    if skew is not None and skew[limited[:, 0]].any():
        raise ValueError("A component cannot be both skewed and truncated.")
    point = (sd == 0) | (lower == upper)
    has_points = bool(point.any())
    if has_points:
        mean, sd = np.where(point, np.clip(mean, lower, upper), mean), np.where(point, 1, sd)
    means, variances = mean, sd * sd
    if truncated:
        a = np.where(point, -np.inf, (lower - mean) / sd)
        b = np.where(point, np.inf, (upper - mean) / sd)
        shift, shrink = components.truncated_moments(a, b)
        means, variances = mean + sd * shift, variances * shrink
    if has_points:
        means, variances = np.where(point, mean, means), np.where(point, 0, variances)
    centre, scale = _moments(weights, means, variances)
    rate = 1 / sd
    if skew is not None:
        shape = components.lognormal_shape(skew)
        rate *= shape
        slope, intercept = components.lognormal_line(shape)

    def block_cdf(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        def own(values: np.ndarray) -> np.ndarray:
            return values.take(rows, axis=0)[:, None]

        u = points[:, :, None] - own(mean)
        reached = u >= 0 if has_points else None
        u *= own(rate)
        if skew is not None:
            np.log1p(np.maximum(u, -1, out=u), out=u)
            u *= own(slope)
            u += own(intercept)
        terms = components.truncated_cdf(u, own(a), own(b)) if truncated else ndtr(u, out=u)
        if reached is not None:
            terms = np.where(own(point), reached, terms)
        return (terms.reshape(-1, len(weights)) @ weights).reshape(points.shape)

    def cdf_of(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = np.empty(points.shape)
        step = max(1, _CACHED // (len(weights) * points.shape[1]))
        for i in range(0, len(rows), step):
            values[i : i + step] = block_cdf(rows[i : i + step], points[i : i + step])
        return values

    start = centre[:, None] + scale[:, None] * accuracy.start
    if truncated:
        # A knot on each limit ends the support there. One at 8 sds keeps a distant limit from
        # stretching the tail.
        far = centre[:, None] + scale[:, None] * np.array([-8, 8])
        limits = np.hstack([lower, upper])
        ends = np.where(np.isfinite(limits) & (scale[:, None] > 0), limits, far)
        start = np.clip(np.hstack([start, far, ends]), lower, upper)
    atoms = _heaviest(mean, point * weights, accuracy) if has_points else None
    return Marginal(centre, scale, *tabulate(cdf_of, start, scale, accuracy, atoms))


def mix_marginals(weights: ArrayLike, marginals: Sequence[Marginal]) -> Marginal:
    """The mixture Σ_m weights[m] marginals[m], scalar by scalar.

    The variance includes that between components. A moment that one component lacks is NaN.
    """
    weights = _normalised(weights)
    parts = [part for part, weight in zip(marginals, weights, strict=True) if weight > 0]
    weights, k = weights[weights > 0], len(parts[0])
    if any(len(part) != k for part in parts):
        raise ValueError("Marginals can be mixed only if they describe the same scalars.")
    step = max(1, _BLOCK // (8 * len(parts)))
    blocks = [
        stack([part.take(slice(start, start + step)) for part in parts])
        for start in range(0, k, step)
    ]
    return stack([_mix_block(weights, block, accuracy_for(k)) for block in blocks])


def _mix_block(weights: np.ndarray, parts: Marginal, accuracy: Accuracy) -> Marginal:
    """As `mix_marginals`, with the components stacked one after another."""
    where = np.arange(len(parts)).reshape(len(weights), -1).T  # (scalar, component)
    mean, sd = _moments(weights, parts.mean[where], parts.sd[where] ** 2)
    # Knots are placed by quantiles, which always exist.
    low, median, high = parts.quantile([0.16, 0.5, 0.84]).T[:, where]
    centre, scale = _moments(weights, median, ((high - low) / 2) ** 2)
    scale = np.where(scale > 0, scale, np.nan_to_num(sd))

    def cdf_of(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        # Gather each row's points, so that its components are interpolated once.
        distinct, first, row = np.unique(rows, return_index=True, return_inverse=True)
        slot = np.arange(len(rows)) - first[row]
        table = np.zeros((len(distinct), slot.max(initial=0) + 1, points.shape[1]))
        table[row, slot] = points
        repeated = np.tile(table.reshape(len(distinct), -1), (len(weights), 1))
        terms = parts.take(where[distinct].T.ravel()).cdf_at(repeated)
        return (weights @ terms.reshape(len(weights), -1)).reshape(table.shape)[row, slot]

    x = parts.x
    first, last = x[where, 0].min(axis=1, keepdims=True), x[where, -1].max(axis=1, keepdims=True)
    start = np.clip(centre[:, None] + scale[:, None] * accuracy.start, first, last)
    masses = parts.point_masses()
    some = masses.any(axis=0)
    masses = (masses[:, some][where] * weights[:, None]).reshape(len(where), -1)
    atoms = _heaviest(x[:, some][where].reshape(masses.shape), masses, accuracy)
    knots = tabulate(cdf_of, np.hstack([first, start, last]), scale, accuracy, atoms)
    return Marginal(mean, sd, *knots)


def discrete(values: ArrayLike, weights: ArrayLike) -> Marginal:
    """The marginal of one scalar that takes only these values."""
    weights, values = _normalised(weights), np.asarray(values, dtype=float)
    places, index = np.unique(values, return_inverse=True)
    steps = np.append(0, np.minimum(np.cumsum(np.bincount(index, weights)), 1))
    steps[-1] = 1
    mean, sd = _moments(weights, values[None], np.zeros(1))
    return Marginal(mean, sd, np.repeat(places, 2)[None], np.repeat(steps, 2)[None, 1:-1])


def _heaviest(places: np.ndarray, masses: np.ndarray, accuracy: Accuracy) -> np.ndarray | None:
    """Distinct places of the point masses that get knots of their own, padded with NaN."""
    if not masses.any():
        return None
    order = np.argsort(-masses, axis=1)[:, : accuracy.max_knots // 3]
    atoms = np.sort(np.take_along_axis(np.where(masses > 0, places, np.nan), order, 1), axis=1)
    atoms[:, 1:][atoms[:, 1:] == atoms[:, :-1]] = np.nan
    return atoms


def _moments(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # Measuring from one component keeps a constant exactly constant.
    origin = means[:, weights.argmax()]
    mean = origin + (means - origin[:, None]) @ weights
    return mean, np.sqrt((variances + (means - mean[:, None]) ** 2) @ weights)


def _normalised(weights: ArrayLike) -> np.ndarray:
    weights = np.asarray(weights, dtype=float)
    if weights.ndim != 1 or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError("A mixture's weights must be a finite, non-negative vector, not all zero.")
    return weights / weights.sum()
