"""The response given its linear predictor: its mean, its variance and its draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_slm.common import Value
from pymc_slm.model.families import Family, Given


def normal_nodes(sd: float, shift: float = 0.0) -> list[tuple[float, float]]:
    """Scores z and weights for E f(sd z), to 1e-6 if f is as smooth as an inverse link.

    It is the trapezoid rule, which reaches as far as an exponential moves the mass.
    """
    step = 1.1 / np.hypot(1, sd)
    count = int((5.5 + min(sd, 10)) / step) + 1
    scores = step * (np.arange(-count, count + 1) + shift)
    weights = np.exp(-(scores**2) / 2)
    return list(zip(scores, weights / weights.sum(), strict=True))


@dataclass(frozen=True, eq=False)
class Outcome:
    family: Family
    given: Given
    blur: Value = 0.0  # the sd of a normal part of eta that is integrated out

    def _at(self, scores: Value) -> Given:
        return self.given._replace(eta=self.given.eta + self.blur * scores)

    def _averaged(self, function: Callable[[Given], np.ndarray]) -> np.ndarray:
        if self.family.is_linear or not np.any(self.blur):
            return function(self.given)
        return np.asarray(sum(w * function(self._at(z)) for z, w in normal_nodes(self.blur.max())))

    @cached_property
    def mean(self) -> np.ndarray:
        return self._averaged(self.family.mean)

    def risk(self, centre: Callable[[], np.ndarray]) -> np.ndarray:
        return self._averaged(lambda given: self.family.risk(given, centre))

    def realised(self, rng: np.random.Generator) -> Self:
        """With a draw of what was integrated out, as the methods below require."""
        if not np.any(self.blur):
            return self
        return replace(self, given=self._at(rng.standard_normal(self.given.eta.shape)), blur=0.0)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.family.variance(self.given)

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Pearson residuals."""
        if not self.family.has_mean:
            return self.family.pearson(self.given, y)
        return (y - self.mean) / np.sqrt(np.maximum(self.variance, 1e-200))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.family.draw(self.given, rng)

    def draw_within(self, rng: np.random.Generator) -> np.ndarray:
        """For rows that have limits."""
        return self.family.draw_within(self.given, rng)
