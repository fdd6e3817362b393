"""Leave-one-out predictions, with the latent vector and the hyperparameters integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtr

from pymc_slm.inla.rule import Rule
from pymc_slm.inla.solver import Moments
from pymc_slm.lgm import GaussianResponse, Point, Sites
from pymc_slm.likelihoods.base import LOG_2PI, Tilted


class LeftOut(NamedTuple):
    """log p(y_i | y_-i), and P(Y_i <= y_i | y_-i)."""

    log_cpo: np.ndarray
    pit: np.ndarray


def _over_nodes(rule: Rule, log_density: np.ndarray, cdf: np.ndarray) -> LeftOut:
    """Dividing a node's weight by p(y_i | y_-i, theta) takes y_i out of the posterior of theta."""
    without = np.log(rule.weights)[:, None] - log_density
    return LeftOut(-logsumexp(without, axis=0), (np.exp(log_softmax(without, 0)) * cdf).sum(axis=0))


def of_gaussian(response: GaussianResponse, score: Moments, rule: Rule) -> LeftOut:
    """The exactly known entries, from the moments of the score Q (x - mean) at those entries."""
    precision = response.precisions.take(response.exact).value(Point(rule.theta)) - score.sd**2
    z = score.mean / np.sqrt(precision)
    return _over_nodes(rule, (np.log(precision) - z**2 - LOG_2PI) / 2, ndtr(z))


def _skew_correction(tilted: Tilted, cavity: Moments, node: int) -> np.ndarray:
    """The first Edgeworth term: the other sites multiply a cavity by 1 + skew He3(z) / 6."""
    if cavity.skew is None:
        return np.zeros(len(tilted.mean))
    shift = (cavity.mean[node] - tilted.mean) / np.sqrt(tilted.variance)
    under_cavity = shift**3 + 3 * shift * (cavity.sd[node] ** 2 / tilted.variance - 1)
    term = cavity.skew[node] * (tilted.third / tilted.variance**1.5 - under_cavity) / 6
    # An expansion says nothing where it is large, so it fades out there.
    return term / (1 + (term / 0.2) ** 2)


def of_sites(sites: Sites, cavity: Moments | None, rule: Rule) -> LeftOut:
    """Pointwise observations. Those that involve no latent value have no cavity."""
    log_density, cdf = np.zeros((2, len(rule.theta), sites.eta.size))
    for node, theta in enumerate(rule.theta):
        point = Point(theta[None])
        likelihood = sites.likelihood(point)
        if cavity is None:
            eta = sites.eta.value(point)[0]
            log_density[node], cdf[node] = likelihood.log_density(eta), likelihood.cdf(eta)
        else:
            mean, variance = cavity.mean[node], cavity.sd[node] ** 2
            near, precision = likelihood.start()
            pooled = 1 / (1 / variance + precision)
            guess = pooled * (mean / variance + precision * near)
            tilted = likelihood.tilted(mean, variance, guess, np.sqrt(pooled))
            log_density[node] = tilted.log_mass + _skew_correction(tilted, cavity, node)
    if cavity is not None:
        # The PIT is a mean of bounded terms, so light nodes can be left out of its quadrature.
        share = np.exp(log_softmax(np.log(rule.weights)[:, None] - log_density, 0))
        for node in range(len(rule.theta)):
            felt = np.flatnonzero(share[node] > 1e-3 / len(share))
            if felt.size:
                likelihood = sites.likelihood(Point(rule.theta[[node]])).subset(felt)
                cdf[node, felt] = likelihood.predictive_cdf(
                    cavity.mean[node, felt], cavity.sd[node, felt] ** 2
                )
    return _over_nodes(rule, log_density, cdf)
