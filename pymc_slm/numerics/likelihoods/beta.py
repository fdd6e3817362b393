"""Shares with mean 1 / (1 + exp(-eta))."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import Likelihood, require


@dataclass(frozen=True)
class Beta(Likelihood):
    """The variance is mean (1 - mean) / (1 + alpha)."""

    alpha: np.ndarray

    log_concave = False  # though only slightly, and far from y

    def _shapes(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.alpha * special.expit(eta), self.alpha * special.expit(-eta)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        a, b = self._shapes(eta)
        powers = (a - 1) * np.log(self.y) + (b - 1) * np.log1p(-self.y)
        return powers + special.gammaln(self.alpha) - special.gammaln(a) - special.gammaln(b)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, b = self._shapes(eta)
        slope, lean = a * b / self.alpha, (b - a) / self.alpha  # of a in eta, and of its log
        first = special.logit(self.y) - special.digamma(a) + special.digamma(b)
        second = -special.polygamma(1, a) - special.polygamma(1, b)
        third = special.polygamma(2, b) - special.polygamma(2, a)
        return (
            first * slope,
            slope * (second * slope + first * lean),
            slope * (third * slope**2 + 3 * second * slope * lean + first * (3 * lean**2 - 1) / 2),
        )

    def slope(self, eta: np.ndarray) -> np.ndarray:
        a, b = self._shapes(eta)
        first = special.logit(self.y) - special.digamma(a) + special.digamma(b)
        return first * a * b / self.alpha

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.betainc(*self._shapes(eta), self.y)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        # Near a limit, the likelihood peaks where the smaller shape is about 1 / |logit(y)|.
        added = 1 / (2 + np.abs(special.logit(self.y)))
        mean = (self.alpha * self.y + added) / (self.alpha + 2 * added)
        return special.logit(mean), 0.5 + self.alpha * mean * (1 - mean)

    def validate(self, name: str) -> None:
        require((self.y > 0) & (self.y < 1), self.y, name, "shares strictly between 0 and 1")
