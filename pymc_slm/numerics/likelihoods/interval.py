"""The knowledge that eta lies between two limits: threshold and censored models."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import LOG_2PI, Likelihood, Tilted


def log_normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """log(Phi(upper) - Phi(lower)), from the nearer tail."""
    low, high = np.minimum(lower, -upper), np.minimum(upper, -lower)
    log_high = special.log_ndtr(high)
    return log_high + np.log(-np.expm1(special.log_ndtr(low) - log_high))


def middle_and_width(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each interval. One with a single limit has no width, and lies there."""
    lower, upper = (np.where(np.isfinite(limit), limit, np.nan) for limit in (lower, upper))
    width = np.nan_to_num(upper - lower)
    return np.fmin(lower, upper) + width / 2, width


@dataclass(frozen=True)
class Interval(Likelihood):
    """One where y <= eta <= upper, and zero elsewhere. So `y` holds the lower limits."""

    upper: np.ndarray

    smooth = False

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return np.where((self.y <= eta) & (eta <= self.upper), 0.0, -np.inf)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        # The limits give no scale. The sites hold the field lightly at first, so that flat
        # priors on coefficients still give a proper Gaussian.
        limit = np.where(np.isfinite(self.y), self.y, self.upper)
        return limit, np.full(len(limit), 1e-2 / max(np.abs(limit).max() ** 2, 1.0))

    def predictive_cdf(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.ndtr((self.upper - mean) / np.sqrt(variance))

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        sd = np.sqrt(variance)
        a, b = (self.y - mean) / sd, (self.upper - mean) / sd
        log_mass = log_normal_mass(a, b)
        at_a, at_b = (np.exp(-(z**2 + LOG_2PI) / 2 - log_mass) for z in (a, b))
        first = at_a - at_b
        # Central moments by the recursion about the mean, which cancels least.
        u, v = (np.where(np.isfinite(z), z - first, 0.0) for z in (a, b))
        second = 1 + u * at_a - v * at_b
        third = u**2 * at_a - v**2 * at_b - first * second
        # A narrow interval is uniform to within rounding, where the formulas above are not.
        narrow = (b - a) * (1 + np.abs(first)) < 1e-2
        second = np.where(narrow, (b - a) ** 2 / 12, np.maximum(second, 1e-12))
        return Tilted(log_mass, mean + sd * first, variance * second, sd**3 * third * ~narrow)

    def quantile(self, mean: np.ndarray, sd: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The value of Normal(mean, sd), cut to the limits, at the normal score z."""
        a, b = (self.y - mean) / sd, (self.upper - mean) / sd
        side = np.where(a > -b, -1.0, 1.0)
        below = special.log_ndtr(np.minimum(a, -b))
        level = np.logaddexp(below, special.log_ndtr(side * z) + log_normal_mass(a, b))
        return np.clip(mean + sd * side * special.ndtri_exp(level), self.y, self.upper)


@dataclass(frozen=True)
class NoisyInterval(Likelihood):
    """The probability that eta plus Normal(0, sigma) noise lies between `y` and `upper`."""

    upper: np.ndarray
    sigma: np.ndarray

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return log_normal_mass((self.y - eta) / self.sigma, (self.upper - eta) / self.sigma)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """They are the cumulants of the noise, given that it carries eta between the limits."""
        variance = self.sigma**2
        noisy = Interval(self.y, self.upper).tilted(eta, variance, eta, self.sigma)
        first, second = (noisy.mean - eta) / variance, (noisy.variance - variance) / variance**2
        return first, second, noisy.third / variance**3

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr((self.upper - eta) / self.sigma)

    def predictive_cdf(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.ndtr((self.upper - mean) / np.sqrt(variance + self.sigma**2))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        middle, width = middle_and_width(self.y, self.upper)
        return middle, 1 / (self.sigma**2 + width**2 / 12)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        total = variance + self.sigma**2
        noisy, gain = (
            Interval(self.y, self.upper).tilted(mean, total, near, spread),
            variance / total,
        )
        return Tilted(
            noisy.log_mass,
            mean + gain * (noisy.mean - mean),
            gain * self.sigma**2 + gain**2 * noisy.variance,
            gain**3 * noisy.third,
        )
