"""y = eta + Student t noise with nu degrees of freedom and scale sigma_noise."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Given
from pymc_slm.model.families.gaussian import Location, noise_sd
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.variance import NU
from pymc_slm.model.priors.parameters import Parameter

# Values count as no further out than this many widths of the central 80%.
_WILD = 10.0


class StudentTFamily(Location):
    name = "student_t"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return (*super().parameters(response), NU)

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        """A wild value, which this family exists to discount, must not set the priors' scale."""
        values = response.stand_in - response.shift
        low, high = np.nanquantile(values, [0.1, 0.9])
        reach = _WILD * (high - low) or np.inf
        values = values[~np.isnan(values)].clip(low - reach, high + reach)
        return float(values.mean()), float(values.std())

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        sigma = noise_sd(values, response)
        pm.StudentT("y", nu=values["nu"], mu=eta, sigma=sigma, observed=response.y, dims=dims)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return given.eta + self.scale(given) * rng.standard_t(given.values["nu"], given.eta.shape)

    def moments(self, values: Values, transformed: bool) -> int:
        """A Student t has only those below nu, and its exponential has none."""
        return 0 if transformed else int((np.min(values["nu"]) > np.array([1, 2])).sum())

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        nu = values["nu"]
        return super().information(weight, rows, values) * ((nu + 1) / (nu + 3))

    def discounted(
        self, precision: Value, excess: Callable[[], np.ndarray], values: Values
    ) -> Value:
        return precision / (1 + precision * excess() / (values["nu"] + 1))
