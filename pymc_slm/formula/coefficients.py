"""The regression mean, as one product Z @ b on centred and scaled columns.

The coefficients that users see are c = T @ b, so Z = [X, WX] @ T. Default priors are independent on
b, which makes them follow the units and origins of the data. A user's prior is on c.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.tensor.random.basic import NormalRV

from pymc_slm.distributions.graphs import fixed_value
from pymc_slm.formula.areas import row_sums
from pymc_slm.formula.checks import constant_block
from pymc_slm.formula.design import Design
from pymc_slm.formula.families import FAMILIES, centre_and_unit
from pymc_slm.formula.user_priors import Prior, fresh_copy


class _Priors(NamedTuple):
    """The priors of all columns, by type."""

    default: np.ndarray  # masks
    flat: np.ndarray
    normal: np.ndarray
    mean: np.ndarray  # of a normal prior, or the value of a fixed coefficient
    sd: np.ndarray
    others: list[tuple[Prior, np.ndarray]]  # with their columns


class _Basis(NamedTuple):
    Z: np.ndarray
    T: np.ndarray
    start: np.ndarray  # b = u + start + rho * drift, where u holds the model's variables
    drift: np.ndarray
    mean: np.ndarray  # of u, where it is normal
    sd: np.ndarray
    tied: np.ndarray  # columns whose u is normal only given the others


def regression_mean(
    design: Design, chosen: list[Prior | None], rho: Any, offset: np.ndarray | None
) -> Any:
    """Add `beta` and `gamma` to the model in context, and return X @ beta + WX @ gamma.

    `rho` is None without a lag. With `offset`, the result has (I - rho W) @ offset added.
    """
    priors = sort_priors(chosen)
    basis = standardise(design, priors, has_lag=rho is not None)
    Z, T, start, drift = basis[:4]
    if offset is not None:
        extra = [offset] if rho is None else [offset, design.W.sparse @ offset]
        Z = np.column_stack([Z, *extra])
        T = np.pad(T, ((0, 0), (0, len(extra))))
        start, drift = (
            np.append(start, [1, 0][: len(extra)]),
            np.append(drift, [0, -1][: len(extra)]),
        )
    if len(start) == 0:
        return pt.constant(np.zeros(len(design.y)))
    if not isinstance(rho, pt.TensorVariable):
        start, drift = start + (rho or 0.0) * drift, 0 * drift

    blocks = _independent_blocks(priors, basis)
    if basis.tied.any():
        blocks.append(_tied_block(priors, basis, blocks, T @ start, T @ drift, rho))
    order = np.concatenate([np.zeros(0, dtype=int), *(columns for _, columns in blocks)])
    parts = [variable for variable, _ in blocks]
    if len(rest := np.setdiff1d(np.arange(len(start)), order)):
        order, parts = np.append(order, rest), [*parts, pt.constant(np.zeros(len(rest)))]
    b = _joined(parts)
    if start.any():
        b = b + start[order]
    if drift.any():
        b = b + rho * drift[order]

    p = len(design.terms)
    for name, dim, rows in (("beta", "term", T[:p]), ("gamma", "lag_term", T[p:])):
        if len(rows):
            pm.Deterministic(name, pt.dot(rows[:, order], b), dims=dim)
    return pt.dot(np.ascontiguousarray(Z[:, order]), b)


def _joined(parts: list) -> Any:
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def _independent_blocks(priors: _Priors, basis: _Basis) -> list[tuple[Any, np.ndarray]]:
    blocks = []
    if len(normal := np.flatnonzero((priors.default | priors.normal) & ~basis.tied)):
        blocks.append((pm.Normal("coefficients_raw", basis.mean[normal], basis.sd[normal]), normal))
    if len(flat := np.flatnonzero(priors.flat)):
        blocks.append((pm.Flat("flat_raw", shape=len(flat)), flat))
    for number, (prior, columns) in enumerate(priors.others):
        name = f"{prior.key.partition('[')[0]}_{number}_raw"
        dist = fresh_copy(prior, (len(columns),))
        blocks.append((pm.modelcontext(None).register_rv(dist, name), columns))
    return blocks


def _tied_block(
    priors: _Priors, basis: _Basis, blocks: list, start: np.ndarray, drift: np.ndarray, rho: Any
) -> tuple[Any, np.ndarray]:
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


def sort_priors(chosen: list[Prior | None]) -> _Priors:
    default = np.array([prior is None for prior in chosen], dtype=bool)
    flat, normal = np.zeros((2, len(chosen)), dtype=bool)
    mean, sd = np.zeros((2, len(chosen)))
    others = []
    for prior in {prior.key: prior for prior in chosen if prior is not None}.values():
        columns = np.flatnonzero([other is prior for other in chosen])
        if isinstance(prior.value, float):
            mean[columns] = prior.value
        elif isinstance(prior.value.owner.op, FlatRV):
            flat[columns] = True
        elif (moments := _normal_moments(prior, columns)) is not None:
            normal[columns], (mean[columns], sd[columns]) = True, moments
        else:
            others.append((prior, columns))
    return _Priors(default, flat, normal, mean, sd, others)


def _normal_moments(prior: Prior, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    node = prior.value.owner
    if not isinstance(node.op, NormalRV):
        return None
    values: list[Any] = [fixed_value(parameter) for parameter in node.op.dist_params(node)]
    if any(value is None for value in values):
        return None
    mean, sd = (np.ravel(value).astype(float) for value in np.broadcast_arrays(*values))
    if not (np.isfinite(mean).all() and np.isfinite(sd).all() and (sd > 0).all()):
        raise ValueError(
            f"priors[{prior.key!r}] needs a finite mean and a positive, finite sd. For no limit "
            "use pm.Flat.dist(), and to fix a coefficient give a number."
        )
    if len(mean) in (1, len(columns)):
        return mean, sd
    if len(mean) != len(prior.columns):
        raise ValueError(
            f"priors[{prior.key!r}] has {len(mean)} values, but applies to "
            f"{len(prior.columns)} coefficients."
        )
    used = np.isin(prior.columns, columns)  # the others have a more specific entry
    return mean[used], sd[used]


def standardise(design: Design, priors: _Priors, has_lag: bool) -> _Basis:
    Z = np.hstack([design.X, design.WX])
    p, k = design.X.shape[1], Z.shape[1]
    T, start, drift = np.eye(k), np.zeros(k), np.zeros(k)
    centre, unit = centre_and_unit(design)
    is_real = FAMILIES[design.family].response == "real"
    sums = row_sums(design.W)[design.area] if has_lag or k > p else np.zeros(1)

    # Z @ level is a column of ones, and Z @ lag_level holds the row sums of W.
    level = np.append(constant_block(design.X, design.factors), np.zeros(k - p))
    lag_level = np.append(np.zeros(p), constant_block(design.X_unlagged, design.lag_factors))
    in_level, in_lag_level = level != 0, lag_level != 0
    # Other columns can be centred only if the prior of these lets them absorb the difference.
    movable = priors.default | priors.flat
    loose = priors.normal & (priors.sd >= unit * np.abs(level))
    if in_lag_level.any() and movable[in_lag_level].all():
        origin = np.append(np.zeros(p), design.X_unlagged.mean(axis=0)) * ~in_lag_level
        Z -= np.outer(sums, origin)
        T -= np.outer(lag_level, origin)
        drift -= centre * lag_level
    centred = in_level.any() and (movable | loose)[in_level].all()
    if centred:
        origin = Z.mean(axis=0) * ~in_level
        Z -= origin
        T -= np.outer(level, origin)
        start += centre * level
        drift -= centre * sums.mean() * level

    # With no intercept the coefficients must reach the response's level too.
    reach = np.hypot(centre, unit)
    size = Z.std(axis=0) if in_level.any() else np.sqrt(np.mean(Z**2, axis=0))
    scale = (unit if in_level.any() else reach) / np.where(size > 0, size, 1.0)
    scale = np.where(in_level, (unit if centred else reach) * np.abs(level), scale)
    default_sd = scale * (10.0 if is_real else np.where(in_level, 5.0, 2.5))
    if not movable[in_level].all():
        # Samplers start at u of about 1, which must not move the level by mean(x) / sd(x) units.
        means = np.append(design.X.mean(axis=0), design.WX.mean(axis=0)) * ~in_level
        scale = scale / np.hypot(1, scale * means / unit)
    scale = np.where(priors.default | priors.normal, scale, 1.0)

    fixed = ~(movable | priors.normal) & (priors.mean != 0)
    start = np.where(fixed, priors.mean, start)
    return _Basis(
        Z=Z * scale,
        T=T * scale,
        start=start / scale,
        drift=drift * has_lag / scale,
        mean=priors.mean / scale,
        sd=np.where(priors.default, default_sd, priors.sd) / scale,
        tied=in_level & loose & centred,
    )
