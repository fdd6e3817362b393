"""A stand-in for the log evidence, fitted to its values and gradients at a few points.

It is a quadratic plus a Gaussian process, in coordinates chosen to make the quadratic fit. The
prior is cheap, and is added exactly.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.special import expit

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.target import Target


@dataclass(frozen=True)
class Knees:
    """Each t, softly clipped to the stretch between two knees, beyond which evidence levels off.

    Below its low knee a log sd becomes a variance, in which competing variances simply add.
    Between knees that are close, a logit becomes the share itself.
    """

    low: np.ndarray
    high: np.ndarray
    sharpness: np.ndarray

    def value(self, t: np.ndarray) -> np.ndarray:
        below, above = self.sharpness * (self.low - t), self.sharpness * (t - self.high)
        return t + (_softplus(below) - _softplus(above)) / self.sharpness

    def slope(self, t: np.ndarray) -> np.ndarray:
        return expit(self.sharpness * (t - self.low)) - expit(self.sharpness * (t - self.high))

    @classmethod
    def fitted(
        cls, t: np.ndarray, gradient: np.ndarray, trust: np.ndarray, axes: np.ndarray
    ) -> "Knees":
        """For each of `axes` in turn, the knees that best explain the slope along it."""
        size, weights = t.shape[1], trust**2 / (trust @ trust)
        centre = weights @ t
        spread = np.maximum(np.sqrt(weights @ (t - centre) ** 2), 1)
        pairs = np.array(list(combinations([-np.inf, *limit.KNEE_PLACES, np.inf], 2)))
        low, high = np.tile(pairs.T, 2)[:, :, None]
        sharpness = np.repeat([1.0, 2.0], len(pairs))[:, None]  # for a variance, and for an sd
        chosen = np.repeat([[-np.inf], [np.inf], [1.0]], size, axis=1)
        x = t - centre
        for axis in [*axes, *axes]:
            middle, unit = centre[axis], spread[axis]
            trial = cls(middle + unit * low, middle + unit * high, sharpness)
            basis = np.tile(np.column_stack([x, np.ones(len(t))]), (len(low), 1, 1))
            values = trial.value(t[:, axis])
            basis[:, :, axis] = values = values - (values @ weights)[:, None]
            basis *= trial.slope(t[:, axis])[:, :, None]
            basis *= trust[:, None]
            wanted = trust * gradient[:, axis]
            errors = (basis @ _regression(basis, wanted)[..., None])[..., 0] - wanted
            best = np.nanargmin((errors**2).sum(axis=1))
            chosen[:, axis] = trial.low[best, 0], trial.high[best, 0], sharpness[best, 0]
            x[:, axis] = values[best]
        return cls(*chosen)


def _softplus(x: np.ndarray) -> np.ndarray:
    """As np.logaddexp(0, x), which takes four times as long."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.minimum(np.abs(x), 40)))


