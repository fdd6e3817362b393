"""The coefficients of the regression, as variables of a model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Tensor, Value
from pymc_slm.linalg.dummies import Shifted
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.terms.basis import Basis, Priors


def add_coefficients(
    basis: Basis, unlagged: int, rho: Value | None, apart: tuple[int, ...], lent: dict[int, Tensor]
) -> Tensor:
    """Add `beta`, for the first `unlagged` columns, and `gamma`. Return X beta + WX gamma.

    Columns that are `apart` get variables of their own, which INLA can make hyperparameters.
    Those that the basis fixes at zero may be `lent` another response's coefficients.
    """
    priors, Z, T, start, drift = basis[:5]
    if not isinstance(rho, pt.TensorVariable):
        start, drift = start + (rho or 0.0) * drift, 0 * drift

    blocks = _independent_blocks(priors, basis, np.isin(np.arange(len(T)), apart))
    if lent:
        blocks.append((pt.stack([*lent.values()]), np.array([*lent])))
    if basis.tied.any():
        blocks.append(_tied_block(priors, basis, blocks, T @ start, T @ drift, rho))
    for variable, columns in blocks:
        variable.tag.columns = columns
    order = np.concatenate([np.zeros(0, dtype=int), *(columns for _, columns in blocks)])
    parts = [variable for variable, _ in blocks]
    if len(rest := np.setdiff1d(np.arange(len(start)), order)):
        order, parts = np.append(order, rest), [*parts, pt.constant(np.zeros(len(rest)))]
    b = _joined(parts)
    if start.any():
        b = b + start[order]
    if drift.any():
        b = b + rho * drift[order]

    shifted = Z if isinstance(Z, Shifted) else Shifted.found_in(Z)
    for name, dim, rows in (("beta", "term", T[:unlagged]), ("gamma", "lag_term", T[unlagged:])):
        if len(rows):
            own = sparse_dot(sparse.csr_array(rows)[:, order], b) if shifted else None
            pm.Deterministic(name, pt.dot(rows[:, order], b) if own is None else own, dims=dim)
    if apart:
        own = {
            j: variable[k]
            for variable, columns in blocks
            for k, j in enumerate(columns)
            if j in apart
        }
        found = {j: T[j, j] * (own.get(j, 0.0) + start[j]) for j in apart}
        pm.modelcontext(None)["beta"].tag.apart = found
    if shifted is None:
        return pt.dot(np.ascontiguousarray(np.asarray(Z)[:, order]), b)
    return sparse_dot(shifted.rest[:, order].tocsr(), b) + pt.dot(shifted.usual[order], b)


def apart_coefficient(model: pm.Model, column: int) -> Value:
    """The coefficient of a column of [X, WX], as a function of its own variable alone."""
    return model["beta"].tag.apart[column]


def normal_columns(model: pm.Model) -> np.ndarray:
    """The columns of [X, WX] that the variable "coefficients_raw" stands for."""
    return model["coefficients_raw"].tag.columns


def _joined(parts: list) -> Tensor:
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def _independent_blocks(
    priors: Priors, basis: Basis, apart: np.ndarray
) -> list[tuple[Tensor, np.ndarray]]:
    blocks = []
    for prefix, among in (("", ~apart), ("me_", apart)):
        if len(normal := np.flatnonzero((priors.default | priors.normal) & ~basis.tied & among)):
            name = f"{prefix}coefficients_raw"
            blocks.append((pm.Normal(name, basis.mean[normal], basis.sd[normal]), normal))
        if len(flat := np.flatnonzero(priors.flat & among)):
            blocks.append((pm.Flat(f"{prefix}flat_raw", shape=len(flat)), flat))
    for number, (prior, columns) in enumerate(priors.others):
        name = f"{prior.key.partition('[')[0]}_{number}_raw"
        dist = prior.fresh((len(columns),))
        blocks.append((pm.modelcontext(None).register_rv(dist, name), columns))
    return blocks


def _tied_block(
    priors: Priors, basis: Basis, blocks: list, start: np.ndarray, drift: np.ndarray, rho: Tensor
) -> tuple[Tensor, np.ndarray]:
    """The level at the covariates' means, with the prior that the user's on the intercept implies.

    The data tie the intercept itself so closely to the slopes and rho that NUTS would crawl.
    """
    tied = np.flatnonzero(basis.tied)
    scale = np.diag(basis.T)[tied]
    mean = (priors.mean - start)[tied] / scale
    if blocks:
        others = np.concatenate([columns for _, columns in blocks])
        slopes = basis.T[np.ix_(tied, others)] / scale[:, None]
        mean = mean - pt.dot(slopes, _joined([variable for variable, _ in blocks]))
    if drift[tied].any():
        mean = mean - rho * (drift[tied] / scale)
    sd = priors.sd[tied] / np.abs(scale)
    return pm.Normal("level_raw", mean, sd, shape=len(tied)), tied
