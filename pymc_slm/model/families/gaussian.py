"""y = eta + Normal(0, sigma_noise**2 / case_weights), or the field itself."""

import warnings
from functools import partial

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions import IntervalObserved
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families.base import Family, Given, Total, Widths, refuse_constant
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.variance import sd_ratios, variance_parameters
from pymc_slm.model.priors.parameters import Parameter, Scale


class Location(Family):
    """y is eta plus symmetric noise."""

    link, discrete = "identity", False
    takes = frozenset({"case_weights"})
    widths = Widths(level=10.0, slope=10.0, field=2.5)

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        unit = self.centre_and_unit(response)[1]
        if response.case_weights is not None:
            unit *= np.sqrt(response.case_weights.mean())
        # Its density falls to nothing at zero, where the field alone would fit every row.
        sigma = Scale("sigma_noise", partial(pm.Gamma, alpha=2.0, beta=4 / (unit or 1)))
        return sigma, *variance_parameters(response.variance)

    def check(self, response: Response) -> None:
        values = response.stand_in - response.shift
        spread = np.nanmax(values) - np.nanmin(values)
        refuse_constant(response, spread <= 1e-14 * np.nanmax(np.abs(values)))

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        values = response.stand_in - response.shift
        values = values[~np.isnan(values)]
        return float(values.mean()), float(values.std())

    def mean(self, given: Given) -> np.ndarray:
        return given.eta

    def variance(self, given: Given) -> np.ndarray:
        return np.broadcast_to(np.square(self.scale(given)), given.eta.shape)

    def scale(self, given: Given) -> Value:
        if "sigma_noise" not in given.values:
            return given.field_sd
        return noise_sd(given.values, given.response)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return np.ones(m.shape)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        weights = 1.0 if response.case_weights is None else response.case_weights
        weight = total(weights)
        return total(weights * (response.y - response.shift)) / weight, weight

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight * values["sigma_noise"] ** -2


class GaussianFamily(Location):
    name = "gaussian"
    takes = Location.takes | {"censoring"}
    sees_field = takes_fixed_effects = True

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        sigma = noise_sd(values, response)
        if response.censoring is None:
            pm.Normal("y", eta, sigma, observed=response.y, dims=dims)
        else:
            dist = pm.Normal.dist(eta, sigma, shape=len(response.y))
            IntervalObserved("y", dist, *response.censoring, dims=dims)

    def observe_field(
        self, part: Part, mu: Tensor, response: Response, values: Values, dims: str
    ) -> None:
        if response.censoring is not None:
            IntervalObserved("y", part.dist(mu), *response.censoring, dims="row")
            return
        # PyMC warns of imputation, which here is the documented way to ask for predictions.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
            part.add("y", mu=mu, observed=response.y, dims="row")

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        scale = self.scale(given)
        return (
            given.eta + scale * rng.standard_normal(given.eta.shape) if np.any(scale) else given.eta
        )


def noise_sd(values: Values, response: Response) -> Value:
    sigma, weights = values["sigma_noise"], response.case_weights
    if response.variance is not None:
        sigma = sigma * sd_ratios(response.variance, values["delta"])
    return sigma if weights is None else sigma * (1 / np.sqrt(weights))
