"""A few of a rule's nodes, reweighted to stand for all of them."""

from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from pymc_slm.inla.rule import Rule

# Means and covariances are always kept. Beyond the highest degree, only far tails would gain.
LOWEST_DEGREE, HIGHEST_DEGREE = 2, 8
# Nodes times moments squared: about a tenth of a second of least squares.
MOST_OPERATIONS = 1e8


class Nodes(NamedTuple):
    """Positions in a rule, and their weights, which sum to one."""

    positions: np.ndarray
    weights: np.ndarray


def condensed(rule: Rule, wanted: int) -> Nodes:
    """About `wanted` nodes or fewer, which share as many moments with the rule as they can.

    Non-negative least squares matches k moments with at most k nodes (Tchakaloff's theorem).
    """
    used = np.flatnonzero(rule.weights > 0)
    weights = rule.weights[used]
    t = rule.t[used][:, np.ptp(rule.t[used], axis=0) > 0]
    size, most = t.shape[1], min(wanted, np.sqrt(MOST_OPERATIONS / len(used)))
    affordable = (k for k in range(HIGHEST_DEGREE, 0, -1) if comb(size + k, k) <= most)
    degree = max(next(affordable, 0), LOWEST_DEGREE)
    if len(used) <= max(wanted, comb(size + degree, degree)):
        return Nodes(used, weights)
    from scipy.optimize import nnls

    z = t - weights @ t
    # Bounded, like the functions to be integrated, which level off where a variance vanishes.
    z = np.tanh(z / np.sqrt(weights @ z**2) / 4)
    powers = combinations_with_replacement(range(size + 1), degree)
    z, root = np.column_stack([z, np.ones(len(z))]), np.sqrt(weights)
    basis = np.linalg.qr(np.column_stack([root * z[:, axes].prod(axis=1) for axes in powers]))[0]
    found = root * nnls(basis.T, basis.T @ root, maxiter=50 * len(used))[0]
    return Nodes(used[found > 0], found[found > 0] / found.sum())
