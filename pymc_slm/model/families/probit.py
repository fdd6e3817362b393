"""Successes with probability Phi(eta)."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model import distributions
from pymc_slm.model.families.binomial import BinomialFamily, normal_density
from pymc_slm.model.families.response import Response


class ProbitFamily(BinomialFamily):
    name = link = "probit"
    cdf, quantile = staticmethod(ndtr), staticmethod(ndtri)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        n = 1 if response.trials is None else response.trials.astype(np.int64)
        distributions.Probit("y", eta, n=n, observed=response.y, dims=dims)

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return ndtr(m / np.sqrt(1 + variance))

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return normal_density(m, 1 + variance)
