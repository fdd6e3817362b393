"""A few weighted points that stand for many: spread over the mass, then tilted to its moments."""

from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_slm.inference.inla import thresholds as limit

_TINY = np.finfo(float).tiny
# Beyond this degree only far tails would gain, and beyond so many points nothing would.
_HIGHEST_DEGREE, _MOST_POINTS = 6, 200


class Nodes(NamedTuple):
    """Positions among the points, and their weights, which sum to one."""

    positions: np.ndarray
    weights: np.ndarray

    def allotted(self, count: int) -> np.ndarray:
        """For each of so many equally likely draws, the number of its node, in rising order."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], (np.arange(count) + 0.5) / count)


def thinned(points: np.ndarray, wanted: int, weights: np.ndarray | None = None) -> Nodes:
    """At most `wanted` of the rows, which share as many moments with them all as they can."""
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    used = np.flatnonzero(weights > 0)
    weights, z = weights[used], points[used][:, np.ptp(points[used], axis=0) > 0]
    if not z.size:
        return Nodes(used[:1], np.ones(1))
    if len(used) <= wanted:
        return Nodes(used, weights)
    z = z - weights @ z
    # Bounded, like the functions to be integrated, which level off where a variance vanishes.
    z = 4 * np.tanh(z / np.sqrt(weights @ z**2) / 4)
    count, size, far = min(wanted, _MOST_POINTS), z.shape[1], np.full(len(z), np.inf)
    rows = apart(z, weights, far, count, np.random.default_rng(0))
    nearest = ((z[rows] ** 2).sum(axis=1) - 2 * z @ z[rows].T).argmin(axis=1)

    degrees = range(_HIGHEST_DEGREE, 1, -1)
    degree = next((k for k in degrees if limit.NODES_PER_MOMENT * comb(size + k, k) <= count), 0)
    padded = np.column_stack([z, np.ones(len(z))])
    terms = combinations_with_replacement(range(size + 1), degree)
    powers = [padded[:, axes].prod(axis=1) for axes in terms] if degree else [*z.T, *z.T**2]
    values = np.column_stack(powers)
    values -= weights @ values
    # In units of their sds, and without the combinations that are constant.
    variances, axes = np.linalg.eigh(values.T * weights @ values)
    varies = variances > limit.RIDGE
    gaps = values[rows] @ axes[:, varies] / np.sqrt(variances[varies])
    return Nodes(used[rows], tilted(np.bincount(nearest, weights, len(rows)), gaps)[0])


def apart(
    places: np.ndarray,
    importance: np.ndarray,
    distances: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Rows drawn in proportion to their importance times their squared distance from the rest."""
    chosen, distances = [], np.minimum(distances, limit.FAR * places.shape[1])
    for level in rng.random(count):
        total = np.cumsum(importance * distances)
        chosen.append(np.searchsorted(total, level * total[-1]))
        gaps = places - places[chosen[-1]]
        distances = np.minimum(distances, np.einsum("ij,ij->i", gaps, gaps))
    return np.unique(chosen)


def tilted(weights: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights closest to these, in entropy, under which the gaps nearly average to zero."""
    log_weights, tilt = np.log(weights + _TINY), np.zeros(gaps.shape[1])

    def loss(tilt: np.ndarray) -> float:
        return np.logaddexp.reduce(log_weights + gaps @ tilt) + limit.TILT_RIDGE * tilt @ tilt / 2

    for _ in range(limit.TILT_STEPS):
        weights = special.softmax(log_weights + gaps @ tilt)
        mean = weights @ gaps
        slope = mean + limit.TILT_RIDGE * tilt
        bend = (gaps - mean).T * weights @ (gaps - mean) + limit.TILT_RIDGE * np.eye(len(tilt))
        step = np.linalg.solve(bend, slope)
        if step @ slope < limit.RIDGE:
            break
        while loss(tilt - step) > loss(tilt):
            step /= 2
        tilt -= step
    return weights + _TINY, float(np.abs(mean).max())
