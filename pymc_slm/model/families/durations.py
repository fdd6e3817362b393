"""What is reported of durations: survival to a time, and ratios of hazards."""

import numpy as np

from pymc_slm.model.families.aspect import Event
from pymc_slm.model.families.base import LARGEST_EXPONENT, Family, Given


def require_durations(family: Family, asked: str) -> None:
    if "event" not in family.takes:
        raise ValueError(f"{asked} is for family='cox' or 'weibull', not {family.name!r}.")


class Surviving(Event):
    """That a duration passes this time."""

    def __init__(self, whole: Family, time: float) -> None:
        super().__init__(whole)
        self._time = time

    def mean(self, given: Given) -> np.ndarray:
        return self.whole.survival(given, np.full(given.eta.shape[-1], self._time))


class HazardRatio(Event):
    """Its mean is the factor by which eta multiplies the hazard."""

    bounded = False

    def mean(self, given: Given) -> np.ndarray:
        log_ratio = self.whole.log_hazard_ratio(given.eta, given.values)
        return np.exp(np.minimum(log_ratio, LARGEST_EXPONENT / 2))
