"""The expected joint log density of a Gaussian response's exactly known entries, for DIC.

For a field this is not the sum of the pointwise terms. It is quadratic in the latent vector, so
its expectation needs only the mean and a trace.
"""

import numpy as np

from pymc_slm.inference.inla.criteria.densities import exact_log_density, is_diagonal
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Affine, GaussianResponse, Point, concatenate


def polarised(response: GaussianResponse) -> Affine:
    """r + S r and r - S r, whose variances differ by 4 cov(r, S r), for each S that has links."""
    residual = response.factor.residual
    linked = [matrix for _, matrix in response.factor.structures if not is_diagonal(matrix)]
    images = [residual.apply(matrix / _unit(matrix.data)) for matrix in linked]
    return concatenate([residual + image * sign for image in images for sign in (1, -1)])


def _unit(entries: np.ndarray) -> float:
    """Keeps S r about as large as r, so that the difference does not cancel."""
    return float(np.abs(entries).max(initial=0)) or 1.0


def without_limits(
    response: GaussianResponse, point: Point, residual: Moments, polar: Moments
) -> np.ndarray:
    """At each node, from the moments of the residuals and of their `polarised` form."""
    size = response.factor.residual.size
    sums = iter((polar.sd**2).reshape(len(point), polar.sd.shape[1] // size, size).sum(axis=2).T)
    trace = np.zeros(len(point))
    for weight, matrix in response.factor.structures:
        if is_diagonal(matrix):
            trace += weight(point) * (residual.sd**2 @ matrix.diagonal())
        else:
            trace += weight(point) * _unit(matrix.data) * (next(sums) - next(sums)) / 4
    # Given the rest, each missing entry adds one to the trace, and it is to be integrated out.
    missing = response.value.size - response.exact.size
    return exact_log_density(response, point, residual.mean) - (trace - missing) / 2


def mean_parameters(response: GaussianResponse) -> Affine:
    """The latent values in the response's mean."""
    blocks = [b for b in response.factor.residual.blocks if b not in response.value.blocks]
    return concatenate([Affine.identity(block, (block.size,)) for block in blocks])


def with_limits(
    response: GaussianResponse, theta: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> float:
    """At one node, from the moments of `mean_parameters`.

    A step of one sd each way along each principal axis gives a quadratic's trace exactly.
    """
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    steps = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
    points = np.vstack([mean, mean + steps, mean - steps])
    point = Point(np.tile(theta, (len(points), 1)))
    blocks = mean_parameters(response).blocks
    ends = np.cumsum([block.size for block in blocks])
    known = dict(zip(blocks, np.split(points, ends, axis=1), strict=False))
    # The inexact entries are integrated out, so any value will do for them.
    residuals = response.factor.residual.value(
        point, lambda block: known.get(block, np.zeros((len(points), block.size)))
    )
    centre, *others = exact_log_density(response, point, residuals)
    return centre + (np.array(others) - centre).sum() / 2
