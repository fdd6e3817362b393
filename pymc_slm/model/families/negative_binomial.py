"""Counts with mean m = exp(eta) and variance m + m**2 / alpha."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betainc

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Given
from pymc_slm.model.families.poisson import PoissonFamily, draw_counts
from pymc_slm.model.families.positive import log_normal
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Dispersion, Parameter
from pymc_slm.model.priors.rough import RoughFit

_USUAL_ALPHA = 10.0


class NegativeBinomialFamily(PoissonFamily):
    name, distribution = "negative_binomial", pm.NegativeBinomial

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str, rough: RoughFit, earlier: Values) -> Tensor:
            # The noise makes half of the excess over Poisson's variance, where the data show it.
            excess, error = _excess(response, rough)
            lowest = 2 / (max(excess, 0) + error)
            highest = 2 / (excess - error) if excess > error else np.inf
            return log_normal(name, np.clip(_USUAL_ALPHA, lowest, highest), 1.0, rough)

        return (Dispersion("alpha", default),)

    def arguments(self, eta: Tensor, values: Values) -> tuple[Value, ...]:
        return pt.exp(eta), values["alpha"]

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        mean, alpha = self.mean(given), given.values["alpha"]
        return betainc(y + 1, alpha, mean / (mean + alpha))

    def variance(self, given: Given) -> np.ndarray:
        mean = self.mean(given)
        return mean + mean**2 / given.values["alpha"]

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        alpha = given.values["alpha"]
        return draw_counts(rng.gamma(alpha, self.mean(given) / alpha), rng)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight / (1 + weight / np.maximum(rows, 1) / values["alpha"])


def _excess(response: Response, rough: RoughFit) -> tuple[float, float]:
    """A moment estimate of 1 / alpha, and its standard error were the counts Poisson."""
    y = response.stand_in
    residuals, inflation = rough.residuals(np.log(y + 0.5) - response.shift)
    mean = (y + 0.5) / np.exp(residuals)
    mean *= np.nansum(y) / np.nansum(mean)
    squares = np.nansum(mean**2)
    return np.nansum(inflation * (y - mean) ** 2 - mean) / squares, np.sqrt(2 / squares)
