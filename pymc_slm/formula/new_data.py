"""A fitted design applied to other covariates: whole new tables, and small steps for slopes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_slm.formula import syntax
from pymc_slm.formula.design import Design
from pymc_slm.formula.expressions import read_columns
from pymc_slm.formula.recipe import INTERCEPT, regressors
from pymc_slm.formula.rows import PER_ROW, read_rows
from pymc_slm.formula.tables import as_table
from pymc_slm.weights import align, as_weights
from pymc_slm.weights.ids import show

_STEP = 1e-5  # near the cube root of the machine precision, which suits central differences


def fields_for_data(design: Design, data: Any, W: Any, changes: dict[str, Any]) -> dict[str, Any]:
    unknown = sorted(set(changes) - {*PER_ROW, "id", "area", "M"})
    if unknown:
        raise TypeError(f"for_data cannot replace {show(unknown)}. Build a new model instead.")
    _require_row_by_row(design)
    table, given = as_table(data), design.recipe.given
    # The new table may have the rows that were dropped for missing values, or lack them.
    old = dict(design.arguments if W is None and len(table) == len(design.y) else given)
    link = "area" if design.grouped else "id"
    if given[link] is None or given[link] is False:
        old[link] = given[link]
    arguments = old | {"data": table, "censoring": None} | changes
    if W is not None:
        arguments["W"] = as_weights(W)
    if link not in changes and np.ndim(old[link]):
        arguments[link] = _ids_like(old[link], old["data"], table, link)
    for name in PER_ROW:
        if name not in changes and np.ndim(old[name]):
            source = _old_rows(old, arguments, name)
            arguments[name] = np.asarray(old[name], dtype=float)[source]
    fields = read_rows(design.recipe, arguments, design)
    if design.censoring is not None:
        fields["censoring"] = _known_limits(design, fields["ids"], fields["y"])
    return fields


def _ids_like(ids: Any, old: pd.DataFrame, new: pd.DataFrame, name: str) -> Any:
    """Ids that were given as values, taken from the same place in the new table."""
    if isinstance(ids, pd.Index) and ids.equals(old.index):
        return new.index
    column = getattr(ids, "name", None)
    if column in old.columns and column in new.columns and np.array_equal(old[column], ids):
        return column
    if new.index.equals(old.index):
        return ids
    raise ValueError(
        f"{name} was given as an array, and the new table has other rows. Pass {name}= again, or "
        "build the model with a column's name."
    )


def _old_rows(old: dict[str, Any], new: dict[str, Any], name: str) -> np.ndarray:
    """For each new row, the old row that it stands for."""
    if old["area"] is None:
        before, after = (a["W"].ids[align(a["data"], a["W"], a["id"])] for a in (old, new))
        source = before.get_indexer(after)
        if (source >= 0).all():
            return source
    elif new["data"].index.equals(old["data"].index):
        return np.arange(len(new["data"]))
    raise ValueError(
        f"{name} was given as an array, which has no values for the new rows. Pass {name}= again, "
        "or build the model with a column's name."
    )


def _known_limits(design: Design, ids: np.ndarray, y: np.ndarray) -> tuple:
    """Rows that were censored keep their limits. Other unknown responses have none."""
    assert design.censoring is not None
    old, source = pd.Index(design.ids), np.full(len(y), -1)
    if old.equals(pd.Index(ids)):
        source = np.arange(len(y))
    elif not design.grouped:
        source = old.get_indexer(ids)
    censored = (source >= 0) & np.isnan(design.y[source])
    return tuple(
        np.where(np.isnan(y), np.where(censored, limit[source], none), y)
        for limit, none in zip(design.censoring, (-np.inf, np.inf), strict=True)
    )


def _require_row_by_row(design: Design) -> None:
    """Refuse terms such as I(x - x.mean()), whose meaning would change with the data."""
    columns = read_columns(design.table, design.recipe.columns)
    n = len(design.y)
    for rows in (np.arange(n // 3, -1, -1), np.arange(n - 1, n // 2, -1)):
        part = {name: values[rows] for name, values in columns.items()}
        X, _ = regressors(design.recipe, part, len(rows))
        same = np.abs(X - design.X[rows]) <= 1e-9 * np.abs(design.X).max(axis=0)
        if not same.all():
            raise ValueError(
                f"The value of {show(np.array(design.terms)[~same.all(axis=0)])} in one row "
                "depends on the other rows, so it would change its meaning with the data. Use "
                "center(x) or scale(x), which remember their constants, or compute it in the table."
            )


def slopes(design: Design, wrt: str) -> tuple[np.ndarray, np.ndarray]:
    """d X / d wrt and the same for the columns that are lagged, by central differences."""
    recipe = design.recipe
    offset = design.arguments["offset"]
    others = [*recipe.offsets, *(effect.code for effect in recipe.effects)]
    if isinstance(offset, str):
        others.append(f"`{offset}`" if offset in design.table else offset)
    if any(name == wrt for code in others for name, _ in syntax.names_in(code)):
        raise ValueError(
            f"{wrt!r} enters through a smooth, a group effect or the offset, which have no "
            "coefficient. Compare predictions for a changed table instead."
        )
    if wrt not in recipe.columns:
        raise ValueError(
            f"wrt={wrt!r} is not among the formula's columns: {show(list(recipe.columns), 20)}."
        )
    _require_row_by_row(design)
    columns = read_columns(design.table, recipe.columns)
    if not isinstance(columns[wrt], np.ndarray) or _makes_levels(recipe.spec, wrt):
        raise _no_slope(wrt)

    x = columns[wrt]
    spread = x.std() or np.abs(x).max()
    wide, _, jump = _differences(design, columns, wrt, np.full(len(x), _STEP * spread))
    # Near zero, log(x) and its like need a step in proportion to x; smooth terms do not, and
    # there the shorter step would add only rounding error.
    near = np.where(x == 0, spread, np.minimum(np.abs(x), spread))
    narrow, rounding, narrow_jump = _differences(design, columns, wrt, _STEP * near)
    use_wide = np.abs(wide - narrow) <= rounding
    slope = np.where(use_wide, wide, narrow)
    if not np.isfinite(slope).all() or (jump & narrow_jump).any():
        raise _no_slope(wrt)
    if _has_flat_term(design, slope, wrt):
        raise _no_slope(wrt)
    padded = np.hstack([slope, np.zeros((len(x), 1))])
    source = [-1 if term == INTERCEPT else design.terms.index(term) for term in design.lag_terms]
    return slope, padded[:, source]


def _mentions(factor: Any, column: str) -> bool:
    return any(name == column for name, _ in syntax.names_in(syntax.code_of(factor)))


def _makes_levels(spec: Any, column: str) -> bool:
    return any(
        "categories" in spec.encoder_state.get(factor.expr, (None, {}))[1]
        for term in spec.formula
        for factor in term.factors
        if _mentions(factor, column)
    )


def _has_flat_term(design: Design, slope: np.ndarray, column: str) -> bool:
    """Whether a term such as I(x > 3) depends on the column and yet has no slope anywhere."""
    return any(
        not slope[:, indices].any()
        for term, indices in design.recipe.spec.term_indices.items()
        if any(_mentions(factor, column) for factor in term.factors)
    )


def _differences(design: Design, columns: dict, wrt: str, step: np.ndarray) -> tuple:
    """The slopes, a bound on their rounding error, and where a term jumps."""
    x, X = columns[wrt], design.X
    up, down = x + step, x - step
    try:
        above, below = (
            regressors(design.recipe, columns | {wrt: v}, len(x))[0] for v in (up, down)
        )
    except ValueError:  # a spline basis ends where the data do
        up, down = np.minimum(up, x.max()), np.maximum(down, x.min())
        above, below = (
            regressors(design.recipe, columns | {wrt: v}, len(x))[0] for v in (up, down)
        )
    width = (up - down)[:, None]
    with np.errstate(all="ignore"):
        jump = np.abs(above - below) > 0.05 * np.ptp(X, axis=0)
        return (above - below) / width, 8 * np.finfo(float).eps * np.abs(X) / width, jump


def _no_slope(wrt: str) -> ValueError:
    return ValueError(
        f"The formula has no slope in {wrt!r}: it is a factor, or a term jumps or is infinitely "
        "steep in it. Read the impacts of its terms, or compare predictions for a changed table."
    )
