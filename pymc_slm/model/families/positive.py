"""What the families of counts, amounts and durations share: a log link."""

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values, warn
from pymc_slm.model.families.base import (
    LARGEST_EXPONENT,
    Family,
    Given,
    Total,
    refuse_constant,
    refuse_outside,
)
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.rough import RoughFit

_LEAST_SPREAD = 1e-14
# An offset this large, or this varied, is an exposure whose logarithm was forgotten.
_LARGEST_OFFSET, _WIDEST_OFFSET = 60, 15


class LogLinked(Family):
    link, discrete = "log", False

    def check(self, response: Response) -> None:
        fault = f"family={self.name!r} needs {response.name} to be positive, and it is not"
        refuse_outside(response, response.y <= 0, fault)
        self.check_variation(response)

    def check_variation(self, response: Response) -> None:
        check_log_offset(response)
        values = rates(response)
        refuse_constant(response, np.ptp(values) <= 1e-14 * values.max())

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        return float(np.log(rates(response).mean())), 1.0

    def mean(self, given: Given) -> np.ndarray:
        return np.exp(np.minimum(given.eta, LARGEST_EXPONENT / 2))

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return self.slope(m, variance, values)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return np.exp(np.minimum(m + variance / 2, LARGEST_EXPONENT))

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        rows = total(1.0)
        return np.log(total(response.y / np.exp(response.shift)) / rows), rows


def rates(response: Response) -> np.ndarray:
    """The responses, or their limits, for one unit of exposure."""
    values = response.stand_in / np.exp(response.shift)
    return values[~np.isnan(values)]


def log_spread(response: Response, rough: RoughFit) -> float:
    """The variance of log y that the terms leave. A zero counts as the least positive value."""
    values = response.stand_in / np.exp(response.shift)
    return max(rough.variance(np.log(np.maximum(values, values[values > 0].min()))), _LEAST_SPREAD)


def log_normal(name: str, median: float, sigma: float, rough: RoughFit) -> Tensor:
    """Twice as wide unless a field rivals the noise, since the data then tell the noise alone."""
    return pm.LogNormal(name, np.log(median), sigma * (1 if rough.has_rival else 2))


def check_log_offset(response: Response) -> None:
    offset = response.offset
    if offset is not None and offset.min() >= 0:
        message = (
            f"The offset runs from {offset.min():.3g} to {offset.max():.3g}, but is added on "
            "the log scale. For an exposure E, pass offset='log(E)'."
        )
        if offset.max() > _LARGEST_OFFSET:
            raise ValueError(message)
        if np.ptp(offset) > _WIDEST_OFFSET:
            warn(message, "exposure")
