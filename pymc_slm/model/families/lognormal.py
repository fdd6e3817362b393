"""Positive amounts with mean exp(eta), whose logarithms are normal with the sd sigma_noise."""

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Given, Total
from pymc_slm.model.families.positive import LogLinked, rates
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Parameter, Scale


class LogNormalFamily(LogLinked):
    name = "lognormal"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str) -> Tensor:  # that of a Gaussian model of log y
            return pm.Gamma(name, 2.0, 4 / np.log(rates(response)).std())

        return (Scale("sigma_noise", default),)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        sigma = values["sigma_noise"]
        pm.LogNormal("y", eta - sigma**2 / 2, sigma, observed=response.y, dims=dims)

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given) ** 2 * np.expm1(given.values["sigma_noise"] ** 2)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        sigma, z = given.values["sigma_noise"], rng.standard_normal(given.eta.shape)
        return self.mean(given) * np.exp(sigma * z - sigma**2 / 2)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        rows = total(1.0)
        return total(np.log(response.y) - response.shift) / rows, rows

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight * values["sigma_noise"] ** -2
