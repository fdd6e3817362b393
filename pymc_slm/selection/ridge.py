"""A Gaussian design and its coefficients' priors, as a ridge regression with unit penalties."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_slm.classical.equation import compress, equation_of, obstacle
from pymc_slm.model.building.graph import building_of
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.terms.basis import Basis, lower_orders, sort_priors
from pymc_slm.selection.candidates import Candidates

# A term with more optional terms below it than this would have too many versions.
_MOST_BELOW = 5


class Version(NamedTuple):
    """A term's columns in the models that have the terms `present`, and lack those `absent`.

    The default prior of I(x**2) depends on whether x is there. Most terms have one version.
    """

    columns: np.ndarray
    present: list[int]  # among the optional terms, itself included if it is one
    absent: list[int]


class Ridge(NamedTuple):
    """With [Z, y, z] = plain - lam * lagged, the errors are y - rho z - Z u, and u is N(0, I).

    A sub-model is some of Z: some of the `versions`, the first of which all have.
    """

    plain: np.ndarray
    lagged: np.ndarray
    penalty: np.ndarray  # for each column of Z: 1, or 0 under a flat prior
    edges: np.ndarray  # where the columns of each version start
    versions: list[Version]
    n: int
    log_constant: float

    def groups_of(self, models: np.ndarray) -> np.ndarray:
        """Which versions each model has."""
        has = [
            models[:, v.present].all(axis=1) & ~models[:, v.absent].any(axis=1)
            for v in self.versions
        ]
        return np.ascontiguousarray(np.column_stack(has), dtype=np.int32)


def as_ridge(candidates: Candidates) -> Ridge | None:
    """None for a model that is not such a regression."""
    design, priors = candidates.design, sort_priors(candidates.priors)
    free = priors.default | priors.normal | priors.flat
    if obstacle(design) or design.corrects_dummies:
        return None
    if priors.others or (versions := _versions(candidates, free)) is None:
        return None
    equation, rows = equation_of(design), design.response.known
    building = building_of(design, dict.fromkeys(equation.matrices, 0.0))

    @cache
    def without(absent: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        gone, zero = [candidates.optional[i] for i in absent], Prior("", 0.0)
        pairs = zip(candidates.factors, candidates.priors, strict=True)
        return _untied(design.linear.basis(building, [zero if t in gone else p for t, p in pairs]))

    Z, mean, sd, drift = without(())
    varying = np.concatenate([version.columns for version in versions])
    if mean[varying].any() or mean[np.isin(candidates.factors, candidates.optional)].any():
        return None  # a term whose prior is not centred on zero moves the response as it enters
    groups = [Version(np.setdiff1d(np.flatnonzero(free), varying), [], []), *versions]
    blocks = []
    for columns, _, absent in groups:
        own, _, own_sd, _ = without(tuple(absent))
        blocks.append(own[np.ix_(rows, columns)] * own_sd[columns])
    y = equation.y - Z[rows] @ mean
    z = equation.lag("rho", equation.y) + Z[rows] @ drift
    plain, lagged = compress(equation, np.column_stack([*blocks, y, z]))
    n, order = len(y), np.concatenate([group.columns for group in groups])
    constant = (np.log(equation.weights).sum() - (n - priors.flat.sum()) * np.log(2 * np.pi)) / 2
    edges = np.cumsum([0, *(len(group.columns) for group in groups)])
    return Ridge(plain, lagged, 1.0 - priors.flat[order], edges, groups, n, float(constant))


def _untied(basis: Basis) -> tuple[np.ndarray, ...]:
    """Z, and the mean, sd and drift of coefficients that are independent."""
    priors, Z = basis.priors, np.asarray(basis.Z)
    mean, sd, drift = basis.start + basis.mean * priors.normal, basis.sd.copy(), basis.drift.copy()
    if (tied := basis.tied).any():
        # The prior is on the intercept itself, so undo the centring of the other columns.
        scale = np.diag(basis.T)[tied]
        Z = Z - Z[:, tied] @ (basis.T[tied] * ~tied / scale[:, None])
        mean[tied], sd[tied] = priors.mean[tied] / scale, priors.sd[tied] / abs(scale)
        drift[tied] = 0
    sd[priors.flat] = 1.0
    return Z, mean, sd, drift


def _versions(candidates: Candidates, free: np.ndarray) -> list[Version] | None:
    factors, optional = candidates.factors, candidates.optional
    below = lower_orders(candidates.design.linear.mixtures, free)
    found = []
    for term in [*optional, *candidates.kept]:
        own = [optional.index(term)] if term in optional else []
        lower = set(factors[below[:, factors == term].any(axis=1)]) - {term}
        needed = {j for i, j in candidates.needs if i in own}
        choices = [j for j, other in enumerate(optional) if other in lower and j not in needed]
        if len(choices) > _MOST_BELOW:
            return None
        if own or choices:
            columns = np.flatnonzero(free & (factors == term))
            for flags in product((True, False), repeat=len(choices)):
                there = [j for j, flag in zip(choices, flags, strict=True) if flag]
                found.append(Version(columns, own + there, [j for j in choices if j not in there]))
    return found
