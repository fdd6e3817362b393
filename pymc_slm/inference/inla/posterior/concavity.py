"""Whether a likelihood of unknown shape is log-concave where the posterior lies."""

import numpy as np

from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Affine, Point, Sites

_SCORES = np.linspace(-4, 4, 33)
# A second derivative this large, in units of the predictor's posterior sd, changes that sd by
# about half a percent.
_MOST_CONVEX = 0.01


def doubts_of(sites: Sites, field: Affine, eta: Moments, rule: Rule) -> list[str]:
    """`eta` holds the moments of a `field` that is the linear predictors but for constants."""
    node = int(rule.weights.argmax())
    likelihood = sites.likelihood(Point(rule.theta[[node]]))
    if likelihood.is_known:
        return []
    constant = (sites.eta - field).terms.get(((), None), np.zeros((1, 1)))[:, 0]
    terms = likelihood.log_density(constant + eta.mean[node] + eta.sd[node] * _SCORES[:, None])
    bend = np.diff(terms, 2, axis=0) / (_SCORES[1] - _SCORES[0]) ** 2
    # Far below its peak, a term's shape does not matter and may be only rounding.
    felt = np.isfinite(bend) & (terms[1:-1] > np.fmax.reduce(terms, axis=0) - 20)
    if not (bend[felt] > _MOST_CONVEX).any():
        return []
    return [
        f"The likelihood of {sites.name!r} is not log-concave in its linear predictor, so its "
        "posterior may have a shoulder or a second peak that INLA misses, and sds may be too small"
    ]
