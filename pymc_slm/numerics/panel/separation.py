"""Zero counts that a log-linear model can fit exactly, by sending coefficients to infinity.

That takes a combination of its columns that is zero wherever the count is positive, and nowhere
above zero (Correia, Guimarães and Zylkin, 2021).
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from pymc_slm.numerics.panel.absorption import Absorption

_ROUNDING = 1e-7


def vanishing(
    factors: Sequence[sparse.csr_array], positive: np.ndarray, zero: np.ndarray
) -> np.ndarray:
    """Such a combination of the indicators of each pair of factors: a whole number for each level.

    With effects a and -b, a zero asks that a <= b, and a positive count that a = b. Levels on a
    cycle of those demands must be equal, and the rest can be stepped apart.
    """
    empty = np.concatenate([factor.T @ positive == 0 for factor in factors])
    zero = zero & (sparse.hstack(factors, format="csr") @ empty == 0)
    sizes, counted = [factor.shape[1] for factor in factors], positive | zero
    found = [np.zeros(size) for size in sizes]
    for i, j in combinations(range(len(factors)), 2):
        a, b, n = factors[i].indices, factors[j].indices + sizes[i], sizes[i] + sizes[j]
        ends = np.append(a[counted], b[positive]), np.append(b[counted], a[positive])
        demands = sparse.csr_array((np.ones(len(ends[0])), ends), (n, n))
        count, cycle = connected_components(demands, connection="strong")
        low, high = np.unique([cycle[a[zero]], cycle[b[zero]]], axis=1)
        low, high, height = low[low != high], high[low != high], np.zeros(count)
        while (height[high] <= height[low]).any():
            np.maximum.at(height, high, height[low] + 1)
        found[i], found[j] = (
            found[i] + height[cycle[: sizes[i]]],
            found[j] - height[cycle[sizes[i] :]],
        )
    steps = np.concatenate(found)
    return steps - empty * (1 + sum(own.max() for own in found))


def unbounded(
    factors: Sequence[sparse.csr_array], X: np.ndarray, positive: np.ndarray, zero: np.ndarray
) -> np.ndarray:
    """Which columns of X, with the effects, enter such a combination, or one that is all zero."""
    sizes = X.std(axis=0) + 1e-300
    left = Absorption(factors, 1.0 * positive).within((X - X.mean(axis=0)) / sizes)
    values, vectors = np.linalg.eigh(left[positive].T @ left[positive] / len(X))
    if not (free := vectors[:, values < _ROUNDING**2]).size:
        return np.zeros(X.shape[1], dtype=bool)
    z = left[zero] @ free
    z = np.unique(np.round(z / _ROUNDING) * _ROUNDING, axis=0)
    values, vectors = np.linalg.eigh(z.T @ z)
    directions = vectors[:, values < 1e3 * _ROUNDING**2 * max(len(z), 1)]
    if not directions.size:
        limits = np.append(np.zeros(len(z)), np.ones(len(z)))
        best = linprog(z.sum(axis=0), np.vstack([z, -z]), limits, bounds=(None, None))
        directions = best.x[:, None] * (best.fun < -0.5)
    weights = np.abs(free @ directions).max(axis=1)
    return weights > 1e-4 * weights.max()
