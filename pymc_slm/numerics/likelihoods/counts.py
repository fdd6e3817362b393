"""Counts with mean exp(eta)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import LOG_2PI, Likelihood, require

# From this count on, Stirling's formula is exact to rounding and the plain one is not.
_LARGE = 1e5


@dataclass(frozen=True)
class Poisson(Likelihood):
    def log_density(self, eta: np.ndarray) -> np.ndarray:
        if self.y.max(initial=0) < _LARGE:
            return self.y * eta - np.exp(eta) - special.gammaln(self.y + 1)
        # Measured from the peak, so that terms as large as y log y never have to cancel.
        centre = np.maximum(self.y, 1)
        gap, stirling = eta - np.log(centre), -(LOG_2PI + np.log(centre)) / 2 - 1 / (12 * centre)
        peak = self.y * np.log(centre) - centre - special.gammaln(self.y + 1)
        return self.y * gap - centre * np.expm1(gap) + np.where(self.y < _LARGE, peak, stirling)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return self.y - mean, -mean, -mean

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.y - np.exp(eta)

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.y + 1, np.exp(eta))

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        return np.log(special.gammainc(self.y + 1, np.exp(eta)))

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
        slope = np.where(odds > 0, -self.alpha, self.y)
        return ways + slope * odds - total * np.log1p(np.exp(-abs(odds)))

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds, total = eta - np.log(self.alpha), self.y + self.alpha
        p, q = special.expit(odds), special.expit(-odds)
        return self.y * q - self.alpha * p, -total * p * q, -total * p * q * (q - p)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.y - (self.y + self.alpha) / (1 + self.alpha * np.exp(-eta))

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.betainc(self.alpha, self.y + 1, special.expit(np.log(self.alpha) - eta))

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        odds = eta - np.log(self.alpha)
        return np.log(special.betainc(self.y + 1, self.alpha, special.expit(odds)))
