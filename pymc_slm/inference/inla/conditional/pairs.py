"""The variance and skewness that expectation propagation misses where skewed sites are correlated.

It matches each site as if the others were Gaussian. The first term that this leaves out is that of
each pair (Opper, Paquet and Winther, 2013). With skewnesses k and correlations r, it multiplies the
variance of any x by 1 + the sum over pairs i < j of k_i k_j r_ij**2 r_xi r_xj. Among neighbouring
zeros that is a few per cent of a predictor's sd, and a tenth of its rate's.

The skewness of x is the sum of k_i r_xi**3, of which a long variable had only its own sites' terms.
"""

from collections.abc import Sequence

import numpy as np

from pymc_slm.inference.inla.conditional.queries import Query
from pymc_slm.inference.inla.conditional.sites import Approximation

# Only the most skewed sites count: at most so many, and so many numbers in their covariances.
_MOST_SITES, _MOST_NUMBERS = 500, 4_000_000
# Beyond this the expansion says no more than that the sd is too small.
_LARGEST = 0.4


def missed(
    found: Approximation, queries: Sequence[Query], sd: np.ndarray, assumed: np.ndarray
) -> np.ndarray:
    """For each element of the queries, the share to add to its sd, and the skewness to add."""
    gaussian, problem = found.gaussian, found.gaussian.problem
    spread = np.sqrt(gaussian.eta_variance)
    skew = found.third * spread**3
    count = min(_MOST_SITES, _MOST_NUMBERS // max(len(sd), len(gaussian.mean), len(skew)))
    chosen = np.argsort(-np.abs(skew), kind="stable")[:count]
    unit = np.zeros((len(skew), len(chosen)))
    unit[chosen, np.arange(len(chosen))] = 1 / spread[chosen]
    covariance = gaussian.factor.solve(problem.predictor.pull(unit))
    among = problem.predictor.times(covariance)[chosen] / spread[chosen, None]
    pairs = np.outer(skew[chosen], skew[chosen]) * among**2
    np.fill_diagonal(pairs, 0)
    each = np.vstack([query.rows.at(problem.point).times(covariance) for query in queries])
    each *= np.where(sd > 0, 1 / sd, 0)[:, None]
    share = np.einsum("ij,ij->i", each @ pairs, each).clip(-_LARGEST, 2 * _LARGEST) / 2
    # If that sum is the smaller, it lacks the element's own sites.
    whole = (each * each * each) @ skew[chosen]
    return np.array([np.sqrt(1 + share) - 1, (whole - assumed) * (np.abs(whole) > np.abs(assumed))])
