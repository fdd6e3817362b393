"""Positive responses with mean exp(eta)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import Likelihood, require


@dataclass(frozen=True)
class Gamma(Likelihood):
    """The variance is mean**2 / alpha."""

    alpha: np.ndarray

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        log_scaled = np.log(self.alpha * self.y) - eta
        constant = np.log(self.y) + special.gammaln(self.alpha)
        return self.alpha * log_scaled - np.exp(log_scaled) - constant

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scaled = self.alpha * self.y * np.exp(-eta)
        return scaled - self.alpha, -scaled, scaled

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.gammainc(self.alpha, self.alpha * self.y * np.exp(-eta))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return np.log(self.y), self.alpha

    def validate(self, name: str) -> None:
        require(self.y > 0, self.y, name, "positive numbers")
