"""Durations with P(y > t) = exp(-(t / exp(eta))**alpha): an accelerated failure time model."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import LARGEST_EXPONENT, Given
from pymc_slm.model.families.censoring import observe_in_ranges
from pymc_slm.model.families.positive import LogLinked, log_normal, log_spread
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Dispersion, Parameter
from pymc_slm.model.priors.rough import RoughFit


class WeibullFamily(LogLinked):
    name, link = "weibull", "log_scale"
    takes = frozenset({"censoring", "event"})
    risk_is_mean = False

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str, rough: RoughFit, earlier: Values) -> Tensor:
            # The noise adds (pi / alpha)**2 / 6 to the variance of log y: half of what is left.
            return log_normal(name, np.pi / np.sqrt(3 * log_spread(response, rough)), 0.75, rough)

        return (Dispersion("alpha", default),)

    def sides(self, response: Response) -> np.ndarray:
        return response.open_sides

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        def parameters(rows: np.ndarray | slice) -> tuple[Value, ...]:
            return values["alpha"], pt.exp(eta[rows])

        observe_in_ranges(pm.Weibull, parameters, response, dims)

    def mean(self, given: Given) -> np.ndarray:
        return super().mean(given._replace(eta=given.eta + _log_moment(1, given.values)))

    def variance(self, given: Given) -> np.ndarray:
        excess = _log_moment(2, given.values) - 2 * _log_moment(1, given.values)
        return self.mean(given) ** 2 * np.expm1(np.minimum(excess, LARGEST_EXPONENT))

    def risk(self, given: Given, centre: Callable[[], np.ndarray]) -> np.ndarray:
        """The hazard over that of a row with the mean predictor, which is the same at all times."""
        return super().mean(given._replace(eta=given.values["alpha"] * (centre() - given.eta)))

    def log_hazard_ratio(self, change: np.ndarray, values: Values) -> np.ndarray:
        return -values["alpha"] * change

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((y / super().mean(given)) ** given.values["alpha"]))

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return super().mean(given) * rng.weibull(given.values["alpha"], given.eta.shape)

    def draw_within(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        assert given.response.censoring is not None
        scale, alpha = super().mean(given), given.values["alpha"]
        start, end = ((limit.clip(0) / scale) ** alpha for limit in given.response.censoring)
        hazard = start - np.log1p(rng.random(scale.shape) * np.expm1(start - end))
        return scale * hazard ** (1 / alpha)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return super().slope(m + _log_moment(1, values), variance, values)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight * values["alpha"] ** 2


def _log_moment(order: int, values: Values) -> np.ndarray:
    return gammaln(1 + order / values["alpha"])
