"""Trapezoid rules for rho, lam and sigma, with the priors that the PyMC model gives them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_slm.inference.lgm import LatentModel, Point


class AxisNodes(NamedTuple):
    values: np.ndarray
    log_weights: np.ndarray  # of the rule, times the prior


@dataclass(frozen=True)
class AxisRange:
    """An interval with a log density. If `closed`, the integrand need not vanish at its ends."""

    low: float
    high: float
    log_prior: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    closed: bool = True

    @classmethod
    def at(cls, value: float) -> "AxisRange":
        return cls(value, value)

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    def nodes(self, step: float) -> AxisNodes:
        """Nodes that are `step` apart in the middle, if the interval is from -1 to 1."""
        if self.is_fixed:
            return AxisNodes(np.array([self.low]), np.zeros(1))
        reach, half = 3.0 if self.closed else 1.0, (self.high - self.low) / 2
        s = np.linspace(-reach, reach, 2 * int(np.ceil(reach / step)) + 1)
        share, slope = (1 + s) / 2, np.ones(len(s))
        if self.closed:  # the tanh-sinh map
            share, slope = expit(2 * np.sinh(s)), np.cosh(s) / np.cosh(np.sinh(s)) ** 2
        values = self.low + 2 * half * share
        return AxisNodes(values, np.log(slope * half * (s[1] - s[0])) + self.log_prior(values))


def interval_of(latent: LatentModel, name: str) -> AxisRange | None:
    hyper = next((each for each in latent.hypers if each.name == name), None)
    if hyper is None:
        return None

    def log_prior(values: np.ndarray) -> np.ndarray:
        theta = np.full((len(values), latent.dimension), np.nan)
        theta[:, hyper.start] = values
        return hyper.log_prior(Point(theta))[:, 0]

    return AxisRange(float(hyper.lower[0]), float(hyper.upper[0]), log_prior)


def log_sigma_interval(latent: LatentModel, limits: list[tuple[int, float]]) -> AxisRange:
    """The values of log sigma that any model can need.

    Each limit is a pair of degrees of freedom and sum of squares. Every model's likelihood rises
    with sigma faster than that of the first, and slower than that of the second.
    """
    given, power = interval_of(latent, "sigma"), 1.0
    if given is None:
        given, power = interval_of(latent, "tau"), -2.0
    assert given is not None
    density = given.log_prior

    def log_prior(u: np.ndarray) -> np.ndarray:
        return density(np.exp(power * u)) + power * u + np.log(abs(power))

    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        ends = np.sort(np.log(np.maximum([given.low, given.high], 0)) / power)
        guesses = np.clip([np.log(squares / n) / 2 for n, squares in limits], *ends)
        low, high = max(ends[0], guesses[0] - 30), min(ends[1], guesses[1] + 30)
        edges = np.linspace(low, high, 6001)
        u = (edges[1:] + edges[:-1]) / 2
        prior = np.nan_to_num(log_prior(u), nan=-np.inf, neginf=-np.inf)
        curves = [prior - n * u - squares / 2 * np.exp(-2 * u) for n, squares in limits]
    needed = np.flatnonzero(np.any([curve >= curve.max() - 25 for curve in curves], axis=0))
    low, high = edges[max(needed[0] - 1, 0)], edges[min(needed[-1] + 2, len(u))]
    return AxisRange(low, high, log_prior, closed=bool(np.isin([low, high], ends).any()))
