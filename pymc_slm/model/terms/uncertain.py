"""Covariates that are measured with a known error, or are missing in some rows.

The regression holds each as it was given, or a stand-in. This term adds its coefficients times
what the true covariate differs by. Each true covariate is a normal regression on the exact
covariates, on any fixed effects, and on the true covariates before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Tensor, Values
from pymc_slm.model.distributions.indexing import projected, taken
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter, scale
from pymc_slm.model.terms.base import Building, Term, word
from pymc_slm.model.terms.coefficients import apart_coefficient
from pymc_slm.model.terms.linear import Linear
from pymc_slm.model.terms.rows import Rows

_WIDTH = 2.5  # of the priors in a covariate's own regression, in its sds


class Measured(NamedTuple):
    """One covariate in the rows of a table."""

    column: int  # in X
    name: str  # of the variable that holds its true values
    sd: np.ndarray  # of its error: zero where it is exact, and infinite where it is missing
    centre: float
    spread: float

    @classmethod
    def of(cls, column: int, linear: Linear, sd: np.ndarray) -> Self:
        x = linear.X[sd < np.inf, column]
        return cls(column, f"me_{word(linear.names[column])}", sd, x.mean(), x.std())

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.sd)


@dataclass(frozen=True, eq=False)
class TrueCovariates(Term):
    """Its values are, for each covariate and each of its coefficients, that times the errors."""

    text: str
    covariates: tuple[Measured, ...]
    linear: Linear
    rows: Rows
    groups: sparse.csr_array | None  # the indicators of any fixed effects
    fitted: TrueCovariates | None = None
    places: np.ndarray | None = None  # of the fitted rows, if they are among these

    def coefficients(self, covariate: Measured) -> list[int]:
        """Its columns in [X, WX]."""
        lags = np.flatnonzero(np.array(self.linear.lagged) == covariate.column)
        return [covariate.column, *(len(self.linear.names) + lags)]

    @cached_property
    def exact_columns(self) -> np.ndarray:
        """A constant and the other columns, centred and scaled as they were when fitting."""
        own = [j for covariate in self.covariates for j in self.coefficients(covariate)]
        now, then = (
            np.delete(t.linear.projector, own, axis=1) for t in (self, self.fitted or self)
        )
        varies = np.ptp(then, axis=0) > 1e-12 * np.abs(then).max(axis=0)
        scaled = (now - then.mean(axis=0))[:, varies] / then.std(axis=0)[varies]
        return np.column_stack([np.ones(len(now)), scaled])

    def scaled(self, covariate: Measured) -> np.ndarray:
        return (self.linear.X[:, covariate.column] - covariate.centre) / covariate.spread

    @property
    def variables(self) -> tuple[str, ...]:
        names = [each.name for each in self.covariates]
        own = [f"{name}_regression_raw" for name in names]
        own += [f"{name}_groups_raw" for name in names if self.groups is not None]
        own += [f"{name}_on_{other}_raw" for k, name in enumerate(names) for other in names[:k]]
        return (*self.linear.variables, *names, *own)

    def combined(self, draws: np.ndarray, fresh: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """`fresh` holds each covariate's errors in its `fresh_rows`."""
        fitted, start, values = self.fitted or self, len(self.linear.coefficients), []
        for k, covariate in enumerate(fitted.covariates):
            rows = covariate.rows
            errors = draws[:, start : (start := start + len(rows))]
            errors = errors - fitted.linear.X[rows, covariate.column]
            errors = errors if fresh is None else np.hstack([errors, fresh[k]])
            values += [draws[:, [j]] * errors for j in self.coefficients(covariate)]
        return np.hstack(values)

    def _kept(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a covariate's fitted errors, and which are still measured, or missing."""
        old = (self.fitted or self).covariates[k]
        if self.fitted is not None and self.places is None:
            return np.zeros(len(old.rows), dtype=int), np.zeros(len(old.rows), dtype=bool)
        rows = old.rows if self.places is None else self.places[old.rows]
        sd = self.covariates[k].sd[rows]
        return rows, (sd > 0) & (np.isinf(sd) == np.isinf(old.sd[old.rows]))

    def fresh_rows(self, k: int) -> np.ndarray:
        """Those whose error in a covariate the fit knows nothing of."""
        rows, is_kept = self._kept(k)
        return np.setdiff1d(self.covariates[k].rows, rows[is_kept])

    def _projector(self, as_fitted: bool) -> sparse.csr_array:
        blocks = []
        for k, covariate in enumerate(self.covariates):
            (old, is_kept), fresh = self._kept(k), self.fresh_rows(k)
            used = np.append(is_kept, np.ones(len(fresh)))
            if as_fitted and self.places is not None:
                used = np.append(np.ones(len(old)), ~np.isin(fresh, self.places))
            entries = used, (np.append(old, fresh), np.arange(len(used)))
            blocks.append(sparse.csr_array(entries, (len(self.rows), len(used))))
            if len(self.coefficients(covariate)) > 1:
                blocks.append(sparse.csr_array(self.rows.lag(blocks[-1])))
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def projector(self) -> sparse.csr_array:
        return self._projector(False)

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> sparse.csr_array:
        return self._projector(True)

    def _dim(self, covariate: Measured) -> str:
        return "row" if covariate.sd.all() else f"{covariate.name}_row"

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {self._dim(each): self.rows.ids[each.rows] for each in self.covariates}

    @property
    def settings(self) -> np.ndarray:
        return np.concatenate([np.arctan(each.sd) for each in self.covariates])

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        return tuple(scale(f"sigma_{each.name}", _WIDTH * each.spread) for each in self.covariates)

    def add_covariates(self, values: Values) -> list[Tensor]:
        """Add the model of the covariates alone, and return each one's errors."""
        earlier: dict[str, Tensor] = {}
        errors = []
        for each in self.covariates:
            name, Z, rows, x = each.name, self.exact_columns, each.rows, self.scaled(each)
            mean = pt.dot(Z, pm.Normal(f"{name}_regression_raw", 0, _WIDTH, shape=Z.shape[1]))
            if self.groups is not None:
                effects = pm.Normal(f"{name}_groups_raw", 0, _WIDTH, shape=self.groups.shape[1])
                mean = mean + projected(self.groups, effects)
            for other, true in earlier.items():
                mean = mean + pm.Normal(f"{name}_on_{other}_raw", 0, _WIDTH) * true
            sigma, dim = values[f"sigma_{name}"] / each.spread, self._dim(each)
            true = pm.Normal(f"{name}_raw", taken(mean, rows), sigma, shape=len(rows))
            pm.Deterministic(name, each.centre + each.spread * true, dims=dim)
            if len(exact := np.flatnonzero(each.sd == 0)):
                _observe(f"{name}_exact", taken(mean, exact), sigma, x[exact])
            if len(seen := np.flatnonzero(each.sd[rows] < np.inf)):
                sd = each.sd[rows[seen]] / each.spread
                _observe(f"{name}_measured", taken(true, seen), sd, x[rows[seen]])
            earlier[name] = pt.as_tensor(x)[rows].set(true)
            errors.append(each.spread * (true - x[rows]))
        return errors

    def add(self, mean: Tensor, building: Building) -> Tensor:
        start, model = 0, pm.modelcontext(None)
        for each, errors in zip(self.covariates, self.add_covariates(building.values), strict=True):
            for j in self.coefficients(each):
                block = self.projector[:, start : (start := start + len(each.rows))]
                if block.nnz:
                    mean = mean + apart_coefficient(model, j) * projected(block, errors)
        return mean


def _observe(name: str, mean: Tensor, sigma: Tensor, values: np.ndarray) -> None:
    """Data that are no response, and so take no part in criteria."""
    pm.Normal(name, mean, sigma, observed=values).tag.is_covariate = True
