"""The log-likelihood of a field whose innovations are sites, at given latent values."""

from typing import cast

import numpy as np

from pymc_slm.inference.lgm import Latent, Point, UnequalResponse
from pymc_slm.numerics.likelihoods import Interval, Normal, StudentT
from pymc_slm.numerics.likelihoods.neighbours import (
    NormalConditionals,
    SlopePattern,
    StudentConditionals,
)

_NUMBERS_AT_ONCE = 100_000


def unequal_densities(
    group: UnequalResponse, point: Point, residuals: np.ndarray, latent: Latent, with_cdf: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `Densities`. The joint term is NaN if exact entries are linked to inexact ones."""
    terms = group.jacobian().terms
    J, size = SlopePattern(list(terms.values())), group.value.size
    factors = np.column_stack([point.product(monomial) for monomial, _ in terms])
    likelihood = cast(Normal, group.innovations.likelihood(point))
    scales = [likelihood.sigma, *([likelihood.nu] if isinstance(likelihood, StudentT) else [])]
    kind = StudentConditionals if len(scales) > 1 else NormalConditionals
    lower, upper = np.full(residuals.shape, -np.inf), np.zeros(residuals.shape)
    if group.limits is not None:
        limits = cast(Interval, group.limits.likelihood(point))
        x = group.limits.eta.value(point, latent)
        lower[:, group.limited], upper[:, group.limited] = limits.y - x, limits.upper - x
    pointwise, cdf = np.empty((2, *residuals.shape))
    step = 1 + _NUMBERS_AT_ONCE // len(J.rows)
    for some in (slice(start, start + step) for start in range(0, len(point), step)):
        own = (np.atleast_2d(each)[some] for each in scales)
        given = kind(J, J.entries(list(factors[some].T)), residuals[some], *own)
        pointwise[some] = given.log_density()
        if group.limits is not None:
            masses = given.log_mass(lower[some], upper[some])
            pointwise[some, group.limited] = masses[:, group.limited]
        if with_cdf:
            cdf[some] = np.exp(given.log_mass(np.array(-np.inf), upper[some]))
    order = np.concatenate([group.exact, group.limited])
    if group.exact.size == size:
        joint = likelihood.log_density(residuals).sum(axis=1) + group.log_jacobian(point)
    elif len(J.rows) == size or not group.exact.size:
        joint = pointwise[:, order].sum(axis=1)
    else:
        joint = np.full(len(point), np.nan)
    return pointwise[:, order], cdf[:, order if with_cdf else order[:0]], joint
