"""Rules for many hyperparameters: a central composite design, and quasi-random points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_slm.inla.rule import Rule
from pymc_slm.inla.search import Mode
from pymc_slm.inla.solver import Moments
from pymc_slm.inla.target import Target
from pymc_slm.likelihoods.base import LOG_2PI

# Columns of a Walsh matrix that give fractional factorial designs of resolution V
# (Sanchez and Sanchez, 2005).
_WALSH = (1, 2, 4, 8, 15, 16, 32, 51, 64, 85, 106, 128, 150, 171, 219)
_SCORE = 1.645
_LEVELS = special.ndtr([-_SCORE, 0, _SCORE])
_DEGREES = 10


@dataclass(frozen=True)
class Warp:
    """x = median + scale (z + lean (sqrt(1 + z**2) - 1)): a skewed image of z, on each axis."""

    median: np.ndarray
    scale: np.ndarray
    lean: np.ndarray

    @classmethod
    def through(cls, low: np.ndarray, median: np.ndarray, high: np.ndarray) -> "Warp":
        """Match the quantiles at `_LEVELS`."""
        scale = (high - low) / (2 * _SCORE)
        lean = ((high + low) / 2 - median) / scale / (np.hypot(1, _SCORE) - 1)
        return cls(median, scale, np.clip(lean, -0.75, 0.75))

    def forward(self, z: np.ndarray) -> np.ndarray:
        return self.median + self.scale * (z + self.lean * (np.hypot(1, z) - 1))

    def inverse(self, x: np.ndarray) -> np.ndarray:
        u, rest = (x - self.median) / self.scale + self.lean, 1 - self.lean**2
        return (u - self.lean * np.sqrt(u**2 + rest)) / rest

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.scale * (1 + self.lean * z / np.hypot(1, z))).sum(axis=-1)


def _sobol(count: int, dimension: int, seed: int) -> np.ndarray:
    """Fixed points, so that marginals do not depend on the user's seed."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed).random(count).clip(1e-12, 1 - 1e-12)


def _quantiles(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(x)
    return np.interp(
        _LEVELS, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), x[order]
    )


class Composite(Rule):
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
        if not kept.all() or np.sqrt(np.cov(ratio, aweights=base, ddof=0)) > 0.4:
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
        return _quantiles(fine, np.exp(CubicSpline(np.sort(x), np.array(y)[order] - y[0])(fine)))

    def _place(self, z: np.ndarray) -> np.ndarray:
        return self._mode.t + self._warp.forward(z) @ self._basis.T

    def _tuned(self, z: np.ndarray) -> np.ndarray:
        """Standard normals, moved to the mean and covariance that the design found."""
        mean = self.weights @ self._z
        covariance = np.atleast_2d(np.cov(self._z.T, aweights=self.weights, ddof=0))
        return mean + z @ np.linalg.cholesky(covariance + 1e-9 * np.eye(len(mean))).T

    @cached_property
    def _cloud(self) -> np.ndarray:
        return self._place(self._tuned(special.ndtri(_sobol(1 << 14, len(self.space), 0))))

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud, np.full(len(self._cloud), 1 / len(self._cloud))

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        z = self._tuned(rng.standard_normal((count, len(self.space))))
        nodes = ((self._z**2).sum(axis=1) - 2 * z @ self._z.T).argmin(axis=1)
        order = np.argsort(nodes, kind="stable")
        return nodes[order], self._place(z[order])

    def slopes(self, values: np.ndarray, axis: int) -> np.ndarray:
        x = self.straightened(self.t)
        root = np.sqrt(self.weights)
        row = np.linalg.pinv(root[:, None] * (x - self.weights @ x))[axis] * root
        return np.broadcast_to(row @ values, values.shape)

    def smoothed(self, moments: Moments) -> Moments:
        centre = self.weights @ moments.mean
        between = self.weights @ (moments.mean - centre) ** 2
        share = 0.5 * np.clip(1 - self.weights @ moments.sd**2 / (between + 1e-300), 0, 1)
        mean = centre + np.sqrt(1 - share) * (moments.mean - centre)
        return Moments(mean, np.sqrt(moments.sd**2 + share * between), moments.skew)


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t, skewed along each axis."""

    warp: Warp
    root: np.ndarray
    count: int

    def points(self, seed: int) -> np.ndarray:
        uniform = _sobol(self.count, len(self.root) + 1, seed)
        spread = np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, -1:]))
        return self.warp.forward(spread * special.ndtri(uniform[:, :-1]) @ self.root.T)

    def log_intensity(self, t: np.ndarray) -> np.ndarray:
        z, size = self.warp.inverse(t), len(self.root)
        radius2 = (np.linalg.solve(self.root, z.T) ** 2).sum(axis=0)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant -= size * np.log(_DEGREES * np.pi) / 2 + np.log(np.diag(self.root)).sum()
        tail = (_DEGREES + size) / 2 * np.log1p(radius2 / _DEGREES)
        return np.log(self.count) + constant - tail - self.warp.log_jacobian(z)


class QuasiRandom(Rule):
    """Importance sampling at Sobol points, with a proposal that adapts to the posterior.

    Unlike a CCD it assumes nothing about the shape, and it can tell when it has failed.
    """

    name = "qmc"

    def __init__(self, target: Target, modes: list[Mode], count: int) -> None:
        proposals = []
        for mode in modes:
            covariance = np.linalg.inv(mode.precision)
            sd = np.sqrt(np.diag(covariance))
            root = np.linalg.cholesky(covariance / np.outer(sd, sd))
            scale = 1.2 * np.where(target.space.real, sd, np.minimum(sd, 2))
            proposals.append(_Proposal(Warp(mode.t, scale, 0 * sd), root, 256))
        index = np.concatenate([self._visit(target, p, seed) for seed, p in enumerate(proposals)])
        for size in (256, 512, count):
            t, log_weights = target.t[index], self._log_weights(target, index, proposals)
            weights = np.exp(log_weights - log_weights.max())
            # Clipping the largest weights keeps one lucky point from collapsing the proposal.
            weights = np.minimum(weights, np.sort(weights)[-8])
            warp = Warp.through(*np.transpose([_quantiles(x, weights) for x in t.T]))
            covariance = np.atleast_2d(np.cov(warp.inverse(t).T, aweights=weights, ddof=0))
            root = np.linalg.cholesky(0.95 * covariance + 0.05 * np.eye(len(covariance)))
            proposals.append(_Proposal(warp, root, size))
            index = np.append(index, self._visit(target, proposals[-1], len(proposals)))
        log_weights = self._log_weights(target, index, proposals)
        kept = log_weights > log_weights.max() - 14
        super().__init__(target, index[kept], log_weights[kept])
        effective = 1 / (self.weights @ self.weights)
        if effective < 400:
            self.doubts.append(f"The hyperparameters rest on only {effective:.0f} effective points")

    @staticmethod
    def _visit(target: Target, proposal: _Proposal, seed: int) -> np.ndarray:
        # In small batches, so that later points get warm starts from earlier ones.
        points = proposal.points(seed)
        batches = [points] if target.solver.exact else np.array_split(points, len(points) // 32)
        return np.concatenate([target.evaluate(batch) for batch in batches])

    @staticmethod
    def _log_weights(target: Target, index: np.ndarray, proposals: list[_Proposal]) -> np.ndarray:
        intensity = [proposal.log_intensity(target.t[index]) for proposal in proposals]
        return target.log_density[index] - special.logsumexp(intensity, axis=0)
