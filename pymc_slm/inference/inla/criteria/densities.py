"""The log-likelihood at given values of the hyperparameters and of the latent vector."""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from pymc_slm.inference.inla.criteria.innovations import unequal_densities
from pymc_slm.inference.lgm import (
    Affine,
    Followed,
    GaussianResponse,
    Latent,
    LatentModel,
    Point,
    Sites,
    UnequalResponse,
)
from pymc_slm.numerics.likelihoods.base import LOG_2PI
from pymc_slm.numerics.likelihoods.interval import Interval, log_normal_mass

# Up to this many unknown entries, a dense factorisation is quicker than a sparse one.
_MOST_DENSE = 300

type Group = Sites | GaussianResponse | UnequalResponse


class Densities(NamedTuple):
    """For each row of a `Point`: each observation's terms given the others, and the joint one."""

    pointwise: np.ndarray
    cdf: np.ndarray
    joint: np.ndarray


def groups_of(model: LatentModel) -> list[Group]:
    """The observed variables. Limits belong to their response."""
    own = [s for s in model.sites if not (s.is_innovation or any(s is one for one in model.limits))]
    return [*model.responses, *model.unequal, *own]


def carrier_of(group: Group) -> Affine:
    """The linear predictors or the residuals, through which the latent vector acts."""
    if isinstance(group, UnequalResponse):
        return group.innovations.eta
    return group.eta if isinstance(group, Sites) else group.factor.residual


def densities(
    group: Group,
    point: Point,
    values: np.ndarray,
    latent: Latent,
    with_cdf: bool = False,
    with_joint: bool = True,
) -> Densities:
    """`values` are those of the group's carrier.

    The joint density of a field with gaps takes a factorisation at each point. Without
    `with_joint`, the sum of the terms stands in.
    """
    if isinstance(group, UnequalResponse):
        return Densities(*unequal_densities(group, point, values, latent, with_cdf))
    if isinstance(group, Followed):
        terms = group.summed(group.pieces.log_density(values))
        return Densities(terms, group.cdf(values) if with_cdf else terms[:, :0], terms.sum(axis=1))
    if isinstance(group, Sites):
        likelihood = group.likelihood(point)
        terms = likelihood.log_density(values)
        cdf = likelihood.cdf(values) if with_cdf else values[:, :0]
        return Densities(terms, cdf, terms.sum(axis=1))

    precision, scores = group.precisions.value(point), group.scores(point, values)
    z = scores / np.sqrt(precision)
    terms = ((np.log(precision) - z**2 - LOG_2PI) / 2)[:, group.exact]
    upper = z[:, group.exact]
    is_sum = not with_joint or is_independent(group)
    joint = terms.sum(axis=1) if is_sum else exact_log_density(group, point, values)
    if group.limits is not None:
        limits = cast(Interval, group.limits.likelihood(point))
        x, root = group.limits.eta.value(point, latent), np.sqrt(precision[:, group.limited])
        low, high = (z[:, group.limited] + (limit - x) * root for limit in (limits.y, limits.upper))
        masses = log_normal_mass(low, high)
        terms, upper = np.hstack([terms, masses]), np.hstack([upper, high])
        # The joint probability of the limits has no closed form, so their conditionals stand in.
        joint = joint + masses.sum(axis=1)
    return Densities(terms, ndtr(upper) if with_cdf else upper[:, :0], joint)


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())


def is_independent(response: GaussianResponse) -> bool:
    parts = [*response.jacobian().terms.values(), *(s for _, s in response.factor.structures)]
    return all(is_diagonal(sparse.csr_array(matrix)) for matrix in parts)


def log_mean_exp(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Down the first axis. SciPy's `logsumexp` takes several times as long."""
    top = values.max(axis=0)
    return top + np.log(weights @ np.exp(values - top))


def exact_log_density(
    response: GaussianResponse, point: Point, residuals: np.ndarray
) -> np.ndarray:
    """The joint log density of the exactly known entries, with the others integrated out."""
    if not response.exact.size:
        return np.zeros(len(point))
    total = response.factor.log_normaliser(point) - response.factor.energy(point, residuals)
    others = np.setdiff1d(np.arange(response.value.size), response.exact)
    if not others.size:
        return total
    from scipy.sparse.linalg import splu

    scores = response.scores(point, residuals)[:, others]
    terms = response.precision_among(others)
    scales = np.array([point.product(key) for key, _ in terms]).T
    stacked = np.array([matrix.toarray() for _, matrix in terms if len(others) <= _MOST_DENSE])
    distinct, member = np.unique(scales, axis=0, return_inverse=True)
    for number, own in enumerate(distinct):
        rows = member == number
        if stacked.size:
            block = np.tensordot(own, stacked, 1)
            logdet, solved = np.linalg.slogdet(block)[1], np.linalg.solve(block, scores[rows].T)
        else:
            pairs = zip(own, terms, strict=True)
            factor = splu(sparse.csc_array(sum(scale * matrix for scale, (_, matrix) in pairs)))
            logdet, solved = np.log(np.abs(factor.U.diagonal())).sum(), factor.solve(scores[rows].T)
        total[rows] += ((scores[rows] * solved.T).sum(axis=1) - logdet + len(others) * LOG_2PI) / 2
    return total
