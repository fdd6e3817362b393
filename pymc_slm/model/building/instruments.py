"""`endogenous="x ~ z1 + z2"`: which regressors are endogenous, and their first stages."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_slm.common import show
from pymc_slm.model.building.first_stage import Operator, Stage, error_filter, strength_of
from pymc_slm.model.design.covariates import columns_in, covariates_of
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import read_columns
from pymc_slm.model.formula.recipe import Recipe, column_names, read_formula, regressors
from pymc_slm.model.terms import INTERCEPT, FixedEffects
from pymc_slm.model.terms.base import word


class Instruments(NamedTuple):
    endogenous: frozenset[str]  # columns of the table
    recipe: Recipe  # of the instruments


def read_instruments(arguments: Specification) -> Instruments | None:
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
    columns = own.columns | recipe.columns
    columns |= {name: False for name, as_labels in own.columns.items() if not as_labels}
    return replace(recipe, columns=columns, context={**own.context, **recipe.context})


def with_controls(design: Design, instruments: Instruments | None) -> Design:
    """Each first stage holds the earlier endogenous columns too, since errors may correlate."""
    if instruments is None:
        return design
    linear, (is_own, is_lagged) = design.linear, _endogenous_columns(design, instruments)
    names = np.array([*linear.names, *(f"lag of {name}" for name in linear.lag_names)])
    exogenous = ~np.append(is_own, is_lagged)
    stage = Stage(design)
    stage.extend(linear.projector[:, exogenous], names[exogenous])
    # Where cutpoints take its place, the constant would otherwise count as an instrument.
    stage.extend(np.ones((len(design.rows), 1)), [INTERCEPT])
    included, X, own = len(stage.names), linear.X[:, is_own], names[: len(is_own)][is_own]
    stage.extend(*_columns(design, instruments.recipe))
    strength = strength_of(stage, included, X, own)
    lags = _lags(design, bool(is_lagged.any()))
    filtered, terms = error_filter(design, stage), []
    for number, (x, name) in enumerate(zip(X.T, own.tolist(), strict=True)):
        label = word(name) + f"_{number}" * (list(map(word, own)).count(word(name)) > 1)
        terms.append(stage.control(x, label, lags, filtered, strength))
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
    if means := [name for name in holding if name in linear.controls]:
        raise ValueError(
            f"endogenous= cannot go with {means[0]}, which has no first stage within the areas. "
            "Write fe() for the areas instead."
        )
    return np.isin(linear.names, holding), np.isin(linear.lag_names, holding)


def _columns(design: Design, recipe: Recipe) -> tuple[np.ndarray, tuple[str, ...]]:
    # The design's context holds any lags, placed on its rows.
    table, recipe = design.arguments.data, replace(recipe, context=design.recipe.context)
    columns = read_columns(table, recipe.columns)
    recipe.check_comparisons(columns, table.index)
    Z, spec = regressors(recipe, columns, len(table))
    names = column_names(replace(recipe, spec=spec))[0]
    if (bad := ~np.isfinite(Z).all(axis=0)).any():
        raise ValueError(
            f"The instrument {names[bad.argmax()]} is infinite or undefined in places."
        )
    return Z, names


def _lags(design: Design, is_lagged: bool) -> dict[str, Operator]:
    """By a part of their names, the lags through which neighbours' v may reach the response."""
    matrices = design.noise.matrices
    lags: dict[str, Operator] = {}
    errors = matrices.get("lam") if design.rows.are_areas else None
    if "rho" in matrices or is_lagged or (errors is not None and errors == design.rows.W):
        lags["lag_"] = design.rows.lag
    if errors is not None and errors != design.rows.W:
        lags["error_lag_"] = errors.sparse.dot
    return lags
