"""Laplace approximations: Newton's method for the mode, and corrections to the marginals."""

import numpy as np

from pymc_slm.inference.inla.conditional.sites import Approximation, Terms, first_gaussian
from pymc_slm.inference.inla.conditional.system import Gaussian, Problem

MOST_STEPS = 100


def _expand(problem: Problem, terms: Terms, eta: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """The Gaussian of a second-order expansion at eta, made concave only if it must be."""
    first, second, _ = terms.derivatives(eta)
    try:
        sites = np.array([-second, first - second * eta])
        return problem.gaussian(sites), sites
    except np.linalg.LinAlgError:
        precision = np.maximum(np.abs(second), first**2 * (second >= 0))
        sites = np.array([precision, first + precision * eta])
        return problem.gaussian(sites), sites


def laplace(
    problem: Problem, terms: Terms, start: np.ndarray | None, tolerance: float = 1e-4
) -> Approximation:
    """The Gaussian at the mode, found by Newton steps that are halved until they climb."""

    def height(u: np.ndarray) -> float:
        return terms.log_density(problem.predictor.value(u)) - problem.energy(u)

    gaussian, sites = first_gaussian(problem, terms, start)
    u, converged = gaussian.mean, False
    level = height(u)
    for _ in range(MOST_STEPS):
        eta = problem.predictor.value(u)
        gaussian, sites = _expand(problem, terms, eta)
        converged = np.abs(sites[0] * (gaussian.eta - eta) ** 2).max() < tolerance**2
        if converged:
            break
        for step in 0.5 ** np.arange(30):
            trial = u + step * (gaussian.mean - u)
            if (new_level := height(trial)) >= level - 1e-9 * abs(level):
                u, level = trial, new_level
                break
        else:
            break

    def log_evidence() -> float:
        return gaussian.log_evidence() + terms.log_density(gaussian.eta)

    third = terms.derivatives(gaussian.eta)[2]
    return Approximation(gaussian, log_evidence, sites, sites, bool(converged), third)


def mean_shift(approximation: Approximation) -> np.ndarray:
    """From the mode to the mean, to first order in the third derivatives (simplified Laplace)."""
    gaussian = approximation.gaussian
    push = gaussian.problem.predictor.pull(approximation.third * gaussian.eta_variance / 2)
    return gaussian.factor.solve(push)


def full_marginal(
    approximation: Approximation, terms: Terms, row: np.ndarray
) -> tuple[float, float, float]:
    """The shift in mean, the sd and the skewness of row @ u, by Laplace's method at each value.

    At each of a few values, the other latent values go to their conditional mode and the
    determinant is computed afresh. Between them, the departure from a Gaussian is interpolated.
    """
    mode, problem = approximation.gaussian, approximation.gaussian.problem
    direction = mode.factor.solve(row)
    sd = float(np.sqrt(max(row @ direction, 0)))
    if sd == 0:
        return 0.0, 0.0, 0.0
    scores, heights = np.array([-3.5, -1.75, 0, 1.75, 3.5]), []
    for score in scores:
        u = mode.mean + direction * score / sd
        for _ in range(8):
            eta = problem.predictor.value(u)
            gaussian, sites = _expand(problem, terms, eta)
            along = gaussian.factor.solve(row)
            u = gaussian.mean + along * (row @ (u - gaussian.mean)) / (row @ along)
            if np.abs(sites[0] * (problem.predictor.value(u) - eta) ** 2).max() < 1e-5:
                break
        height = gaussian.log_evidence(u) + terms.log_density(problem.predictor.value(u))
        heights.append(height - np.log(row @ along) / 2 + score**2 / 2)
    departure = np.polynomial.Polynomial.fit(scores, np.array(heights) - heights[2], 4)
    z = np.linspace(-8, 8, 161)
    inside = np.clip(z, scores[0], scores[-1])
    density = np.exp(departure(inside) + departure.deriv()(inside) * (z - inside) - z**2 / 2)
    mean = np.average(z, weights=density)
    variance, third = (np.average((z - mean) ** k, weights=density) for k in (2, 3))
    return sd * mean, sd * np.sqrt(variance), third / variance**1.5
