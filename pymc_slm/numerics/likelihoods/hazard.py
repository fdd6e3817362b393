"""Time at risk under the constant hazard exp(eta)."""

from dataclasses import dataclass

import numpy as np

from pymc_slm.numerics.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Hazard(Likelihood):
    """y is 1 if the time ended in an event. It is Poisson's likelihood, but a density in time."""

    time: np.ndarray
    rough: np.ndarray  # a guess of eta, of which one such term says little

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return self.y * eta - self.time * np.exp(eta)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        bend = -self.time * np.exp(eta)
        return self.y + bend, bend, bend

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rough, self.time * np.exp(self.rough)
