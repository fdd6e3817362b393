"""The slopes of a design's columns in a covariate, for impacts by the chain rule."""

import copy

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term

from pymc_slm.common import show
from pymc_slm.model.changes.new_data import require_row_by_row
from pymc_slm.model.design.covariates import columns_in, offset_codes
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import evaluate, on_lagged_columns
from pymc_slm.model.formula.recipe import Recipe, regressors, term_name
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.lags import Through, is_lagged, lagged_by, without_lags
from pymc_slm.model.terms import Product

_STEP = 1e-5  # near the cube root of the machine precision, which suits central differences


def slopes(design: Design, wrt: str, side: Predictor | None = None) -> np.ndarray:
    """d X / d wrt, then the same for the columns that are lagged. X may be that of a `side`."""
    recipe = design.recipe
    if wrt in columns_in(
        [*offset_codes(design), *(code for term in design.effects for code in term.level_codes)]
    ):
        raise ValueError(
            f"{wrt!r} enters through a smooth, a group effect or the offset, which have no "
            "coefficient. Compare predictions for a changed table instead."
        )
    if wrt not in recipe.columns:
        raise ValueError(
            f"wrt={wrt!r} is not among the formula's columns: {show(list(recipe.columns), 20)}."
        )
    if held := sorted(n for n, own in omitted_terms(recipe).items() if own == {wrt}):
        raise ValueError(
            f"The fixed effects absorb {held[0]}, so the impact of {wrt!r} is not known. Read the "
            "impacts of its products."
        )
    require_row_by_row(design)
    predictor = side or design
    recipe, columns = predictor.recipe, predictor.recipe.read(design.arguments.data)
    if not isinstance(columns[wrt], np.ndarray) or _makes_levels(recipe.spec, wrt):
        raise _no_slope(wrt)

    slope = differentiate(recipe, columns, predictor.linear.X, wrt)
    if np.isnan(slope).any() or _has_flat_term(predictor, slope, wrt):
        raise _no_slope(wrt)
    padded = np.hstack([slope, np.zeros((len(slope), 1))])
    return np.hstack([slope, padded[:, [max(j, -1) for j in predictor.linear.lagged]]])


def omitted_terms(recipe: Recipe) -> dict[str, set[str]]:
    """The columns of each term that fixed effects absorb, wholly or in part."""
    return {
        term_name(each.term): columns_in(map(syntax.code_of, each.term.factors)) & {*recipe.columns}
        for each in recipe.spec.structure
        if recipe.omitted.intersection(syntax.with_backticks(str(n)) for n in each.columns)
    }


def lag_slopes(predictor: Predictor, table: pd.DataFrame, wrt: str) -> dict[str, Through]:
    """By name, the regressors that are lags such as W2.lag(log(wrt))."""
    recipe, linear, found = predictor.recipe, predictor.linear, {}
    own = [(term, f) for term in recipe.spec.formula for f in term.factors if _lags(f, wrt)]
    for term, factor in own:
        matrix = lagged_by(syntax.code_of(factor), recipe) if len(term.factors) == 1 else None
        if matrix is None:
            raise lag_within(wrt, term_name(term))
        inner, columns = without_lags(recipe), recipe.read(table)
        slope = differentiate(inner, columns, regressors(inner, columns, len(linear.X))[0], wrt)
        j = linear.factors.index(term_name(term))
        if np.isnan(slope[:, j]).any():
            raise _no_slope(wrt)
        found[linear.names[j]] = Through(matrix, slope[:, j])
    return found


def _lags(factor: Factor, column: str) -> bool:
    return is_lagged(syntax.code_of(factor)) and _mentions(factor, column)


def lag_within(wrt: str, text: str) -> ValueError:
    return ValueError(
        f"wrt={wrt!r} follows a lag that is a term of the main formula by itself, as "
        f"W2.lag(log({wrt})) is, and {text} is not. Compare predictions for a changed table."
    )


def differentiate(recipe: Recipe, columns: dict, X: np.ndarray, wrt: str) -> np.ndarray:
    """d X / d wrt by central differences, with NaN where a column jumps or is infinitely steep.

    The change lasts, so it moves the lags of wrt too. Leads are held still.
    """
    moved = [name for name in columns if shift_of(name)[0] == wrt and shift_of(name)[1] > 0]
    # A column is NaN only where no term reads it.
    own = (np.nan_to_num(columns[name]) for name in (wrt, *moved))
    return sum(
        _partial(recipe, columns | {name: x}, X, name)
        for name, x in zip((wrt, *moved), own, strict=True)
    )  # type: ignore[return-value]


