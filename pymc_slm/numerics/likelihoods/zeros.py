"""Counts with zeros of their own: with probability 1 - psi, y is zero whatever eta."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_slm.numerics.likelihoods.base import Likelihood, Tilted
from pymc_slm.numerics.likelihoods.counts import Poisson

_NEWTON_STEPS = 3


@dataclass(frozen=True)
class _TwoPart(Likelihood):
    psi: np.ndarray
    counts: Poisson  # of the same y

    def subset(self, index: np.ndarray) -> Self:
        return type(self)(self.y[index], self.psi[..., index], self.counts.subset(index))

    def at(self, y: np.ndarray) -> Self:
        return type(self)(y, self.psi, self.counts.at(y))

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(eta))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        eta, precision = self.counts.start()
        # A zero says little of eta, so it starts at the level of the other counts.
        level = eta[self.y > 0].mean() if (self.y > 0).any() else 0.0
        return np.where(self.y > 0, eta, level), np.where(self.y > 0, precision, 0.1)

    def validate(self, name: str) -> None:
        self.counts.validate(name)


@dataclass(frozen=True)
class ZeroInflated(_TwoPart):
    """Otherwise y is one of the counts, which may be zero too."""

    log_concave, has_floor = False, True

    def _with_zeros(self, log_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of y, and the share of it that is the counts'."""
        counted = np.log(self.psi) + log_counts
        total = np.logaddexp(counted, np.where(self.y == 0, np.log1p(-self.psi), -np.inf))
        return total, np.where(self.y == 0, np.exp(counted - total), 1.0)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return self._with_zeros(self.counts.log_density(eta))[0]

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        share = self._with_zeros(self.counts.log_density(eta))[1]
        first, second, third = self.counts.derivatives(np.minimum(eta, 200))
        doubt = share * (1 - share)
        return (
            share * first,
            share * second + doubt * first**2,
            share * third + doubt * first * (3 * second + (1 - 2 * share) * first**2),
        )

    def slope(self, eta: np.ndarray) -> np.ndarray:
        out, zeros = self.counts.slope(np.minimum(eta, 200)), np.flatnonzero(self.y == 0)
        own = self.subset(zeros)
        out[..., zeros] *= own._with_zeros(own.counts.log_density(eta[..., zeros]))[1]
        return out

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        return np.log(self.psi) + self.counts.log_survival(eta)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        """For a zero it is a mixture of the cavity itself and of what the counts make of it."""
        near, spread, zeros = near.copy(), spread.copy(), np.flatnonzero(self.y == 0)
        near[zeros], spread[zeros] = _peak(self.counts.subset(zeros), mean[zeros], variance[zeros])
        counted = self.counts.tilted(mean, variance, near, spread)
        log_mass, share = self._with_zeros(counted.log_mass)
        gap, narrowing = counted.mean - mean, counted.variance - variance
        doubt = share * (1 - share)
        return Tilted(
            log_mass,
            mean + share * gap,
            share * counted.variance + (1 - share) * variance + doubt * gap**2,
            share * counted.third + doubt * gap * (3 * narrowing + (1 - 2 * share) * gap**2),
        )


def _peak(zeros: Poisson, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About where the cavity times the probability of a zero peaks, and how wide it is there."""
    eta = np.minimum(mean, np.log1p(np.maximum(mean, 0) / variance))
    for _ in range(_NEWTON_STEPS):
        first, second, _ = zeros.derivatives(eta)
        precision = 1 / variance - second
        eta = eta + (first - (eta - mean) / variance) / precision
    return eta, precision**-0.5


@dataclass(frozen=True)
class Hurdle(_TwoPart):
    """Otherwise y is one of the counts, given that it is positive."""

    def _log_positive(self, eta: np.ndarray) -> np.ndarray:
        return np.log(-np.expm1(self.counts.at(0 * self.y).log_density(eta)))

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        eta = np.maximum(eta, -600)
        positive = np.log(self.psi) + self.counts.log_density(eta) - self._log_positive(eta)
        return np.where(self.y > 0, positive, np.log1p(-self.psi))

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        zero, own = self.counts.at(0 * self.y), self.counts.derivatives(eta)
        (first, second, third), odds = zero.derivatives(eta), 1 / np.expm1(-zero.log_density(eta))
        pull = odds * first  # which stays finite as the rate falls to nothing
        added = (
            pull,
            odds * second + pull * (first + pull),
            odds * third + (first + pull) * (3 * odds * second + pull * (first + 2 * pull)),
        )
        a, b, c = (np.where(self.y > 0, x + y, 0.0) for x, y in zip(own, added, strict=True))
        return a, b, c

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        eta = np.maximum(eta, -600)
        return np.log(self.psi) + self.counts.log_survival(eta) - self._log_positive(eta)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        out = np.array([np.log1p(-self.psi), mean, variance, 0 * mean])
        rows = np.flatnonzero(self.y > 0)
        given = (values[rows] for values in (mean, variance, near, spread))
        out[:, rows] = Likelihood.tilted(self.subset(rows), *given)
        return Tilted(*out)
