"""Counts with mean m = exp(eta) and variance m + m**2 / alpha."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.families.base import Given
from pymc_slm.families.poisson import PoissonFamily, draw_counts
from pymc_slm.families.response import Response
from pymc_slm.priors.parameters import Parameter


class NegativeBinomialFamily(PoissonFamily):
    name = "negative_binomial"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return (Parameter("alpha", partial(pm.LogNormal, mu=np.log(10), sigma=1.0)),)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        y = response.y.astype(np.int64)
        pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=values["alpha"], observed=y, dims=dims)

    def variance(self, given: Given) -> np.ndarray:
        mean = self.mean(given)
        return mean + mean**2 / given.values["alpha"]

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        alpha = given.values["alpha"]
        return draw_counts(rng.gamma(alpha, self.mean(given) / alpha), rng)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight / (1 + weight / np.maximum(rows, 1) / values["alpha"])
