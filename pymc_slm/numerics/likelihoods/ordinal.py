"""Ordered categories: eta plus logistic noise lies between two cutpoints.

With normal noise, that is `NoisyInterval`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import Likelihood
from pymc_slm.numerics.likelihoods.binomial import LINKS
from pymc_slm.numerics.likelihoods.interval import middle_and_width


@dataclass(frozen=True)
class LogisticInterval(Likelihood):
    """`y` holds the lower cutpoints."""

    upper: np.ndarray

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        logs = LINKS["logit"].logs
        # The difference of two logistic CDFs is a product, which cannot cancel.
        both = logs(self.upper - eta)[0] + logs(eta - self.y)[0]
        return both + np.log(-np.expm1(self.y - self.upper))

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slopes = LINKS["logit"].derivatives
        above, below = slopes(eta - self.y)[0], slopes(eta - self.upper)[1]
        return above[0] + below[0], above[1] + below[1], above[2] + below[2]

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(self.upper - eta)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        middle, width = middle_and_width(self.y, self.upper)
        return middle, 1 / (np.pi**2 / 3 + width**2 / 12)
