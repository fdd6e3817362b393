"""`endogenous="x ~ z1 + z2"`: which regressors are endogenous, and their first stages."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_slm.common import warn
from pymc_slm.formula import syntax
from pymc_slm.formula.arguments import Arguments
from pymc_slm.formula.covariates import columns_in, covariates_of
from pymc_slm.formula.design import Design
from pymc_slm.formula.expressions import read_columns
from pymc_slm.formula.recipe import Recipe, column_names, read_formula, regressors
from pymc_slm.terms import INTERCEPT, FixedEffects
from pymc_slm.terms.base import word
from pymc_slm.terms.control import Control
from pymc_slm.weights.ids import show

_WEAK = 10.0  # the rule of Staiger and Stock (1997)
_SPANNED = 1e-8  # the share of a column's spread that others may leave of it, by rounding


class Instruments(NamedTuple):
    endogenous: frozenset[str]  # columns of the table
    recipe: Recipe  # of the instruments


def read_instruments(arguments: Arguments) -> Instruments | None:
    text, table = arguments.endogenous, arguments.data
    if text is None:
        return None
    if not isinstance(text, str):
        raise TypeError(f"endogenous must be text such as 'x ~ z1 + z2', not {text!r}.")
    left, _, right = text.partition("~")
    if not (left.strip() and right.strip()) or "~" in right:
        raise ValueError(f"Cannot read endogenous={text!r}. Write 'x ~ z1 + z2'.")
    named = frozenset(columns_in([syntax.translate(left.strip(), table.columns)]))
    if unknown := sorted(named - set(table.columns)) or ([] if named else [left]):
        raise ValueError(f"endogenous= names {show(unknown)}, which is not a column of the table.")
    if syntax.has_dot(syntax.translate(text, table.columns)):
        raise ValueError("List the instruments in endogenous= by name, and not with a dot.")
    recipe = read_formula(f"`{min(named)}` ~ {right}", False, table, arguments.context, (), ())
    if recipe.effects or recipe.products or recipe.offsets:
        raise ValueError(f"The instruments in endogenous={text!r} must be ordinary terms.")
    if both := sorted(named & set(recipe.columns)):
        raise ValueError(f"{show(both)} is on both sides of endogenous=, so it is no instrument.")
    return Instruments(named, recipe)


def with_instruments(recipe: Recipe, instruments: Instruments | None) -> Recipe:
    """So that the rules for missing values hold for the instruments too."""
    if instruments is None:
        return recipe
    own = instruments.recipe
    if used := sorted(set(own.columns) & set(recipe.response_columns)):
        raise ValueError(f"The response {show(used)} cannot be an instrument.")
    return replace(
        recipe, columns=own.columns | recipe.columns, context={**own.context, **recipe.context}
    )


def with_controls(design: Design, instruments: Instruments | None) -> Design:
    """Each first stage holds the earlier endogenous columns too, since errors may correlate."""
    if instruments is None:
        return design
    linear, (is_own, is_lagged) = design.linear, _endogenous_columns(design, instruments)
    names = np.array([*linear.names, *(f"lag of {name}" for name in linear.lag_names)])
    exogenous = ~np.append(is_own, is_lagged)
    stage = _Stage(design)
    stage.extend(linear.projector[:, exogenous], names[exogenous])
    included, X, own = len(stage.names), linear.X[:, is_own], names[: len(is_own)][is_own]
    stage.extend(*_columns(design, instruments.recipe))
    strength = _strength(stage, included, X, own)
    terms = []
    for number, (x, name) in enumerate(zip(X.T, own.tolist(), strict=True)):
        label = word(name) + f"_{number}" * (list(map(word, own)).count(word(name)) > 1)
        terms.append(stage.control(x, label, _lags(design, bool(is_lagged.any())), strength))
        stage.extend(x[:, None], [name])
    return replace(design, effects=(*terms, *design.effects))


def _endogenous_columns(design: Design, instruments: Instruments) -> tuple[np.ndarray, np.ndarray]:
    """Which columns of X and of WX hold an endogenous variable."""
    if others := [term.text for term in design.effects if type(term) is not FixedEffects]:
        raise ValueError(
            f"endogenous= cannot go with {others[0]}, which the first stage would lack. Use "
            "ordinary terms, such as bs(x, df=5) for a curve, and fe() for groups."
        )
    behind, linear = covariates_of(design), design.linear
    if absent := sorted(
        instruments.endogenous - {c for name in linear.names for c in behind[name]}
    ):
        raise ValueError(
            f"{show(absent)} is endogenous, but is not among the formula's regressors."
        )
    holding = [name for name in linear.names if instruments.endogenous & set(behind[name])]
    return np.isin(linear.names, holding), np.isin(linear.lag_names, holding)


def _columns(design: Design, recipe: Recipe) -> tuple[np.ndarray, tuple[str, ...]]:
    table = design.arguments.data
    Z, spec = regressors(recipe, read_columns(table, recipe.columns), len(table))
    names = column_names(replace(recipe, spec=spec))[0]
    if (bad := ~np.isfinite(Z).all(axis=0)).any():
        raise ValueError(
            f"The instrument {names[bad.argmax()]} is infinite or undefined in places."
        )
    if INTERCEPT in names and not (design.linear.level.any() or design.fixed_effects):
        warn("The formula has no intercept, so the constant serves as an instrument.")
    return Z, names


def _lags(design: Design, is_lagged: bool) -> dict:
    """By a part of their names, the lags through which neighbours' v may reach the response."""
    matrices, lags = design.noise.matrices, {}
    errors = matrices.get("lam") if design.rows.are_areas else None
    if "rho" in matrices or is_lagged or errors == design.rows.W:
        lags["lag_"] = design.rows.lag
    if errors is not None and errors != design.rows.W:
        lags["error_lag_"] = errors.sparse.dot
    return lags


