"""The slopes of a design's columns in a covariate, for impacts by the chain rule."""

import copy
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.model.changes.new_data import require_row_by_row
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.design.covariates import columns_in, offset_codes
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import evaluate, on_lagged_columns
from pymc_slm.model.formula.recipe import Recipe, regressors, term_name
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.lags import is_lagged, lagged_by, without_lags
from pymc_slm.model.terms import Product

_STEP = 1e-5  # near the cube root of the machine precision, which suits central differences


# Columns that take other values than the table's.
type Held = Mapping[str, Column] | None


def check_column(design: Design, wrt: str) -> None:
    """Raise unless coefficients carry all the effect of this column."""
    recipe = design.recipe
    if wrt in columns_in(
        [*offset_codes(design), *(code for t in design.all_effects for code in t.level_codes)]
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


def slopes(
    design: Design,
    wrt: str,
    side: Predictor | None = None,
    held: Held = None,
    per_log: bool = False,
) -> np.ndarray:
    """d X / d wrt, then the same for the columns that are lagged. X may be that of a `side`."""
    check_column(design, wrt)
    predictor = side or design
    recipe, columns = predictor.recipe, predictor.recipe.read(design.arguments.data)
    if not isinstance(columns[wrt], np.ndarray) or _makes_levels(recipe.spec, wrt):
        raise _no_slope(wrt)

    slope = differentiate(recipe, columns, predictor.linear.X, wrt)
    if np.isnan(slope).any() or _has_flat_term(predictor, slope, wrt):
        raise _no_slope(wrt)
    if held or per_log:
        slope = differentiate(recipe, columns, predictor.linear.X, wrt, held, per_log)
        if np.isnan(slope).any():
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


def lags_of(predictor: Predictor, wrt: str) -> dict[int, sparse.csr_array]:
    """By their position, the matrices of the regressors that are lags such as W2.lag(log(wrt))."""
    recipe, found = predictor.recipe, {}
    own = [(term, f) for term in recipe.spec.formula for f in term.factors if _lags(f, wrt)]
    for term, factor in own:
        matrix = lagged_by(syntax.code_of(factor), recipe) if len(term.factors) == 1 else None
        if matrix is None:
            raise lag_within(wrt, term_name(term))
        found[predictor.linear.factors.index(term_name(term))] = matrix
    return found


def inner_slopes(
    predictor: Predictor, table: pd.DataFrame, wrt: str, held: Held, per_log: bool
) -> np.ndarray:
    """The slopes of X, with those of what is lagged in place of such lags'."""
    inner, columns = without_lags(predictor.recipe), predictor.recipe.read(table)
    slope = differentiate(
        inner, columns, regressors(inner, columns, len(table))[0], wrt, held, per_log
    )
    if np.isnan(slope).any():
        raise _no_slope(wrt)
    return slope


def _lags(factor: Factor, column: str) -> bool:
    return is_lagged(syntax.code_of(factor)) and _mentions(factor, column)


def lag_within(wrt: str, text: str) -> ValueError:
    return ValueError(
        f"wrt={wrt!r} follows a lag that is a term of the main formula by itself, as "
        f"W2.lag(log({wrt})) is, and {text} is not. Compare predictions for a changed table."
    )


def with_earlier(column: str, columns: Iterable[str]) -> list[str]:
    """A column and its lags in time, which a lasting change moves too. Leads are held still."""
    return [column, *(n for n in columns if shift_of(n)[0] == column and shift_of(n)[1] > 0)]


def differentiate(
    recipe: Recipe, columns: dict, X: np.ndarray, wrt: str, held: Held = None, per_log: bool = False
) -> np.ndarray:
    """d X / d wrt by central differences, with NaN where a column jumps or is infinitely steep.

    The fitted columns and their X set the size of a step and of a jump. `per_log` is in log wrt.
    """
    total = np.zeros(X.shape)
    for name in with_earlier(wrt, columns):
        fitted = np.nan_to_num(columns[name])  # it is NaN only where no term reads it
        here = columns | {name: fitted} | dict(held or {})
        total += _partial(recipe, here, X, name, fitted) * (here[name][:, None] if per_log else 1)
    return total


def _partial(recipe: Recipe, here: dict, X: np.ndarray, wrt: str, fitted: np.ndarray) -> np.ndarray:
    x, spread = here[wrt], fitted.std() or np.abs(fitted).max()
    wide, _, jump = _differences(recipe, here, X, wrt, np.full(len(x), _STEP * spread), fitted)
    # Near zero, log(x) and its like need a step in proportion to x; smooth terms do not, and
    # there the shorter step would add only rounding error.
    near = np.where(x == 0, spread, np.minimum(np.abs(x), spread))
    narrow, rounding, narrow_jump = _differences(recipe, here, X, wrt, _STEP * near, fitted)
    slope = np.where(np.abs(wide - narrow) <= rounding, wide, narrow)
    return np.where(np.isfinite(slope) & ~(jump & narrow_jump), slope, np.nan)


def covariate_at(design: Design, term: Product, wrt: str, columns: dict) -> np.ndarray:
    """The covariate of a varying coefficient, from these columns."""
    recipe, codes = design.recipe, term.cross.covariates
    used = map(shift_of, columns_in(on_lagged_columns(code, recipe.columns) for code in codes))
    is_shifted = any(name == wrt and periods for name, periods in used)
    if is_shifted or any(is_lagged(code) and wrt in columns_in([code]) for code in codes):
        raise lag_within(wrt, term.text)
    state, n = copy.deepcopy(recipe.state), len(design.rows)
    return np.prod([evaluate(code, columns, recipe.context, state, n) for code in codes], 0)


def covariate_slope(design: Design, term: Product, wrt: str, held: Held = None) -> np.ndarray:
    """d x / d wrt for the covariate x of a varying coefficient."""
    columns = design.recipe.read(design.arguments.data)
    spread = columns[wrt].std() or np.abs(columns[wrt]).max()
    x = (columns := columns | dict(held or {}))[wrt]
    # As above, log(x) and its like need a step in proportion to x, but only where x has one sign.
    step = _STEP * (np.minimum(np.abs(x), spread) if (x > 0).all() or (x < 0).all() else spread)
    above, below = (covariate_at(design, term, wrt, columns | {wrt: x + s}) for s in (step, -step))
    change = above - below
    if not (held or change.any()) or not (abs(change) <= 0.05 * abs(term.x).max()).all():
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


def _differences(
    recipe: Recipe, columns: dict, X: np.ndarray, wrt: str, step: np.ndarray, fitted: np.ndarray
) -> tuple:
    """The slopes, a bound on their rounding error, and where a term jumps."""
    x = columns[wrt]
    up, down = x + step, x - step
    try:
        above, below = (regressors(recipe, columns | {wrt: v}, len(x))[0] for v in (up, down))
    except ValueError:  # a spline basis ends where the data do
        up, down = up.clip(max=fitted.max()), down.clip(min=fitted.min())
        above, below = (regressors(recipe, columns | {wrt: v}, len(x))[0] for v in (up, down))
    width = (up - down)[:, None]
    with np.errstate(all="ignore"):
        jump = np.abs(above - below) > 0.05 * np.ptp(X, axis=0)
        return (above - below) / width, 8 * np.finfo(float).eps * np.abs(above) / width, jump


def _no_slope(wrt: str) -> ValueError:
    return ValueError(
        f"The formula has no slope in {wrt!r}: it is a factor, or a term jumps or is infinitely "
        "steep in it. Read the impacts of its terms, or compare predictions for a changed table."
    )
