"""A central composite design: the cheapest rule for several hyperparameters."""

from functools import cached_property
from itertools import combinations, count
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.cloud import quantiles, sobol
from pymc_slm.inference.inla.integration.rule import Scattered
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.numerics.likelihoods.base import LOG_2PI

_SCORE = 1.645
_LEVELS = special.ndtr([-_SCORE, 0, _SCORE])


class Warp(NamedTuple):
    """x = median + scale (z + lean (sqrt(1 + z**2) - 1)): a skewed image of z, on each axis."""

    median: np.ndarray
    scale: np.ndarray
    lean: np.ndarray

    @classmethod
    def through(cls, low: np.ndarray, median: np.ndarray, high: np.ndarray) -> "Warp":
        """Match the quantiles at `_LEVELS`."""
        scale = (high - low) / (2 * _SCORE)
        lean = ((high + low) / 2 - median) / scale / (np.hypot(1, _SCORE) - 1)
        return cls(median, scale, np.clip(lean, -limit.MOST_LEAN, limit.MOST_LEAN))

    def forward(self, z: np.ndarray) -> np.ndarray:
        return self.median + self.scale * (z + self.lean * (np.hypot(1, z) - 1))

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.scale * (1 + self.lean * z / np.hypot(1, z))).sum(axis=-1)


def _corners(size: int) -> np.ndarray:
    """A fractional factorial design of resolution V (Sanchez and Sanchez, 2005).

    Its columns are the first Walsh functions of which no four or fewer multiply to one.
    """
    columns, taken = [0], {0}
    while len(columns) <= size:
        new = next(column for column in count(1) if column not in taken)
        taken |= {new, *(new ^ a ^ b for a, b in combinations(columns, 2))}
        columns.append(new)
    runs = np.arange(1 << columns[-1].bit_length())
    return 1.0 - 2 * (np.bitwise_count(runs[:, None] & columns[1:]) % 2)


class Composite(Scattered):
    """A central composite design, skewed along each direction to follow the density's profile."""

    name = "ccd"

    def __init__(self, target: Target, mode: Mode) -> None:
        size, covariance = len(mode.t), np.linalg.inv(mode.precision)
        sd = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        # The symmetric root stays closest to the axes, along which the skewness usually lies.
        self._mode, self._basis = mode, sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T
        self._warp = Warp.through(*np.transpose([self._profile(target, b) for b in self._basis.T]))

        corners = _corners(size)
        shell = np.unique(np.vstack([corners / np.sqrt(size), np.eye(size), -np.eye(size)]), axis=0)
        z = np.vstack([np.zeros(size), shell * np.sqrt(size + 2)])
        base = np.append(2, np.full(len(shell), size / len(shell))) / (size + 2)
        target.expect(len(z), len(z))
        index = target.evaluate(self._place(z))
        ratio = target.log_density[index] + self._warp.log_jacobian(z) + (z**2).sum(axis=1) / 2
        ratio += np.linalg.slogdet(self._basis)[1] + size * LOG_2PI / 2
        kept = np.isfinite(ratio)
        super().__init__(target, index[kept], (np.log(base) + ratio)[kept])
        self._z = z[kept]
        misfit = np.sqrt(np.cov(ratio, aweights=base, ddof=0)) if kept.all() else np.inf
        if misfit > limit.CCD_MISFIT:
            self.doubts.append("The hyperparameters are too far from Gaussian for a CCD")

    def _profile(self, target: Target, direction: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        x, y = [0.0], [self._mode.log_density]
        for side in (-1, 1):
            for distance in side * np.array(limit.PROFILE_DISTANCES):
                level = float(target((self._mode.t + distance * direction)[None])[0])
                x.append(distance)
                y.append(max(level, y[0] - limit.PROFILE_FLOOR))
                if level < y[0] - limit.PROFILE_DROP:
                    break
        order = np.argsort(x)
        fine = np.linspace(min(x), max(x), 400)
        spline = CubicSpline(np.sort(x), np.array(y)[order] - y[0])
        return quantiles(fine, np.exp(spline(fine)), _LEVELS)

    def _place(self, z: np.ndarray) -> np.ndarray:
        return self._mode.t + self._warp.forward(z) @ self._basis.T

    def _tuned(self, z: np.ndarray) -> np.ndarray:
        """Standard normals, moved to the mean and covariance that the design found."""
        mean = self.weights @ self._z
        covariance = np.atleast_2d(np.cov(self._z.T, aweights=self.weights, ddof=0))
        return mean + z @ np.linalg.cholesky(covariance + limit.RIDGE * np.eye(len(mean))).T

    @cached_property
    def _cloud(self) -> np.ndarray:
        return self._place(self._tuned(special.ndtri(sobol(limit.FINAL_CLOUD, len(self.space)))))

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud, np.full(len(self._cloud), 1 / len(self._cloud))

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        z = self._tuned(rng.standard_normal((count, len(self.space))))
        nodes = ((self._z**2).sum(axis=1) - 2 * z @ self._z.T).argmin(axis=1)
        order = np.argsort(nodes, kind="stable")
        return nodes[order], self._place(z[order])
