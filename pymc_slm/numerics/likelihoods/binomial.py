"""Binary and binomial responses, under any link."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import Likelihood, Tilted, require

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


class Link(NamedTuple):
    """eta as a function of p; and log p and log(1 - p), with three derivatives, in eta."""

    forward: Callable[[np.ndarray], np.ndarray]
    logs: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    derivatives: Callable[[np.ndarray], tuple[Triple, Triple]]


def _logit_logs(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    success = np.minimum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))
    return success, success - eta


def _logit_derivatives(eta: np.ndarray) -> tuple[Triple, Triple]:
    p, q = special.expit(eta), special.expit(-eta)
    higher = (-p * q, -p * q * (q - p))
    return (q, *higher), (-p, *higher)


def log_ndtr_derivatives(z: np.ndarray) -> Triple:
    # erfcx keeps the ratio of density to CDF accurate where both underflow.
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    second = -ratio * (z + ratio)
    return ratio, second, -second * (z + 2 * ratio) - ratio


# The slope of log Phi, which a table gives ten times as fast.
_REACH, _PER_UNIT = 12, 1024
_MILLS = log_ndtr_derivatives(np.linspace(-_REACH, _REACH, 2 * _REACH * _PER_UNIT + 1))[0]


def _probit_derivatives(eta: np.ndarray) -> tuple[Triple, Triple]:
    first, second, third = log_ndtr_derivatives(-eta)
    return log_ndtr_derivatives(eta), (-first, second, -third)


def _cloglog_logs(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rate = np.exp(np.minimum(eta, 600))
    return np.where(eta < -30, eta, np.log(-np.expm1(-np.maximum(rate, 1e-300)))), -rate


def _cloglog_derivatives(eta: np.ndarray) -> tuple[Triple, Triple]:
    rate = np.exp(np.minimum(eta, 600))
    first = 1 / special.exprel(rate)
    second = first * (1 - rate - first)
    return (first, second, second * (1 - rate - 2 * first) - first * rate), (-rate, -rate, -rate)


LINKS = {
    "logit": Link(special.logit, _logit_logs, _logit_derivatives),
    "probit": Link(
        special.ndtri,
        lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
        _probit_derivatives,
    ),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), _cloglog_logs, _cloglog_derivatives),
}


@dataclass(frozen=True)
class Binomial(Likelihood):
    """y successes in `trials`, with probability given by the inverse link of eta."""

    trials: np.ndarray
    link: str

    @property
    def _is_binary_probit(self) -> bool:
        return self.link == "probit" and bool((self.trials == 1).all())

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        if self._is_binary_probit:
            return special.log_ndtr((2 * self.y - 1) * eta)
        if self.link == "logit" and (self.trials == 1).all():
            against = (1 - 2 * self.y) * eta
            out = np.minimum(against, 40.0)  # beyond which log(1 + exp(x)) is x
            np.maximum(np.log1p(np.exp(out, out=out), out=out), against, out=out)
            return np.negative(out, out=out)
        success, failure = LINKS[self.link].logs(eta)
        failures = self.trials - self.y
        ways = -np.log1p(self.trials) - special.betaln(self.y + 1, failures + 1)
        return ways + self.y * success + failures * failure

    def derivatives(self, eta: np.ndarray) -> Triple:
        first, second, third = (
            self.y * success + (self.trials - self.y) * failure
            for success, failure in zip(*LINKS[self.link].derivatives(eta), strict=True)
        )
        return first, second, third

    def slope(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "logit":
            return self.y - self.trials / (1 + np.exp(-eta))
        if self._is_binary_probit:
            sign = 2 * self.y - 1
            place = (eta * (sign * _PER_UNIT) + (_REACH * _PER_UNIT + 0.5)).astype(np.intp)
            return sign * _MILLS.take(place, mode="clip")
        return super().slope(eta)

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        failure = np.exp(LINKS[self.link].logs(eta)[1])
        below = special.betainc(np.maximum(self.trials - self.y, 1), self.y + 1, failure)
        return np.where(self.y < self.trials, below, 1.0)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        eta = LINKS[self.link].forward((self.y + 0.5) / (self.trials + 1))
        return eta, -self.derivatives(eta)[1]

    def validate(self, name: str) -> None:
        valid = (self.y >= 0) & (self.y <= self.trials) & (self.y % 1 == 0)
        require(valid, self.y, name, "whole numbers from 0 to the trials (0 or 1 if binary)")

    def subset(self, index: np.ndarray) -> Self:
        return replace(self, y=self.y[index], trials=self.trials[index])

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        if not self._is_binary_probit:
            return super().tilted(mean, variance, near, spread)
        slope = (2 * self.y - 1) / np.sqrt(1 + variance)
        first, second, third = log_ndtr_derivatives(slope * mean)
        step = slope * variance
        return Tilted(
            special.log_ndtr(slope * mean),
            mean + step * first,
            variance + step**2 * second,
            step**3 * third,
        )
