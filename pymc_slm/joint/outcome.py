"""The response given its linear predictor: its mean, its variance and its draws."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_slm.families import Family, Given


class Outcome:
    def __init__(self, family: Family, given: Given) -> None:
        self._family, self._given = family, given

    @cached_property
    def mean(self) -> np.ndarray:
        return self._family.mean(self._given)

    @cached_property
    def variance(self) -> np.ndarray:
        return self._family.variance(self._given)

    def risk(self, centre: Callable[[], np.ndarray]) -> np.ndarray:
        return self._family.risk(self._given, centre)

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Pearson residuals."""
        return (y - self.mean) / np.sqrt(np.maximum(self.variance, 1e-200))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._family.draw(self._given, rng)

    def draw_within(self, rng: np.random.Generator) -> np.ndarray:
        """For rows that have limits."""
        return self._family.draw_within(self._given, rng)
