"""Successes with probability 1 / (1 + exp(-eta))."""

import numpy as np
import pymc as pm
from scipy.special import expit, logit

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.binomial import BinomialFamily, normal_density
from pymc_slm.model.families.blurring import Blurred
from pymc_slm.model.families.response import Response


def _logistic_mixture() -> tuple[np.ndarray, np.ndarray]:
    """The logistic is a normal whose variance v has density sum (-1)**(k+1) k² exp(-k² v / 2).

    The trapezoidal rule in log v converges geometrically, however wide the latent noise is.
    """
    variances, k = 0.3 * np.exp(0.37 * np.arange(16)), np.arange(1, 30)[:, None]
    weights = variances * ((-1.0) ** (k + 1) * k**2 * np.exp(-(k**2) * variances / 2)).sum(axis=0)
    return variances, weights / weights.sum()


_MIXTURE = _logistic_mixture()
LOGISTIC = Blurred(lambda eta: expit(eta) * expit(-eta))


class LogitFamily(BinomialFamily):
    name = link = "logit"
    cdf, quantile = staticmethod(expit), staticmethod(logit)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        y = response.y  # as floats, since PyMC would store integers in 32 bits
        if response.trials is None:
            pm.Bernoulli("y", logit_p=eta, observed=y, dims=dims)
        else:
            pm.Binomial("y", n=response.trials.astype(np.int64), logit_p=eta, observed=y, dims=dims)

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return LOGISTIC.cdf(m, variance) if np.any(variance) else expit(m)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        if not np.any(variance):  # a sixteenth of the work
            odds = np.exp(-abs(m))
            return np.divide(odds, np.square(1 + odds), out=odds)
        out = np.zeros(m.shape)
        for extra, weight in zip(*_MIXTURE, strict=True):
            out += weight * normal_density(m, variance + extra)
        return out
