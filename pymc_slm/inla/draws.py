"""Pieces of the joint draws."""

import numpy as np

from pymc_slm.inla.solver import Moments
from pymc_slm.likelihoods import Interval


def balanced_normals(t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normals with exactly zero mean, unit covariance, and no correlation with t.

    This removes most of the Monte Carlo error from whatever is computed from the draws.
    """
    z = rng.standard_normal((len(t), count))
    if count == 0 or len(t) < 10 * (count + t.shape[1]):
        return z
    known = np.column_stack([np.ones(len(t)), t - t.mean(axis=0)])
    z -= known @ (np.linalg.pinv(known.T @ known, hermitian=True) @ (known.T @ z))
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(t))).T


def respect_limits(
    draws: np.ndarray, nodes: np.ndarray, own: Moments, cavity: Moments, limits: Interval
) -> np.ndarray:
    """Map Gaussian draws, by their normal scores, onto the cavities truncated to the limits."""
    out = np.empty_like(draws)
    for node in np.unique(nodes):
        rows = nodes == node
        scores = (draws[rows] - own.mean[node]) / own.sd[node]
        out[rows] = limits.quantile(cavity.mean[node], cavity.sd[node], scores)
    return out
