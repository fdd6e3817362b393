"""Counts with mean exp(eta)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.likelihoods.base import Likelihood, require


@dataclass(frozen=True)
class Poisson(Likelihood):
    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return self.y * eta - np.exp(eta) - special.gammaln(self.y + 1)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return self.y - mean, -mean, -mean

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.y + 1, np.exp(eta))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        eta = np.log(self.y + 0.5)
        return eta, -self.derivatives(eta)[1]

    def validate(self, name: str) -> None:
        require((self.y >= 0) & (self.y % 1 == 0), self.y, name, "counts (0, 1, 2, ...)")


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + mean**2 / alpha."""

    alpha: np.ndarray

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        odds, total = eta - np.log(self.alpha), self.y + self.alpha
        ways = -np.log(total) - special.betaln(self.alpha, self.y + 1)
        return ways + self.y * odds - total * (np.maximum(odds, 0) + np.log1p(np.exp(-abs(odds))))

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds, total = eta - np.log(self.alpha), self.y + self.alpha
        p, q = special.expit(odds), special.expit(-odds)
        return self.y - total * p, -total * p * q, -total * p * q * (q - p)

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.betainc(self.alpha, self.y + 1, special.expit(np.log(self.alpha) - eta))
