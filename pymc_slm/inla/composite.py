"""A central composite design: the cheapest rule for several hyperparameters."""

from functools import cached_property

import numpy as np
from scipy import special

from pymc_slm.inla.rule import Scattered
from pymc_slm.inla.search import Mode
from pymc_slm.inla.solver import Moments
from pymc_slm.inla.target import Target
from pymc_slm.inla.warp import Warp, quantiles, sobol
from pymc_slm.likelihoods.base import LOG_2PI

# Columns of a Walsh matrix that give fractional factorial designs of resolution V
# (Sanchez and Sanchez, 2005).
_WALSH = (1, 2, 4, 8, 15, 16, 32, 51, 64, 85, 106, 128, 150, 171, 219)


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

        runs = 1 << _WALSH[size - 1].bit_length()
        corners = 1.0 - 2 * (np.bitwise_count(np.arange(runs)[:, None] & _WALSH[:size]) % 2)
        shell = np.unique(np.vstack([corners / np.sqrt(size), np.eye(size), -np.eye(size)]), axis=0)
        z = np.vstack([np.zeros(size), shell * np.sqrt(size + 2)])
        base = np.append(2, np.full(len(shell), size / len(shell))) / (size + 2)
        index = target.evaluate(self._place(z))
        ratio = target.log_density[index] + self._warp.log_jacobian(z) + (z**2).sum(axis=1) / 2
        ratio += np.linalg.slogdet(self._basis)[1] + size * LOG_2PI / 2
        kept = np.isfinite(ratio)
        super().__init__(target, index[kept], (np.log(base) + ratio)[kept])
        self._z = z[kept]
        misfit = np.sqrt(np.cov(ratio, aweights=base, ddof=0)) if kept.all() else np.inf
        self.is_near_gaussian = bool(misfit < 0.1 and np.abs(self._warp.lean).max() < 0.1)
        if misfit > 0.4:
            self.doubts.append("The hyperparameters are too far from Gaussian for a CCD")

    def _profile(self, target: Target, direction: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        x, y = [0.0], [self._mode.log_density]
        for side in (-1, 1):
            for distance in side * np.array([1.6, 3.2, 5.5, 9, 15]):
                level = float(target((self._mode.t + distance * direction)[None])[0])
                x.append(distance)
                y.append(max(level, y[0] - 25))
                if level < y[0] - 4.5:
                    break
        order = np.argsort(x)
        fine = np.linspace(min(x), max(x), 400)
        return quantiles(fine, np.exp(CubicSpline(np.sort(x), np.array(y)[order] - y[0])(fine)))

    def _place(self, z: np.ndarray) -> np.ndarray:
        return self._mode.t + self._warp.forward(z) @ self._basis.T

    def _tuned(self, z: np.ndarray) -> np.ndarray:
        """Standard normals, moved to the mean and covariance that the design found."""
        mean = self.weights @ self._z
        covariance = np.atleast_2d(np.cov(self._z.T, aweights=self.weights, ddof=0))
        return mean + z @ np.linalg.cholesky(covariance + 1e-9 * np.eye(len(mean))).T

    @cached_property
    def _cloud(self) -> np.ndarray:
        return self._place(self._tuned(special.ndtri(sobol(1 << 14, len(self.space), 0))))

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud, np.full(len(self._cloud), 1 / len(self._cloud))

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        z = self._tuned(rng.standard_normal((count, len(self.space))))
        nodes = ((self._z**2).sum(axis=1) - 2 * z @ self._z.T).argmin(axis=1)
        order = np.argsort(nodes, kind="stable")
        return nodes[order], self._place(z[order])

    def smoothed(self, moments: Moments) -> Moments:
        centre = self.weights @ moments.mean
        between = self.weights @ (moments.mean - centre) ** 2
        share = 0.5 * np.clip(1 - self.weights @ moments.sd**2 / (between + 1e-300), 0, 1)
        mean = centre + np.sqrt(1 - share) * (moments.mean - centre)
        return Moments(mean, np.sqrt(moments.sd**2 + share * between), moments.skew)
