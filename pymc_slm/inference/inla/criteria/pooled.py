"""The criteria of rows that were pooled, by quadrature over the value that each group shares."""

from typing import cast

import numpy as np
from scipy.special import log_softmax, logsumexp

from pymc_slm.inference.inla.criteria.expected import Expected, over_points
from pymc_slm.inference.inla.criteria.leave_one_out import Reweighted, reweighted
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Point, Sites
from pymc_slm.numerics.likelihoods import Pooled

# In posterior sds. Without its one large count, a group's value can lie this far off.
_REACH = 48.0


def criteria_of(
    sites: Sites, cavity: Moments, eta: Moments, theta: np.ndarray, weights: np.ndarray
) -> tuple[Expected, Reweighted]:
    """`cavity` and `eta` hold the departures and then the shared values, at each row of theta."""
    expected, left_out = [], []
    for node, own in enumerate(theta):
        pool = cast(Pooled, sites.likelihood(Point(own[None])))
        size, variance = len(pool.group), cavity.sd[node] ** 2
        fitted = pool.together(eta.mean[node], eta.sd[node] ** 2)
        given = cavity.mean[node], variance, eta.mean[node], eta.sd[node]
        mean, spread, near, width = (values[size:] for values in given)
        z, log_mass, terms = fitted.quadrature(mean, spread, near, width, _REACH)
        log_mass, log_sides = log_mass[:, pool.group], np.log(fitted.side_weights)
        expected.append(over_points(*(a.reshape(-1, size) for a in (terms, log_mass + log_sides))))

        # Without a row, z loses that row's term, and the row's departure returns to its cavity.
        without = log_softmax(log_mass - (terms * fitted.side_weights).sum(axis=0), axis=0)
        unseen = pool.together(cavity.mean[node], variance)
        log_weights, predictors = without + np.log(unseen.side_weights), unseen.predictors(z)
        log_density = logsumexp(log_weights + pool.rows.log_density(predictors), axis=(0, 1))
        cdf = (np.exp(log_weights) * pool.rows.cdf(predictors)).sum(axis=(0, 1))
        left_out.append((log_density, cdf))
    return Expected(*np.stack(expected, axis=1)), reweighted(weights, *np.stack(left_out, axis=1))
