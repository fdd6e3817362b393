"""Real responses centred on eta."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_slm.numerics.likelihoods.base import LOG_2PI, Likelihood, Tilted


@dataclass(frozen=True)
class Normal(Likelihood):
    sigma: np.ndarray

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return -(((self.y - eta) / self.sigma) ** 2 + LOG_2PI) / 2 - np.log(self.sigma)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        zero = np.zeros_like(eta)
        return (self.y - eta) / self.sigma**2, zero - self.sigma**-2, zero

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr((self.y - eta) / self.sigma)

    def bend(self) -> np.ndarray:
        return self.sigma

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.y, self.sigma**-2

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        total, gap = variance + self.sigma**2, self.y - mean
        return Tilted(
            -(gap**2 / total + np.log(total) + LOG_2PI) / 2,
            mean + variance / total * gap,
            variance * self.sigma**2 / total,
            np.zeros_like(mean),
        )


@dataclass(frozen=True)
class LogNormal(Normal):
    """Its `y` are the amounts' logarithms, and its density is that of the amounts."""

    @classmethod
    def of(cls, amounts: np.ndarray, sigma: np.ndarray) -> "LogNormal":
        return cls(np.log(amounts), sigma)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return super().log_density(eta) - self.y

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        found = super().tilted(mean, variance, near, spread)
        return found._replace(log_mass=found.log_mass - self.y)

    def validate(self, name: str) -> None:
        if not np.isfinite(self.y).all():
            raise ValueError(f"The observed values of {name} must be positive.")


@dataclass(frozen=True)
class StudentT(Normal):
    nu: np.ndarray

    log_concave = False

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        constant = special.betaln(self.nu / 2, 0.5) + np.log(self.sigma * np.sqrt(self.nu))
        return (
            -(self.nu + 1) / 2 * np.log1p(((self.y - eta) / self.sigma) ** 2 / self.nu) - constant
        )

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gap, core = self.y - eta, self.nu * self.sigma**2
        total = core + gap**2
        weight = (self.nu + 1) / total
        third = 2 * weight * gap * (gap**2 - 3 * core) / total**2
        return weight * gap, weight * (gap**2 - core) / total, third

    def slope(self, eta: np.ndarray) -> np.ndarray:
        gap = self.y - eta
        return (self.nu + 1) * gap / (self.nu * self.sigma**2 + gap * gap)

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.stdtr(self.nu, (self.y - eta) / self.sigma)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        # A t is a normal whose precision is scaled by w ~ Gamma(nu / 2, nu / 2). Integrating over
        # log w stays smooth even when the product has one mode at y and one at the cavity.
        half, gap = self.nu / 2, self.y - mean
        outlying = -np.log1p((gap / self.sigma) ** 2 / self.nu)
        lowest = outlying - 5 / np.sqrt(half) - 9 / half
        highest = np.log1p(5.5 / np.sqrt(half) + 12 / half)
        step = (highest - lowest) / 39
        log_w = lowest + step * np.arange(40)[:, None]
        w = np.exp(log_w)
        total = variance + self.sigma**2 / w
        terms = half * (log_w - w) - (gap**2 / total + np.log(total)) / 2
        top = terms.max(axis=0)
        share = np.exp(terms - top)
        mass = share.sum(axis=0)
        share /= mass
        gain = variance / total
        mean_gain = (share * gain).sum(axis=0)
        shift, within = (gain - mean_gain) * gap, gain * self.sigma**2 / w
        constant = half * np.log(half) - special.gammaln(half) - LOG_2PI / 2
        return Tilted(
            top + np.log(mass * step) + constant,
            mean + mean_gain * gap,
            (share * (within + shift**2)).sum(axis=0),
            (share * shift * (3 * within + shift**2)).sum(axis=0),
        )
