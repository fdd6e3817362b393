"""Shares with mean m = 1 / (1 + exp(-eta)) and variance m (1 - m) / (1 + alpha)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Family, Given, Total, refuse_constant, refuse_outside
from pymc_slm.model.families.logit import LOGISTIC
from pymc_slm.model.families.positive import log_normal
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Dispersion, Parameter
from pymc_slm.model.priors.rough import RoughFit


class BetaFamily(Family):
    name, link, discrete, bounded = "beta", "logit", False, True

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        def default(name: str, rough: RoughFit, earlier: Values) -> Tensor:
            # This is about the precision at which the noise makes half of what the terms leave.
            mean = np.nanmean(response.y)
            spread = max(rough.variance(logit(response.y) - response.shift), 1e-14)
            return log_normal(name, (2 / spread + spread**-0.5) / (mean * (1 - mean)), 1.25, rough)

        return (Dispersion("alpha", default),)

    def check(self, response: Response) -> None:
        y = response.y
        refuse_outside(
            response,
            (y <= 0) | (y >= 1),
            f"family='beta' needs {response.name} to lie strictly between 0 and 1, and it does not",
            ("Divide percentages by 100. " if (y > 1).any() else "Move rounded ends inside. ")
            + "If the shares are of counts, give those to family='logit' with trials=.",
        )
        refuse_constant(response, np.ptp(y[response.known]) == 0)

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        known = response.known
        return float(logit(response.y[known].mean()) - response.shift[known].mean()), 1.0

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        a, b = (values["alpha"] * pt.sigmoid(side) for side in (eta, -eta))
        pm.Beta("y", a, b, observed=response.y, dims=dims)

    def mean(self, given: Given) -> np.ndarray:
        return expit(given.eta)

    def variance(self, given: Given) -> np.ndarray:
        return expit(given.eta) * expit(-given.eta) / (1 + given.values["alpha"])

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        eta, alpha = np.clip(given.eta, -600, 600), given.values["alpha"]
        return rng.beta(alpha * expit(eta), alpha * expit(-eta))

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return LOGISTIC.cdf(m, variance) if np.any(variance) else expit(m)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return LOGISTIC.density(m, variance)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        rows = total(1.0)
        share = (total(response.y) + 0.05 * np.nanmean(response.y)) / (rows + 0.05)
        return logit(share) - total(response.shift) / rows, rows * share * (1 - share)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight * (1 + values["alpha"])
