"""Positive amounts with mean m = exp(eta) and variance m**2 / alpha."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.families.base import Given
from pymc_slm.families.positive import LogLinked, log_normal, rates
from pymc_slm.families.response import Response
from pymc_slm.priors.parameters import Parameter


class GammaFamily(LogLinked):
    name = "gamma"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str) -> Tensor:
            # This is about the shape at which the noise makes half of the variance of log y.
            spread = np.log(rates(response)).var()
            return log_normal(name, 2 / spread + spread**-0.5, 1.25)

        return (Parameter("alpha", default),)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        alpha = values["alpha"]
        pm.Gamma("y", alpha, alpha * pt.exp(-eta), observed=response.y, dims=dims)

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given) ** 2 / given.values["alpha"]

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        alpha = given.values["alpha"]
        return rng.gamma(alpha, self.mean(given) / alpha)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight * values["alpha"]
