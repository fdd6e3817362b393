"""How fine a mesh the data call for, from a quick dense fit to a few blocks of rows.

It only sets the length of edges, so it need be right to no better than a factor of two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import k1, ndtri

from pymc_slm.model.families import Family, Response
from pymc_slm.model.terms.matern import MEDIAN_RANGE

_BLOCK, _BLOCKS_A_SCALE, _THINNING, _MOST_ROWS = 160, 3, 6, 200_000
_FEWEST_ROWS, _RANGES = 5, 12
_NOISE_RATIOS = np.geomspace(1e-3, 30, 16)  # of the noise's variance to the field's
# Edges beside the range, the shortest wave that the data resolve, the sites' spacing and the
# diagonal. With these, a mesh is within 0.1 sd of the dense model (validation/points.md).
_OF_RANGE, _OF_WAVE, _OF_SPACING, _OF_DIAGONAL = 1 / 8, 0.3, 1 / 12, 1 / 40
_TO_PREDICT_IN = 1 / 6  # of the range
_INFORMATIVE = 3.0  # the precision with which one row gives its own predictor
_CAUTION = 0.5  # in posterior sds, towards shorter edges


class Pilot(NamedTuple):
    """Lengths are in diagonals of the data."""

    range: float
    # Times the root of the sites' spacing, it is one over the highest wave number they resolve.
    wave: float

    @classmethod
    def of(cls, points: np.ndarray, residuals: np.ndarray, most_noise: float) -> "Pilot":
        if len(points) < _FEWEST_ROWS:
            return cls(MEDIAN_RANGE, 1.0)
        order = np.lexsort((residuals, *points.T))  # so that the rows' own order does not matter
        order = order[np.random.default_rng(0).permutation(len(order))[:_MOST_ROWS]]
        points, residuals = points[order], residuals[order]
        blocks = list(_blocks(points))
        distances = [np.hypot.reduce(points[b, None] - points[b], axis=2) for b in blocks]
        nearest = np.median(np.where(distances[0] > 0, distances[0], 1).min(axis=0))
        ranges = np.geomspace(min(2 * nearest, 0.05), 2, _RANGES)
        squares, logs = np.zeros((2, _RANGES, len(_NOISE_RATIOS)))
        for block, distance in zip(blocks, distances, strict=True):
            for row, own in enumerate(ranges):
                square, log = _parts(distance / own, residuals[block])
                squares[row] += square
                logs[row] += log
        count = sum(len(block) - 1 for block in blocks)
        prior = -np.log(2) * MEDIAN_RANGE / ranges - np.log(ranges)
        density = prior[:, None] - (logs + count * np.log(squares + 1e-300)) / 2
        density[:, 1:][(_NOISE_RATIOS * squares / count > most_noise)[:, 1:]] = -np.inf
        weights = np.exp(density - density.max())
        # The field's spectrum, 32 pi / (range**2 k**4), falls to the noise's at that wave number.
        waves = (np.outer(ranges**2, _NOISE_RATIOS) / (32 * np.pi)) ** 0.25
        return cls(_cautious(ranges[:, None], weights), _cautious(waves, weights))

    def edges(self, spacing: np.ndarray, rows_a_site: float) -> np.ndarray:
        resolved = _OF_WAVE * self.wave * np.sqrt(spacing) / rows_a_site**0.25
        longest = min(_OF_RANGE * self.range, _OF_DIAGONAL)
        return np.minimum(np.maximum(resolved, _OF_SPACING * spacing), longest)

    @property
    def longest_to_predict_in(self) -> float:
        return _TO_PREDICT_IN * self.range


@np.errstate(all="ignore")  # the response has not been checked yet
def working_residuals(
    family: Family, response: Response, X: np.ndarray
) -> tuple[np.ndarray, float]:
    """What the regression leaves of each known response, and the most that its noise can be.

    Under a link, large counts give the predictor with a known error. Others give normal scores.
    """
    known, noise = response.known, np.inf
    y, shift = response.y[known], response.shift[known]
    if len(y) < _FEWEST_ROWS:
        return y, noise
    guess, weight = family.guess(response, lambda values: np.where(known, values, 0)[known])
    if family.is_linear:
        y = y - shift
    elif np.isfinite(guess).all() and np.quantile(weight, 0.1) > _INFORMATIVE:
        y, noise = guess, 2 * float(np.mean(1 / weight[weight > _INFORMATIVE]))
    else:
        rate = y / response.totals[known] / np.exp((shift - shift.max()) * (family.link == "log"))
        _, level, counts = np.unique(rate.astype("f4"), return_inverse=True, return_counts=True)
        y = ndtri((counts.cumsum() - counts / 2) / len(y))[level]
    Z = X[known] - X[known].mean(axis=0)
    Z = Z / np.where(Z.any(axis=0), Z.std(axis=0), 1)
    y = y - y.mean()
    return y - Z @ np.linalg.lstsq(Z.T @ Z, Z.T @ y)[0], noise


def _blocks(points: np.ndarray) -> Iterator[np.ndarray]:
    """Neighbours among all the shuffled rows, then among fewer and fewer, to see every scale."""
    count = len(points)
    while count > 1.5 * _BLOCK:
        free = np.arange(count)
        for _ in range(min(_BLOCKS_A_SCALE, count // _BLOCK)):
            order = np.argsort(((points[free] - points[free[0]]) ** 2).sum(axis=1), kind="stable")
            yield free[order[:_BLOCK]]
            free = np.sort(free[order[_BLOCK:]])
        count = max(count // _THINNING, _BLOCK)
    yield np.arange(count)


def _parts(distance: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each noise ratio, the quadratic form and log-determinant of the block's contrasts."""
    h = np.maximum(np.sqrt(8) * distance, 1e-12)
    values, vectors = np.linalg.eigh(h * k1(h))
    inverse = 1 / (values.clip(0) + _NOISE_RATIOS[:, None])
    y, one = y @ vectors, vectors.sum(axis=0)
    level = inverse @ one**2
    square = inverse @ y**2 - (inverse @ (y * one)) ** 2 / level
    return square.clip(0), np.log(level) - np.log(inverse).sum(axis=1)


def _cautious(values: np.ndarray, weights: np.ndarray) -> float:
    logs, weights = np.log(values), weights / weights.sum()
    mean = (weights * logs).sum()
    cautious = mean - _CAUTION * np.sqrt((weights * (logs - mean) ** 2).sum())
    return float(np.exp(np.round(cautious, 3)))  # so that rounding cannot change the mesh