class _Stage:
    """Weighted least squares, within any fixed effects, on a growing set of columns."""

    def __init__(self, design: Design) -> None:
        self._design, n, weights = design, len(design.rows), design.response.case_weights
        self._root = np.ones((n, 1)) if weights is None else np.sqrt(weights)[:, None]
        self.names: list[str] = []
        self.basis, self._columns = np.empty((n, 0)), np.empty((n, 0))

    @property
    def df(self) -> int:
        fixed = self._design.fixed_effects
        return len(self.basis) - len(self.names) - (0 if fixed is None else fixed.absorption.rank)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        return self._root * self._design.within(columns)

    def rest(self, columns: np.ndarray) -> np.ndarray:
        columns = self.whitened(columns)
        for _ in range(2):  # the second pass removes the rounding of large means
            columns = columns - self.basis @ (self.basis.T @ columns)
        return columns

    def spans(self, x: np.ndarray) -> bool:
        size = np.linalg.norm(self._root) * max(x.std(), 1e-5 * abs(x).max())
        return bool(np.linalg.norm(self.rest(x[:, None])) <= _SPANNED * size)

    def extend(self, columns: np.ndarray, names: np.ndarray | list | tuple) -> None:
        """Pass over columns that add nothing, such as a regressor listed as an instrument."""
        for x, name in zip(columns.T, names, strict=True):
            if not self.spans(x):
                rest = self.rest(x[:, None])
                self.basis = np.hstack([self.basis, rest / np.linalg.norm(rest)])
                self._columns = np.hstack([self._columns, self.whitened(x[:, None])])
                self.names.append(str(name))

    def control(self, x: np.ndarray, name: str, lags: dict, strength: float) -> Control:
        rest = self.rest(x[:, None])
        sd, inverse = (
            np.linalg.norm(rest) / self.df**0.5,
            np.linalg.inv(self.basis.T @ self._columns),
        )
        own = np.hstack([rest, sd * self.basis]) / self._root
        columns = {f"endogeneity_{name}": own}
        columns |= {f"endogeneity_{part}{name}": lag(own) for part, lag in lags.items()}
        estimate = inverse @ (self.basis.T @ self.whitened(x[:, None]))[:, 0]
        stage = (tuple(self.names), estimate, sd * inverse, float(sd), self.df)
        return Control(name, columns, *stage, strength, self._design.rows.index)


def _strength(stage: _Stage, included: int, X: np.ndarray, names: np.ndarray) -> float:
    """The first stage's F, or for several regressors the statistic of Cragg and Donald (1993)."""
    if (count := len(stage.names) - included) < len(names):
        raise ValueError(
            f"The endogenous regressors {show(names)} need {len(names)} or more instruments that "
            f"are not in the formula, nor collinear with its terms or effects. There are {count}."
        )
    rest = stage.rest(X)
    lengths = np.linalg.norm(rest, axis=0) + 1e-300
    triangle = np.linalg.qr(rest / lengths, mode="r")
    if (
        stage.df <= len(names)
        or any(map(stage.spans, X.T))
        or abs(np.diag(triangle)).min() < _SPANNED
    ):
        raise ValueError(
            f"The instruments and the other terms reproduce {show(names)} exactly, so nothing of "
            "it is endogenous. Remove the instrument that is computed from it."
        )
    explained = stage.basis[:, included:].T @ stage.whitened(X) / lengths
    smallest = np.linalg.svd(explained @ np.linalg.inv(triangle), compute_uv=False)[-1]
    if (strength := float(smallest**2 * stage.df / count)) < _WEAK:
        warn(
            f"The instruments of {show(names)} are weak: the first stage's F is {strength:.3g}, "
            f"below {_WEAK:g}. The estimates then lean on the priors, and a slight fault of an "
            "instrument biases them greatly. Find stronger instruments."
        )
    return strength
