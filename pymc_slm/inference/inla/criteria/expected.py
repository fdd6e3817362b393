"""Posterior expectations of each observation's log-likelihood, given theta."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_softmax, logsumexp

from pymc_slm.inference.inla.criteria.densities import log_mean_exp
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.numerics.likelihoods import Likelihood, Tilted
from pymc_slm.numerics.likelihoods.base import LOG_2PI
from pymc_slm.results.components import lognormal_line, lognormal_shape

# Beside a likelihood that falls like a wall, the other tail is nearly exponential.
_REACH = 12.0
# Points of the trapezoid rule, which give sums over rows to about 1e-4 of a unit each.
_POINTS_IF_CONCAVE, _POINTS_OTHERWISE = 40, 120
_HERMITE_POINTS = 21


class Expected(NamedTuple):
    """Of l = log p(y_i | everything else): E l, var l and log E exp(l)."""

    mean: np.ndarray
    variance: np.ndarray
    log_mean_density: np.ndarray


def over_points(terms: np.ndarray, log_weights: np.ndarray) -> Expected:
    """From the values of l at weighted points, which run down the first axis."""
    log_weights = log_softmax(np.nan_to_num(log_weights, nan=-np.inf), axis=0)
    weights = np.exp(log_weights)
    terms = np.where(weights > 0, terms, 0)
    mean = (weights * terms).sum(axis=0)
    variance = (weights * (terms - mean) ** 2).sum(axis=0)
    return Expected(mean, variance, logsumexp(log_weights + terms, axis=0))


def over_nodes(given: Expected, weights: np.ndarray) -> Expected:
    mean = weights @ given.mean
    return Expected(
        mean,
        weights @ (given.variance + (given.mean - mean) ** 2),
        log_mean_exp(given.log_mean_density, weights),
    )


def of_gaussian(precision: np.ndarray, score: Moments) -> Expected:
    """In closed form, since l = (log Q_ii - score**2 / Q_ii - log 2 pi) / 2."""
    level = (np.log(precision) - LOG_2PI) / 2
    square, spread = score.mean**2 / precision, score.sd**2 / precision
    return Expected(
        level - (square + spread) / 2,
        spread * (square + spread / 2),
        level - (square / (1 + spread) + np.log1p(spread)) / 2,
    )


def under_tilted(
    likelihood: Likelihood, mean: np.ndarray, sd: np.ndarray, tilted: Tilted
) -> Expected:
    """Under the cavity Normal(mean, sd) times the likelihood itself, whatever shape that has."""
    spread = np.sqrt(tilted.variance)
    low, high = tilted.mean - _REACH * spread, tilted.mean + _REACH * spread
    # The points gather where the likelihood bends, if it does so more sharply than the marginal.
    near, precision = likelihood.start()
    sharp = (precision * tilted.variance > 1) & (np.abs(near - mean) < _REACH * sd)
    sharp &= (np.abs(near - tilted.mean) < 4 * spread) | (not likelihood.log_concave)
    centre, width = np.where(sharp, [near, precision**-0.5], [tilted.mean, spread])
    ends = np.minimum(low, centre - 3 * width), np.maximum(high, centre + 3 * width)
    first, last = np.arcsinh((np.array(ends) - centre) / (2 * width))
    u = np.linspace(
        first, last, _POINTS_IF_CONCAVE if likelihood.log_concave else _POINTS_OTHERWISE
    )
    eta = centre + 2 * width * np.sinh(u)
    terms = likelihood.log_density(eta)
    return over_points(terms, terms - ((eta - mean) / sd) ** 2 / 2 + np.log(np.cosh(u)))


def under_marginal(
    likelihood: Likelihood, mean: np.ndarray, sd: np.ndarray, skew: np.ndarray | None
) -> Expected:
    """Under the Gaussian or shifted log-normal marginal that a Laplace strategy gives."""
    z, weights = (values[:, None] for values in hermegauss(_HERMITE_POINTS))
    if skew is not None:
        shape = lognormal_shape(skew)
        slope, intercept = lognormal_line(shape)
        z = np.expm1((z - intercept) / slope) / shape
    return over_points(likelihood.log_density(mean + sd * z), np.log(weights))
