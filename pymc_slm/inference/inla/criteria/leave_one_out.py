"""Leave-one-out predictions, with the latent vector and the hyperparameters integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtr

from pymc_slm.inference.inla.criteria.densities import log_mean_exp
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Point, Sites
from pymc_slm.numerics.likelihoods.base import LOG_2PI, Tilted

# Nodes that were placed for one posterior of theta serve another up to this Kullback-Leibler
# divergence from it, which is a shift of one sd.
MOST_DIVERGENCE = 0.5
# A cavity is Gaussian only in its body: up to this many sds from its mean, and while the term
# that corrects for its skewness stays this small.
FURTHEST_IN_CAVITY, LARGEST_CORRECTION = 5.0, 0.2
# A cavity is found by subtraction, which rounding spoils if it is this many times as wide.
WIDEST_CAVITY = 1e6


class LeftOut(NamedTuple):
    """log p(y_i | y_-i), and P(Y_i <= y_i | y_-i)."""

    log_cpo: np.ndarray
    pit: np.ndarray


class Reweighted(NamedTuple):
    """`LeftOut` from the full fit alone, and the strain on it: above 1, only a refit will do."""

    log_cpo: np.ndarray
    pit: np.ndarray
    strain: np.ndarray


def reweighted(weights: np.ndarray, log_density: np.ndarray, cdf: np.ndarray) -> Reweighted:
    """Dividing a node's weight by p(y_i | y_-i, theta) takes y_i out of the posterior of theta."""
    log_cpo = -log_mean_exp(-log_density, weights)
    log_ratio = log_cpo - log_density
    ratio = np.exp(log_ratio)
    divergence = weights @ (ratio * log_ratio)
    return Reweighted(log_cpo, weights @ (ratio * cdf), divergence / MOST_DIVERGENCE)


def of_gaussian(precision: np.ndarray, score: Moments, weights: np.ndarray) -> Reweighted:
    """Exactly known entries, from the diagonal of Q and the moments of the score Q (x - mean)."""
    precision = precision - score.sd**2
    z = score.mean / np.sqrt(precision)
    return reweighted(weights, (np.log(precision) - z**2 - LOG_2PI) / 2, ndtr(z))


def of_known_predictors(sites: Sites, theta: np.ndarray, weights: np.ndarray) -> Reweighted:
    """Pointwise observations that involve no latent value."""
    point = Point(theta)
    likelihood, eta = sites.likelihood(point), sites.eta.value(point)
    return reweighted(weights, likelihood.log_density(eta), likelihood.cdf(eta))


def of_sites(
    sites: Sites, cavity: Moments, tilted: Tilted, theta: np.ndarray, weights: np.ndarray
) -> Reweighted:
    """Pointwise observations, from their cavities and tilted moments at each node."""
    term = _skew_correction(tilted, cavity)
    # An expansion says nothing where it is large, so it fades out there.
    log_density = tilted.log_mass + term / (1 + (term / LARGEST_CORRECTION) ** 2)
    # The PIT is a mean of bounded terms, so light nodes can be left out of its quadrature.
    share = np.exp(log_softmax(np.log(weights)[:, None] - log_density, 0))
    cdf, is_felt = np.zeros_like(share), share > 1e-3 / len(share)
    for node in range(len(theta)):
        felt = np.flatnonzero(is_felt[node])
        if felt.size:
            likelihood = sites.likelihood(Point(theta[[node]])).subset(felt)
            cdf[node, felt] = likelihood.predictive_cdf(
                cavity.mean[node, felt], cavity.sd[node, felt] ** 2
            )
    cdf /= (share * is_felt).sum(axis=0)  # or no PIT would come near 1
    found = reweighted(weights, log_density, cdf)
    distance = np.abs(tilted.mean - cavity.mean) / cavity.sd
    strain = np.maximum(distance / FURTHEST_IN_CAVITY, np.abs(term) / LARGEST_CORRECTION)
    strain = np.maximum(strain, cavity.sd / np.sqrt(tilted.variance) / WIDEST_CAVITY)
    return found._replace(strain=np.maximum(found.strain, (share * strain).sum(axis=0)))


def _skew_correction(tilted: Tilted, cavity: Moments) -> np.ndarray:
    """The first Edgeworth term: the other sites multiply a cavity by 1 + skew He3(z) / 6."""
    if cavity.skew is None:
        return np.zeros_like(tilted.mean)
    shift = (cavity.mean - tilted.mean) / np.sqrt(tilted.variance)
    under_cavity = shift**3 + 3 * shift * (cavity.sd**2 / tilted.variance - 1)
    return cavity.skew * (tilted.third / tilted.variance**1.5 - under_cavity) / 6
