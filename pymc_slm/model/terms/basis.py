"""The regression on centred and scaled columns, on which default priors are independent.

The coefficients that users see are c = T @ b, so Z = [X, WX] @ T. A prior on b follows the units
and origins of the data. A user's prior is on c.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_slm.common import Tensor, Value
from pymc_slm.linalg.dummies import Matrix, Shifted
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.families.base import Widths
from pymc_slm.model.priors.given import Prior


class EffectLags(NamedTuple):
    """Under fixed effects, the lags of the intercepts, which take up any change of origin."""

    own: np.ndarray  # masks of their columns, and of the other lags
    others: np.ndarray
    response: np.ndarray  # what the effects leave of W y


class Columns(NamedTuple):
    values: np.ndarray | Shifted  # [X, WX]
    level: np.ndarray  # values @ level is a column of ones, unless `level` is zero
    lag_level: np.ndarray  # likewise for `row_sums`
    lag_origins: np.ndarray  # the mean of what each lagged column is the lag of
    row_sums: np.ndarray  # of W
    mixtures: Sequence[Sequence[frozenset[int]]]  # see `Linear`
    effect_lags: EffectLags | None = None


class Priors(NamedTuple):
    """The priors of all columns, by type."""

    default: np.ndarray  # masks
    flat: np.ndarray
    normal: np.ndarray
    mean: np.ndarray  # of a normal prior, or the value of a fixed coefficient
    sd: np.ndarray
    others: list[tuple[Prior, np.ndarray]]  # with their columns


class Basis(NamedTuple):
    priors: Priors
    Z: np.ndarray | Shifted
    T: np.ndarray
    start: np.ndarray  # b = u + start + rho * drift, where u holds the model's variables
    drift: np.ndarray
    mean: np.ndarray  # of u, where it is normal
    sd: np.ndarray
    tied: np.ndarray  # columns whose u is normal only given the others


def constant_block(X: Matrix, factors: tuple[str, ...]) -> np.ndarray:
    """Weights w with X @ w = 1, from an intercept or a full set of dummies; else zeros."""
    for factor in dict.fromkeys(factors):
        block = np.array(factors) == factor
        total = X[:, block].sum(axis=1)
        if total[0] != 0 and np.ptp(total) <= 1e-13 * abs(total[0]):
            return block / total[0]
    return np.zeros(len(factors))


def sort_priors(chosen: Sequence[Prior | None]) -> Priors:
    default = np.array([prior is None for prior in chosen], dtype=bool)
    flat, normal = np.zeros((2, len(chosen)), dtype=bool)
    mean, sd = np.zeros((2, len(chosen)))
    others = []
    for prior in {prior.key: prior for prior in chosen if prior is not None}.values():
        columns = np.flatnonzero([other is prior for other in chosen])
        if prior.is_fixed:
            mean[columns] = prior.value
        elif prior.is_flat:
            flat[columns] = True
        elif (moments := _normal_moments(prior, columns)) is not None:
            normal[columns], (mean[columns], sd[columns]) = True, moments
        else:
            others.append((prior, columns))
    return Priors(default, flat, normal, mean, sd, others)


def _normal_moments(prior: Prior, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    dist: Tensor = prior.value
    node = dist.owner
    if not isinstance(node.op, NormalRV):
        return None
    values: list[Value] = [fixed_value(parameter) for parameter in node.op.dist_params(node)]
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


def standardise(
    columns: Columns,
    priors: Priors,
    centre: float,
    unit: float,
    widths: Widths,
    has_lag: bool,
    absorbed: float = 0.0,
) -> Basis:
    """`centre` and `unit` are the response's, on the scale of the linear predictor.

    Where fixed effects hold its level, that is `absorbed` and the centre is zero.
    """
    level, lag_level, sums = columns.level, columns.lag_level, columns.row_sums
    Z = cast(np.ndarray, columns.values)
    k, means = Z.shape[1], Z.mean(axis=0)
    T, start, drift = np.eye(k), np.zeros(k), np.zeros(k)
    in_level, in_lag_level = level != 0, lag_level != 0
    # Other columns can be centred only if the prior of these lets them absorb the difference.
    movable = priors.default | priors.flat
    loose = priors.normal & (priors.sd >= unit * np.abs(level))
    if (lags := columns.effect_lags) is not None and movable[lags.own].all():
        found = np.linalg.lstsq(Z[:, lags.own], np.column_stack([Z[:, lags.others], lags.response]))
        Z[:, lags.others] -= Z[:, lags.own] @ found[0][:, :-1]
        T[np.ix_(lags.own, lags.others)] -= found[0][:, :-1]
        drift[lags.own] -= found[0][:, -1]
    elif in_lag_level.any() and movable[in_lag_level].all():
        origin = columns.lag_origins * ~in_lag_level
        Z -= np.outer(Z @ lag_level, origin)
        T -= np.outer(lag_level, origin)
        drift -= (centre + absorbed) * lag_level
    centred = in_level.any() and (movable | loose)[in_level].all()
    if centred:
        origin = Z.mean(axis=0) * ~in_level
        Z -= origin
        T -= np.outer(level, origin)
        start += centre * level
        drift -= centre * sums.mean() * level
    below = lower_orders(columns.mixtures, movable | (in_level & centred))
    below |= np.outer(in_level & centred, below.any(axis=0))
    if below.any():
        _separate(Z, T, below, priors)

    # With no intercept the coefficients must reach the response's level too.
    reach = np.hypot(centre, unit)
    size = Z.std(axis=0) if in_level.any() else np.hypot(Z.mean(axis=0), Z.std(axis=0))
    scale = (unit if in_level.any() else reach) / np.where(size > 0, size, 1.0)
    scale = np.where(in_level, (unit if centred else reach) * np.abs(level), scale)
    default_sd = scale * np.where(in_level, widths.level, widths.slope)
    if not movable[in_level].all():
        # Samplers start at u of about 1, which must not move the level by mean(x) / sd(x) units.
        scale = scale / np.hypot(1, scale * (means @ (T * ~in_level[:, None])) / unit)
    scale = np.where(priors.default | priors.normal, scale, 1.0)

    fixed = ~(movable | priors.normal) & (priors.mean != 0)
    start = np.where(fixed, priors.mean, start)
    return Basis(
        priors,
        Z=Z * scale,
        T=T * scale,
        start=start / scale,
        drift=drift * has_lag / scale,
        mean=priors.mean / scale,
        sd=np.where(priors.default, default_sd, priors.sd) / scale,
        tied=in_level & loose & centred,
    )


def lower_orders(mixtures: Sequence[Sequence[frozenset[int]]], absorbing: np.ndarray) -> np.ndarray:
    """Entry (i, j) says whether shifting or rescaling covariates can mix column i into column j.

    So x is below x**2 and x:z. A mixture counts only if all its columns are `absorbing`: otherwise
    the change is another model.
    """
    below = np.zeros((len(absorbing),) * 2, dtype=bool)
    for j, sets in enumerate(mixtures):
        for members in map(list, sets):
            below[members, j] |= absorbing[members].all()
    while below.any() and ((further := below | (below @ below)) != below).any():
        below = further
    return below


def _separate(Z: np.ndarray, T: np.ndarray, below: np.ndarray, priors: Priors) -> None:
    """Leave in each column only what those below it cannot explain, which no origin changes."""
    peers = below & below.T  # as sin(x) and cos(x), of which neither is the lower
    strictly = below & ~peers
    for j in np.argsort(strictly.sum(axis=0), kind="stable"):
        # Under default priors, peers get any orthogonal basis: the prior is the same in all.
        earlier = peers[:, j] & (np.arange(len(T)) < j) & priors.default[peers[:, j]].all()
        if (lower := np.flatnonzero(strictly[:, j] | earlier)).size:
            lengths = np.linalg.norm(Z[:, lower], axis=0)
            weights = np.linalg.lstsq(Z[:, lower] / lengths, Z[:, j])[0] / lengths
            Z[:, j] -= Z[:, lower] @ weights
            T[:, j] -= T[:, lower] @ weights
