"""Amounts that may be zero, with mean m = exp(eta) and variance dispersion * m**power."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Values
from pymc_slm.model.distributions.tweedie import Tweedie, TweedieRV
from pymc_slm.model.families.base import Given, Total, refuse_outside
from pymc_slm.model.families.positive import LogLinked, log_normal, log_spread, rates
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors import ScaledBeta
from pymc_slm.model.priors.parameters import Between, Dispersion, Parameter
from pymc_slm.model.priors.rough import RoughFit

# Nearer to 1 the density is a comb, which whole numbers fit without limit.
_LEAST_POWER = 1.05


class TweedieFamily(LogLinked):
    name = "tweedie"

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def dispersion(name: str, rough: RoughFit, earlier: Values) -> Tensor:
            # Its unit is that of y to the power 2 - power, so the prior is on a number without one.
            y, mean = response.y[response.known], np.nanmean(response.y)
            alone = RoughFit(np.zeros((len(response.y), 0)), [], 0)
            left = log_spread(response, rough) / log_spread(response, alone)
            relative = log_normal(f"{name}_raw", left * y.var() / mean**2 / 2, 1.25, rough)
            return pm.Deterministic(name, relative * mean ** (2 - earlier["power"]))

        power = partial(ScaledBeta, alpha=2.0, beta=2.0, lower=_LEAST_POWER, upper=2.0)
        return Between("power", power, 1.0, 2.0), Dispersion("dispersion", dispersion)

    def check(self, response: Response) -> None:
        fault = f"family={self.name!r} needs {response.name} to be zero or more, and it is not"
        refuse_outside(response, response.y < 0, fault)
        self.check_variation(response)

    def sides(self, response: Response) -> np.ndarray:
        return -1.0 * (response.y == 0)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        shape = values["dispersion"], values["power"]
        Tweedie("y", pt.exp(eta), *shape, observed=response.y, dims=dims)

    def variance(self, given: Given) -> np.ndarray:
        return given.values["dispersion"] * self.mean(given) ** given.values["power"]

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        shape = given.values["dispersion"], given.values["power"]
        return TweedieRV.rng_fn(rng, self.mean(given), *shape, None)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        rows, overall = total(1.0), rates(response)
        shrunk = (total(response.y / np.exp(response.shift)) + overall.mean() / 2) / (rows + 0.5)
        weight = 2 * overall.mean() ** 2 / overall.var() * np.sqrt(shrunk / overall.mean())
        return np.log(shrunk), rows * weight
