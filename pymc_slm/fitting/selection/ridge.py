"""A Gaussian design and its coefficients' priors, as a ridge regression with unit penalties."""

from typing import NamedTuple

import numpy as np

from pymc_slm.fitting.likelihood.regression import compress, obstacle, regression_of
from pymc_slm.fitting.selection.candidates import Candidates
from pymc_slm.formula.coefficients import sort_priors, standardise


class Ridge(NamedTuple):
    """With [Z, y, z] = plain - lam * lagged, the errors are y - rho z - Z u, and u is N(0, I).

    A column's prior does not depend on which others are there, so a sub-model is some of Z.
    """

    plain: np.ndarray
    lagged: np.ndarray
    penalty: np.ndarray  # for each column of Z: 1, or 0 under a flat prior
    edges: np.ndarray  # where each group of columns starts: the kept ones, then each optional term
    n: int
    log_constant: float


def as_ridge(candidates: Candidates) -> Ridge | None:
    """None for a model that is not such a regression."""
    design, priors = candidates.design, sort_priors(candidates.priors)
    if obstacle(design) or priors.others:
        return None
    regression = regression_of(design)
    basis = standardise(design, priors, has_lag="rho" in regression.matrices)
    Z, rows = basis.Z, ~np.isnan(design.y)
    mean, sd, drift = basis.start + basis.mean * priors.normal, basis.sd.copy(), basis.drift.copy()
    if (tied := basis.tied).any():
        # The prior is on the intercept itself, so undo the centring of the other columns.
        scale = np.diag(basis.T)[tied]
        Z = Z - Z[:, tied] @ (basis.T[tied] * ~tied / scale[:, None])
        mean[tied], sd[tied], drift[tied] = (
            priors.mean[tied] / scale,
            priors.sd[tied] / abs(scale),
            0,
        )
    sd[priors.flat] = 1.0

    number = {term: g + 1 for g, term in enumerate(candidates.optional)}
    group = np.array([number.get(term, 0) for term in candidates.factors])
    free = np.flatnonzero(priors.default | priors.normal | priors.flat)
    free = free[np.argsort(group[free], kind="stable")]
    if group[mean != 0].any():
        return None  # a term whose prior is not centred on zero moves the response as it enters
    y = regression.y - Z[rows] @ mean
    z = regression.lag("rho", regression.y) + Z[rows] @ drift
    plain, lagged = compress(regression, np.column_stack([(Z * sd)[rows][:, free], y, z]))
    n = len(y)
    constant = (np.log(regression.weights).sum() - (n - priors.flat.sum()) * np.log(2 * np.pi)) / 2
    edges = np.searchsorted(group[free], np.arange(candidates.size + 2))
    return Ridge(plain, lagged, 1.0 - priors.flat[free], edges, n, float(constant))