def _regression(basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Least squares, with a slight ridge for the columns that nearly repeat others."""
    gram = basis.mT @ basis
    diagonal = np.einsum("...ii->...i", gram)
    diagonal += limit.RIDGE * diagonal + np.finfo(float).tiny
    return np.linalg.solve(gram, (wanted @ basis)[..., None])[..., 0]


def _square_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # |a|**2 - 2 a'b + |b|**2 as one product, so that the large result is written once.
    left = np.column_stack([a, np.einsum("ij,ij->i", a, a), np.ones(len(a))])
    out = left @ np.vstack([-2 * b.T, np.ones(len(b)), np.einsum("ij,ij->i", b, b)])
    return np.maximum(out, 0, out=out)


class Surrogate:
    """The log density in t. `t` and `weights` say where the mass is thought to lie."""

    def __init__(self, target: Target, t: np.ndarray, weights: np.ndarray) -> None:
        self._target, size = target, t.shape[1]
        known = target.precise & np.isfinite(target.log_density + target.gradient.sum(axis=1))
        # Below the shell that holds the mass, errors matter less and less.
        depth = np.maximum(target.log_density[known].max() - target.log_density - size, 0)
        self.index = index = np.flatnonzero(known & (depth < limit.DEEPEST))
        self._deep = np.flatnonzero(known & (depth >= limit.DEEPEST))
        noise = (limit.NOISE[target.solver.exact] + limit.DEPTH_NOISE * depth**2)[index]
        noise[target.coarse[index]] += limit.COARSE_NOISE
        own, slopes = target.t[index], target.evidence_gradient[index]
        self._top = target.log_evidence[index].max()
        values, trust = target.log_evidence[index] - self._top, 1 / (limit.TREND_NOISE + noise)

        self.knees = Knees.fitted(own, slopes, trust, np.flatnonzero(~target.space.real))
        x = self.knees.value(t)
        self._centres = weights @ x, weights @ t
        x, offsets = x - self._centres[0], t - self._centres[1]
        self._sd, spread = np.sqrt(weights @ offsets**2), np.sqrt(weights @ x**2)
        correlation = (x / spread).T * weights @ (x / spread) + limit.LEAST_VARIANCE * np.eye(size)
        self._whiten = np.linalg.inv(np.linalg.cholesky(correlation)).T / spread[:, None]
        # Slopes are taken along the directions in which t is white, so that they are comparable.
        correlation = (offsets / self._sd).T * weights @ (offsets / self._sd)
        root = np.linalg.cholesky(correlation + limit.LEAST_VARIANCE * np.eye(size))
        directions = root.T * self._sd
        self._places, slopes = self.embed(own), slopes @ directions.T
        tangents = np.concatenate(
            [
                directions * self.knees.slope(own)[:, None] @ self._whiten,
                np.tile(directions * limit.UNCLIPPED_SHARE / self._sd, (len(own), 1, 1)),
            ],
            axis=2,
        )
        values, slopes = self._fit_trend(tangents, values, slopes, trust)
        self._fit_process(tangents, values, slopes, noise, trust)

    def embed(self, t: np.ndarray) -> np.ndarray:
        """The white clipped coordinates, and then a little of t, which tells the tails apart."""
        x = (self.knees.value(t) - self._centres[0]) @ self._whiten
        return np.hstack([x, limit.UNCLIPPED_SHARE * (t - self._centres[1]) / self._sd])

    def distances(self, t: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Squared, as (len(t), len(others))."""
        return _square_distances(self.embed(t), self.embed(others))

    def _fit_trend(
        self, tangents: np.ndarray, values: np.ndarray, slopes: np.ndarray, trust: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A concave quadratic in the clipped coordinates. Returns what it leaves over."""
        count, size = slopes.shape
        e, (left, right) = self._places[:, None, :size], np.triu_indices(size)
        tangents = tangents[..., :size]
        products = tangents[..., left] * e[..., right] + e[..., left] * tangents[..., right]
        of_values = np.dstack([np.ones((count, 1, 1)), e, e[..., left] * e[..., right]])
        basis = np.hstack([of_values, np.dstack([np.zeros((count, size, 1)), tangents, products])])
        rows = (basis * trust[:, None, None]).reshape(-1, basis.shape[2])
        wanted = np.column_stack([values, slopes])
        weighted = (wanted * trust[:, None]).ravel()
        upper = np.zeros((size, size))
        upper[left, right] = _regression(rows, weighted)[size + 1 :]
        bends, axes = np.linalg.eigh((upper + upper.T) / 2)
        self._quadratic = axes * np.minimum(bends, 0) @ axes.T
        second = self._quadratic[left, right] * np.where(left == right, 1, 2)
        first = _regression(rows[:, : size + 1], weighted - rows[:, size + 1 :] @ second)
        self._level, self._linear = first[0], first[1:]
        rest = wanted - basis @ np.append(first, second)
        return rest[:, 0], rest[:, 1:]

    def _fit_process(
        self,
        tangents: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        noise: np.ndarray,
        trust: np.ndarray,
    ) -> None:
        """With the kernel (1 + distance**2 / length**2)**-0.5, which suits many scales at once."""
        count, size = slopes.shape
        weights = trust**2 / (trust @ trust)
        self._length = length = limit.KERNEL_LENGTH * size**0.5
        # Distances are stretched along the directions in which the slopes that are left are steep.
        lifted = (np.linalg.pinv(tangents) @ slopes[..., None])[..., 0]
        steepness, axes = np.linalg.eigh(lifted.T * weights @ lifted)
        stretch = (steepness / (steepness.mean() + limit.RIDGE) + limit.LEAST_STEEPNESS) ** 0.5
        self._metric = axes * stretch / np.sqrt(np.mean(stretch**2)) / length
        e = self._places @ self._metric
        scale = length**2 * (weights @ (slopes**2).mean(axis=1) + limit.NOISE[False] ** 2)
        # Every point gives its value, and the latest give their gradients while there is room.
        some = slice(max(count - max(limit.LARGEST_KERNEL - count, 0) // size, 0), count)
        tangents = tangents[some] @ self._metric
        flat = tangents.reshape(-1, 2 * size)
        kernel = (1 + _square_distances(e, e)) ** -0.5
        # along[a, i, b] is the i-th tangent at a, times the offset of b from a.
        along = (flat @ e.T).reshape(-1, size, count) - tangents @ e[some, :, None]
        cubes = kernel[some, None] ** 3
        mixed = (cubes * along).reshape(-1, count)
        inner = (flat @ flat.T).reshape(len(along), size, len(along), size)
        along = along[:, :, some] * (3**0.5 * kernel[some, None, some])
        inner += along[..., None] * along.transpose(2, 0, 1)[:, None]
        inner *= cubes[:, :, some, None]
        gram = np.block([[kernel, mixed.T], [mixed, inner.reshape(len(flat), len(flat))]])
        errors = np.append(noise, np.repeat(limit.SLOPE_NOISE * noise[some], size))
        gram[np.diag_indices_from(gram)] += errors**2 / scale + limit.RIDGE
        factor = linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
        found = linalg.cho_solve(factor, np.append(values, slopes[some]), check_finite=False)
        self._heights, self._pulls = found[:count], np.zeros(e.shape)
        self._pulls[some] = np.einsum("ai,aij->aj", found[count:].reshape(-1, size), tangents)

    def _evidence(self, t: np.ndarray) -> np.ndarray:
        e, size = self.embed(t), t.shape[1]
        trend = self._level + ((self._linear + e[:, :size] @ self._quadratic) * e[:, :size]).sum(1)
        e, places = e @ self._metric, self._places @ self._metric
        squares = _square_distances(e, places)
        # Pessimism far from the data makes exploration advance in steps, instead of leaping.
        excess = squares.min(axis=1) * self._length**2 - limit.TRUSTED_DISTANCE * (size + 2)
        squares += 1
        np.reciprocal(squares, out=squares)
        kernel = np.sqrt(squares)
        squares *= kernel
        pulled = (squares @ self._pulls * e).sum(axis=1) - squares @ (self._pulls * places).sum(1)
        fitted = np.minimum(trend + kernel @ self._heights + pulled, limit.HEADROOM)
        return fitted - np.maximum(excess, 0) * limit.PESSIMISM

    def __call__(self, t: np.ndarray) -> np.ndarray:
        target = self._target
        chunks = np.array_split(t, 1 + len(t) * len(self.index) // limit.CACHED_NUMBERS)
        evidence = np.concatenate(list(map(self._evidence, chunks)))
        density = self._top + evidence + target.log_prior(t).sum(axis=1)
        if self._deep.size:
            # Points too deep to fit still rule out their surroundings, down to their tangents.
            among = np.append(self._deep, self.index)
            nearest = self.distances(t, target.t[among]).argmin(axis=1)
            rows = np.flatnonzero(nearest < len(self._deep))
            deep = among[nearest[rows]]
            rise = ((t[rows] - target.t[deep]) * target.gradient[deep]).sum(axis=1)
            density[rows] = np.minimum(density[rows], target.log_density[deep] + rise)
        return np.nan_to_num(density, nan=-np.inf, neginf=-np.inf)