def _partial(recipe: Recipe, columns: dict, X: np.ndarray, wrt: str) -> np.ndarray:
    x = columns[wrt]
    spread = x.std() or np.abs(x).max()
    wide, _, jump = _differences(recipe, columns, X, wrt, np.full(len(x), _STEP * spread))
    # Near zero, log(x) and its like need a step in proportion to x; smooth terms do not, and
    # there the shorter step would add only rounding error.
    near = np.where(x == 0, spread, np.minimum(np.abs(x), spread))
    narrow, rounding, narrow_jump = _differences(recipe, columns, X, wrt, _STEP * near)
    slope = np.where(np.abs(wide - narrow) <= rounding, wide, narrow)
    return np.where(np.isfinite(slope) & ~(jump & narrow_jump), slope, np.nan)


def covariate_slope(design: Design, term: Product, wrt: str) -> np.ndarray | None:
    """d x / d wrt for the covariate x of a varying coefficient, or None if x does not hold wrt."""
    if wrt not in columns_in(term.cross.covariates):
        return None
    used = columns_in(on_lagged_columns(c, design.recipe.columns) for c in term.cross.covariates)
    if any(name == wrt and periods for name, periods in map(shift_of, used)):
        raise lag_within(wrt, term.text)
    if any(is_lagged(code) and wrt in columns_in([code]) for code in term.cross.covariates):
        raise lag_within(wrt, term.text)
    recipe, columns = design.recipe, design.recipe.read(design.arguments.data)
    x = columns[wrt]

    def at(values: np.ndarray) -> np.ndarray:
        moved, state = columns | {wrt: values}, copy.deepcopy(recipe.state)
        codes = term.cross.covariates
        return np.prod([evaluate(code, moved, recipe.context, state, len(x)) for code in codes], 0)

    spread = x.std() or np.abs(x).max()
    # As above, log(x) and its like need a step in proportion to x, but only where x has one sign.
    step = _STEP * (np.minimum(np.abs(x), spread) if (x > 0).all() or (x < 0).all() else spread)
    change = at(x + step) - at(x - step)
    if not change.any() or not (abs(change) <= 0.05 * abs(term.x).max()).all():
        raise _no_slope(wrt)
    return change / ((x + step) - (x - step))


def _mentions(factor: Factor, column: str) -> bool:
    return column in columns_in([syntax.code_of(factor)])


def is_categorical(spec: ModelSpec, factor: Factor) -> bool:
    return "categories" in spec.encoder_state.get(factor.expr, (None, {}))[1]


def _makes_levels(spec: ModelSpec, column: str) -> bool:
    factors = (factor for term in spec.formula for factor in term.factors)
    return any(is_categorical(spec, factor) for factor in factors if _mentions(factor, column))


def _has_flat_term(predictor: Predictor, slope: np.ndarray, column: str) -> bool:
    """Whether a term such as I(x > 3) depends on the column and yet has no slope anywhere."""
    return any(
        not slope[:, np.array(predictor.linear.factors) == term_name(term)].any()
        for term in predictor.recipe.spec.formula
        if any(_mentions(factor, column) for factor in term.factors)
        and term_name(term) not in predictor.linear.controls
        and not _only_leads(term, column, predictor.recipe)
    )


def _only_leads(term: Term, column: str, recipe: Recipe) -> bool:
    codes = (on_lagged_columns(syntax.code_of(factor), recipe.columns) for factor in term.factors)
    return all(k < 0 for name, k in map(shift_of, columns_in(codes)) if name == column)


def _differences(recipe: Recipe, columns: dict, X: np.ndarray, wrt: str, step: np.ndarray) -> tuple:
    """The slopes, a bound on their rounding error, and where a term jumps."""
    x = columns[wrt]
    up, down = x + step, x - step
    try:
        above, below = (regressors(recipe, columns | {wrt: v}, len(x))[0] for v in (up, down))
    except ValueError:  # a spline basis ends where the data do
        up, down = np.minimum(up, x.max()), np.maximum(down, x.min())
        above, below = (regressors(recipe, columns | {wrt: v}, len(x))[0] for v in (up, down))
    width = (up - down)[:, None]
    with np.errstate(all="ignore"):
        jump = np.abs(above - below) > 0.05 * np.ptp(X, axis=0)
        return (above - below) / width, 8 * np.finfo(float).eps * np.abs(X) / width, jump


def _no_slope(wrt: str) -> ValueError:
    return ValueError(
        f"The formula has no slope in {wrt!r}: it is a factor, or a term jumps or is infinitely "
        "steep in it. Read the impacts of its terms, or compare predictions for a changed table."
    )
