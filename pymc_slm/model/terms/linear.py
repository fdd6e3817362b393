"""The regression X beta + WX gamma."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.common import Tensor
from pymc_slm.common.memory import require_memory
from pymc_slm.linalg.dummies import Matrix, Shifted
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.terms.base import Building, Term
from pymc_slm.model.terms.basis import (
    Basis,
    Columns,
    EffectLags,
    constant_block,
    sort_priors,
    standardise,
)
from pymc_slm.model.terms.coefficients import add_coefficients
from pymc_slm.model.terms.panel import PanelRows
from pymc_slm.model.terms.rows import Rows

INTERCEPT = "Intercept"
_BY_PERIOD = f"{INTERCEPT}[period]"
# Work on dense regressors holds so many copies of them.
_COPIES = 6


@dataclass(frozen=True, eq=False)
class Linear(Term):
    stored: Matrix  # X, which is sparse if it has very many dummies
    names: tuple[str, ...]  # of X's columns
    factors: tuple[str, ...]  # the formula term of each column, "Intercept" included
    # The columns that are lagged. First come -1 for a column of ones, and -2 - t for a panel's
    # dummy of period t.
    lagged: tuple[int, ...]
    WX: np.ndarray
    rows: Rows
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
        X: Matrix,
        names: tuple[str, ...],
        factors: tuple[str, ...],
        lagged: tuple[int, ...],
        rows: Rows,
    ) -> Self:
        if lagged:
            rows.check_can_lag()
        return cls(X, names, factors, lagged, _lags(X, lagged, rows), rows)

    @cached_property
    def X(self) -> np.ndarray:
        return dense_columns(self.stored)

    @property
    def lag_names(self) -> tuple[str, ...]:
        periods = self.rows.periods if isinstance(self.rows, PanelRows) else ()
        names = [*self.names, *(f"{INTERCEPT}[{period}]" for period in periods[::-1]), INTERCEPT]
        return tuple(names[j] for j in self.lagged)

    @property
    def lag_factors(self) -> tuple[str, ...]:
        factors = (*self.factors, _BY_PERIOD, INTERCEPT)
        return tuple(factors[max(j, -2)] for j in self.lagged)

    @property
    def unlagged(self) -> np.ndarray:
        """The columns that WX is the lag of."""
        return _chosen(self.stored, self.lagged, self.rows)

    @property
    def coefficients(self) -> list[str]:
        """Each column's row in a summary."""
        return [f"beta[{n}]" for n in self.names] + [f"gamma[{n}]" for n in self.lag_names]

    @cached_property
    def level(self) -> np.ndarray:
        """Weights w with [X, WX] @ w = 1, from an intercept or full dummies; else zeros."""
        return np.append(constant_block(self.stored, self.factors), np.zeros(len(self.lagged)))

    @cached_property
    def lag_level(self) -> np.ndarray:
        """Likewise, those that give the row sums of W."""
        return np.append(np.zeros(len(self.names)), constant_block(self.unlagged, self.lag_factors))

    @property
    def variables(self) -> tuple[str, ...]:
        return ("beta",) * bool(self.names) + ("gamma",) * bool(self.lagged)

    @property
    def projector(self) -> np.ndarray:
        return np.hstack([self.X, self.WX]) if self.lagged else self.X.copy()

    @property
    def compact(self) -> Matrix:
        if isinstance(self.stored, np.ndarray):
            return self.projector
        return sparse.hstack([self.stored, self.WX], format="csc")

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
        values = self._values(building)
        if family.has_cutpoints:  # they hold the level, and `formula.cutpoints` puts it back
            values, sums = values - values.mean(axis=0), sums - sums.mean()
        centre, unit = family.centre_and_unit(building.response)
        absorbed = 0.0
        if building.absorption is not None and not family.is_linear:
            centre = 0.0
        elif building.absorption is not None:  # the coefficients explain what the effects leave
            left = building.within(building.response.filled[:, None])[: building.rows.n_present]
            centre, absorbed, unit = 0.0, centre, float(left.std())
        centre *= not family.has_cutpoints
        chosen = sort_priors(self.priors if priors is None else priors)
        columns = Columns(values, self.level, self.lag_level, origins, sums, self.mixtures)
        if building.absorption is not None and min(self.lagged, default=0) < 0:
            columns = columns._replace(effect_lags=self._effect_lags(building))
        basis = standardise(columns, chosen, centre, unit, family.widths, has_lag, absorbed)
        if self.is_lag_unasked and not family.is_linear and chosen.default[j := len(self.names)]:
            # It may be the dummy of one island, whose category or zero count sets it no limit.
            width = family.widths.field if family.bounded else family.widths.slope
            basis.sd[j] *= width / family.widths.slope * sums.std() / np.ptp(sums)
        return basis

    def _values(self, building: Building) -> np.ndarray | Shifted:
        """Sparse columns stay so if `standardise` will only shift and scale them."""
        is_mixed = building.absorption is not None or self.lag_level.any() or any(self.mixtures)
        if is_mixed or isinstance(self.stored, np.ndarray):
            return building.within(self.projector)
        return Shifted.of(self.compact)

    def _effect_lags(self, building: Building) -> EffectLags:
        lagged = np.append(np.zeros(len(self.names)), self.lagged) < 0
        is_lag = np.arange(len(lagged)) >= len(self.names)
        response = building.within(building.rows.lag(building.response.filled[:, None]))
        return EffectLags(lagged, is_lag & ~lagged, response[:, 0])

    def add(self, mean: Tensor, building: Building) -> Tensor:
        if not self.variables:
            return mean
        rho = building.values.get("rho")
        names, values, zero = self.coefficients, building.values, Prior("lent", 0.0)
        lent = {j: values[name] for j, name in enumerate(names) if name in values}
        basis = self.basis(building, [zero if j in lent else p for j, p in enumerate(self.priors)])
        own = add_coefficients(basis, len(self.names), rho, self.apart, lent)
        return own if isinstance(mean, np.ndarray) and not mean.any() else mean + own

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> np.ndarray:
        X = self.X.copy()
        X[places] = fitted.X
        columns = self.with_columns(X, rows)
        if not rows.are_areas:
            columns[places] = fitted.projector
        return columns


def is_intercept(name: str) -> bool:
    """Whether this is the intercept, or that of one period."""
    return name.partition("[")[0] == INTERCEPT


def require_dense(rows: int, columns: int) -> None:
    require_memory(_COPIES * 8 * rows * columns, "the regressors", "Use iid() or fe().")


def dense_columns(X: Matrix) -> np.ndarray:
    if isinstance(X, np.ndarray):
        return X
    require_dense(*X.shape)
    return X.toarray(order="C")


def _chosen(X: Matrix, lagged: tuple[int, ...], rows: Rows) -> np.ndarray:
    period = rows.period if isinstance(rows, PanelRows) else np.zeros(X.shape[0])
    levels = [(period == -2 - j) | (j == -1) for j in lagged if j < 0]
    return np.column_stack([*levels, dense_columns(X[:, [j for j in lagged if j >= 0]])])


def _lags(X: Matrix, lagged: tuple[int, ...], rows: Rows) -> np.ndarray:
    return rows.lag(_chosen(X, lagged, rows)) if lagged else np.empty((X.shape[0], 0))
