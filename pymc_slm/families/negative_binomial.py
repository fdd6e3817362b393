"""Counts with mean m = exp(eta) and variance m + m**2 / alpha."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betainc

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.families.base import Given
from pymc_slm.families.poisson import PoissonFamily, draw_counts
from pymc_slm.families.response import Response
from pymc_slm.priors.parameters import Parameter


class NegativeBinomialFamily(PoissonFamily):
    name, distribution = "negative_binomial", pm.NegativeBinomial

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return (Parameter("alpha", partial(pm.LogNormal, mu=np.log(10), sigma=1.0)),)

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
