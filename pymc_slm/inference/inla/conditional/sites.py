"""All pointwise likelihood terms of a model as one vector, and a fitted approximation to them."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_slm.inference.inla.conditional.system import Gaussian, Problem
from pymc_slm.inference.lgm import Point
from pymc_slm.numerics.likelihoods import Tilted

MOST_SKEWED = 400


class Terms:
    """The likelihoods of several observed variables at one theta, end to end."""

    def __init__(self, problem: Problem, point: Point | None = None) -> None:
        point = problem.point if point is None else point
        self.parts = [sites.likelihood(point) for sites in problem.system.sites]
        self._ends = np.cumsum([len(part.y) for part in self.parts])[:-1]
        self.smooth = all(part.smooth for part in self.parts)
        self.log_concave = all(part.log_concave for part in self.parts)

    def subset(self, chosen: np.ndarray) -> Self:
        """The terms that are marked, of which there must be some."""
        out, marks = copy(self), zip(self.parts, np.split(chosen, self._ends), strict=True)
        out.parts = [p if m.all() else p.subset(np.flatnonzero(m)) for p, m in marks if m.any()]
        out._ends = np.cumsum([len(part.y) for part in out.parts])[:-1]
        return out

    def _joined(self, method: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
        if len(self.parts) == 1:
            return np.asarray(method(self.parts[0], *arrays))
        pieces = zip(self.parts, *(np.split(a, self._ends, -1) for a in arrays), strict=True)
        return np.concatenate([np.asarray(method(*piece)) for piece in pieces], axis=-1)

    def log_density(self, eta: np.ndarray) -> float:
        return float(self.log_densities(eta).sum())

    def log_densities(self, eta: np.ndarray) -> np.ndarray:
        return self._joined(lambda part, own: part.log_density(own), eta)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        return self._joined(lambda part, own: part.slope(own), eta)

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        return self._joined(lambda part, own: part.derivatives(own), eta)

    def tilted(self, *cavity_and_guess: np.ndarray) -> Tilted:
        return Tilted(*self._joined(lambda part, *own: part.tilted(*own), *cavity_and_guess))

    def first_sites(self) -> np.ndarray:
        eta, precision = self._joined(lambda part: part.start())
        return np.array([precision, precision * eta])


class Approximation(NamedTuple):
    """A Gaussian stand-in for the latent vector's posterior at one theta."""

    gaussian: Gaussian
    # Computed on demand, since it takes a pass over the residuals.
    log_evidence: Callable[[], float]
    # The (precision, linear) terms that `gaussian` was built from, and the best to start from.
    sites: np.ndarray
    next_sites: np.ndarray
    converged: bool
    # For each site, its third cumulant over the cube of its variance: its own third derivative.
    third: np.ndarray
    # Under expectation propagation, the summed log integrals of cavity times likelihood.
    tilted_mass: float = 0.0
    # Whether negative precisions had to be given up.
    is_clipped: bool = False


def cavities(gaussian: Gaussian, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each linear predictor with its own site removed."""
    precision, linear = sites
    variance = gaussian.eta_variance / np.maximum(1 - precision * gaussian.eta_variance, 1e-14)
    return gaussian.eta - variance * (linear - precision * gaussian.eta), variance


def cavity_skews(found: Approximation) -> np.ndarray:
    """The skewness that the other sites give each linear predictor.

    It takes one solve for each site, so beyond `MOST_SKEWED` sites it is taken as zero.
    """
    gaussian, predictor = found.gaussian, found.gaussian.problem.predictor
    variance, third = gaussian.eta_variance, np.zeros(len(found.third))
    if len(third) > MOST_SKEWED:
        return third
    for start in range(0, len(third), 128):
        some = slice(start, start + 128)
        covariance = predictor.times(gaussian.factor.solve(predictor.columns(some)))
        third[some] = found.third @ (covariance * covariance * covariance)
    return (third - found.third * variance**3) / variance**1.5


def first_gaussian(
    problem: Problem, terms: Terms, start: np.ndarray | None
) -> tuple[Gaussian, np.ndarray]:
    """From a warm start if it is usable, then without its negative precisions, then afresh."""
    if start is not None:
        for sites in (start, start * (start[0] > 0)):
            try:
                return problem.gaussian(sites), sites
            except np.linalg.LinAlgError:
                continue
    sites = terms.first_sites()
    return problem.gaussian(sites), sites
