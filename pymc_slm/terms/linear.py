"""The regression X beta + WX gamma."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_slm.common import Tensor
from pymc_slm.priors.given import Prior
from pymc_slm.terms.base import Building, Term
from pymc_slm.terms.basis import Basis, Columns, constant_block, sort_priors, standardise
from pymc_slm.terms.coefficients import add_coefficients
from pymc_slm.terms.rows import Rows

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Linear(Term):
    X: np.ndarray
    names: tuple[str, ...]  # of X's columns
    factors: tuple[str, ...]  # the formula term of each column, "Intercept" included
    lagged: tuple[int, ...]  # the columns that are lagged, with -1 for a column of ones
    WX: np.ndarray
    # For each column of [X, WX]: its prior, and the sets of columns that are mixed into it when a
    # covariate is shifted or rescaled.
    priors: tuple[Prior | None, ...] = ()
    mixtures: tuple[tuple[frozenset[int], ...], ...] = ()
    controls: tuple[str, ...] = ()  # the columns that stand for area effects, and have no impacts
    apart: tuple[int, ...] = ()  # the columns whose coefficients multiply a latent covariate
    is_lag_unasked: bool = False  # whether the intercept is lagged by default

    text, is_dense = "the regression", True

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        names: tuple[str, ...],
        factors: tuple[str, ...],
        lagged: tuple[int, ...],
        rows: Rows,
    ) -> Self:
        if lagged:
            rows.check_can_lag()
        return cls(X, names, factors, lagged, _lags(X, lagged, rows))

    @property
    def lag_names(self) -> tuple[str, ...]:
        return tuple(INTERCEPT if j < 0 else self.names[j] for j in self.lagged)

    @property
    def lag_factors(self) -> tuple[str, ...]:
        return tuple(INTERCEPT if j < 0 else self.factors[j] for j in self.lagged)

    @property
    def unlagged(self) -> np.ndarray:
        """The columns that WX is the lag of."""
        return _chosen(self.X, self.lagged)

    @property
    def coefficients(self) -> list[str]:
        """Each column's row in a summary."""
        return [f"beta[{n}]" for n in self.names] + [f"gamma[{n}]" for n in self.lag_names]

    @cached_property
    def level(self) -> np.ndarray:
        """Weights w with [X, WX] @ w = 1, from an intercept or full dummies; else zeros."""
        return np.append(constant_block(self.X, self.factors), np.zeros(len(self.lagged)))

    @cached_property
    def lag_level(self) -> np.ndarray:
        """Likewise, those that give the row sums of W."""
        return np.append(np.zeros(len(self.names)), constant_block(self.unlagged, self.lag_factors))

    @property
    def variables(self) -> tuple[str, ...]:
        return ("beta",) * bool(self.names) + ("gamma",) * bool(self.lagged)

    @property
    def projector(self) -> np.ndarray:
        return np.hstack([self.X, self.WX])

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {"term": self.names, "lag_term": self.lag_names}

    def with_columns(self, X: np.ndarray, rows: Rows) -> np.ndarray:
        """[X, WX] for other values of X."""
        return np.hstack([X, _lags(X, self.lagged, rows)])

    def basis(self, building: Building, priors: Sequence[Prior | None] | None = None) -> Basis:
        """The standardised columns under its own priors, or under these."""
        family, has_lag = building.family, "rho" in building.values
        sums = building.rows.lag_of_one if has_lag or self.lagged else np.zeros(1)
        origins = np.append(np.zeros(len(self.names)), self.unlagged.mean(axis=0))
        values = building.within(self.projector)
        if family.has_cutpoints:  # they hold the level, and `formula.cutpoints` puts it back
            values, sums = values - values.mean(axis=0), sums - sums.mean()
        columns = Columns(values, self.level, self.lag_level, origins, sums, self.mixtures)
        centre, unit = family.centre_and_unit(building.response)
        absorbed = 0.0
        if building.absorption is not None:  # the coefficients explain only what the effects leave
            left = building.within(building.response.filled[:, None])[: building.rows.n_present]
            centre, absorbed, unit = 0.0, centre, float(left.std())
        centre *= not family.has_cutpoints
        chosen = sort_priors(self.priors if priors is None else priors)
        basis = standardise(columns, chosen, centre, unit, family.widths, has_lag, absorbed)
        if self.is_lag_unasked and not family.is_linear and chosen.default[j := len(self.names)]:
            # It may be the dummy of one island, whose category or zero count sets it no limit.
            width = family.widths.field if family.bounded else family.widths.slope
            basis.sd[j] *= width / family.widths.slope * sums.std() / np.ptp(sums)
        return basis

    def add(self, mean: Tensor, building: Building) -> Tensor:
        if not self.variables:
            return mean
        rho = building.values.get("rho")
        own = add_coefficients(self.basis(building), len(self.names), rho, self.apart)
        return own if isinstance(mean, np.ndarray) and not mean.any() else mean + own

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> np.ndarray:
        X = self.X.copy()
        X[places] = fitted.X
        columns = self.with_columns(X, rows)
        if not rows.are_areas:
            columns[places] = fitted.projector
        return columns


def _chosen(X: np.ndarray, lagged: tuple[int, ...]) -> np.ndarray:
    own = [j for j in lagged if j >= 0]
    return np.hstack([np.ones((len(X), len(lagged) - len(own))), X[:, own]])


def _lags(X: np.ndarray, lagged: tuple[int, ...], rows: Rows) -> np.ndarray:
    return rows.lag(_chosen(X, lagged)) if lagged else np.empty((len(X), 0))
