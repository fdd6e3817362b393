"""Positive amounts with mean m = exp(eta) and variance m**2 / alpha."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Given
from pymc_slm.model.families.positive import LogLinked, log_normal, log_spread
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Dispersion, Parameter
from pymc_slm.model.priors.rough import RoughFit


class GammaFamily(LogLinked):
    name = "gamma"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str, rough: RoughFit, earlier: Values) -> Tensor:
            # This is about the shape at which the noise makes half of what the terms leave.
            spread = log_spread(response, rough)
            return log_normal(name, 2 / spread + spread**-0.5, 1.25, rough)

        return (Dispersion("alpha", default),)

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
