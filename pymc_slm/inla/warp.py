"""Skewed images of a standard normal, and quasi-random points, for the scattered rules."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_SCORE = 1.645
_LEVELS = special.ndtr([-_SCORE, 0, _SCORE])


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


def sobol(count: int, dimension: int, seed: int) -> np.ndarray:
    """Fixed points, so that marginals do not depend on the user's seed."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed).random(count).clip(1e-12, 1 - 1e-12)


def quantiles(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(x)
    return np.interp(
        _LEVELS, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), x[order]
    )
