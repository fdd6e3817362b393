"""Time at risk under the constant hazard exp(eta)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from pymc_slm.numerics.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Hazard(Likelihood):
    """y is 1 if the time ended in an event. It is Poisson's likelihood, but a density in time.

    Where the event is known only within a window around the time's end, it is the mean over that.
    """

    time: np.ndarray
    window: np.ndarray
    rough: np.ndarray  # a guess of eta, of which one such term says little

    @cached_property
    def _tied(self) -> np.ndarray:
        return np.flatnonzero(self.window)

    @cached_property
    def _survived(self) -> np.ndarray:
        return self.time - self.window / 2

    def _in_windows(self, hazard: np.ndarray) -> np.ndarray:
        return self.window[self._tied] * hazard[..., self._tied]

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        hazard = np.exp(eta)
        out = self.y * eta - self._survived * hazard
        out[..., self._tied] += np.log(exprel(-self._in_windows(hazard)))
        return out

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        hazard = np.exp(eta)
        second, x = -self._survived * hazard, self._in_windows(hazard)
        first, third, q = self.y + second, second.copy(), 1 / exprel(x)
        bend = q * (1 - x - q)
        first[..., self._tied] += q - 1
        second[..., self._tied] += bend
        third[..., self._tied] += bend * (1 - x - 2 * q) - q * x
        return first, second, third

    def slope(self, eta: np.ndarray) -> np.ndarray:
        hazard = np.exp(eta)
        out = self.y - self._survived * hazard
        out[..., self._tied] += 1 / exprel(self._in_windows(hazard)) - 1
        return out

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rough, self.time * np.exp(self.rough)
