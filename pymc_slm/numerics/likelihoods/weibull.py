"""Durations with scale exp(eta)."""

from dataclasses import dataclass

import numpy as np

from pymc_slm.numerics.likelihoods.base import Likelihood, require


@dataclass(frozen=True)
class Weibull(Likelihood):
    """P(Y > y) = exp(-(y / scale)**alpha)."""

    alpha: np.ndarray

    def _log_hazard(self, eta: np.ndarray) -> np.ndarray:
        """Of the cumulative hazard."""
        return self.alpha * (np.log(self.y) - eta)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        log_hazard = self._log_hazard(eta)
        return np.log(self.alpha / self.y) + log_hazard - np.exp(log_hazard)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pull = self.alpha * np.exp(self._log_hazard(eta))
        return pull - self.alpha, -self.alpha * pull, self.alpha**2 * pull

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(self._log_hazard(eta)))

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        return -np.exp(self._log_hazard(eta))

    def bend(self) -> np.ndarray:
        return np.minimum(1 / self.alpha, 1.0)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return np.log(self.y), self.alpha**2

    def validate(self, name: str) -> None:
        require(self.y > 0, self.y, name, "positive numbers")
