"""`at=`: a design with some columns held at one value in every row."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import prod
from numbers import Real

import numpy as np
import pandas as pd

from pymc_slm.common import show, warn
from pymc_slm.model.changes.new_data import require_row_by_row
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design.covariates import columns_in, covariates_of, offset_codes
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.formula.expressions import read_columns, resolve
from pymc_slm.model.formula.recipe import regressors
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.steps import source_of
from pymc_slm.model.terms import Term

_MOST_SETTINGS = 1000


def settings(design: Design, at: Mapping[str, object]) -> dict[str, dict[str, Column]]:
    """By its label, such as "[age=10, g=b]", each combination of values as columns of one row."""
    if not isinstance(at, Mapping) or not at:
        raise TypeError('at must be a dict of values by column, such as {"age": [10, 50]}.')
    require_row_by_row(design)
    fitted, choices = _columns(design), []
    for name, values in at.items():
        if name not in fitted:
            raise ValueError(
                f"at= names {name!r}, not among the model's columns: {show([*fitted], 20)}."
            )
        if any(name == event.column for event in design.recipe.events.values()):
            raise ValueError(f"at= cannot take {name!r}, whose cohorts since() averages over.")
        if name in uncertain_columns(design):
            raise ValueError(f"at= cannot take {name!r}, whose true values are modelled.")
        values = list(values) if pd.api.types.is_list_like(values) else [values]  # type: ignore[call-overload]
        if not values:
            raise ValueError(f"at= has no value for {name!r}. Give one, or leave the column out.")
        labels = design.recipe.context.get(VALUE_LABELS, {}).get(name, {})  # type: ignore[attr-defined]
        codes = {label: code for code, label in labels.items()}
        cells = [_cell(name, fitted[name], codes.get(v, v) if codes else v) for v in values]
        choices.append([*zip((f"{name}={text}" for text in _texts(values)), cells, strict=True)])
    if (count := prod(map(len, choices))) > _MOST_SETTINGS:
        raise ValueError(f"at= has {count:,} combinations, and the limit is {_MOST_SETTINGS:,}.")
    return {
        f"[{', '.join(text for text, _ in own)}]": dict(zip(at, (c for _, c in own), strict=True))
        for own in product(*choices)
    }


def uncertain_columns(design: Design) -> set[str]:
    """Those that are imputed, or measured with an error."""
    if (term := design.true_covariates) is None:
        return set()
    behind, names = covariates_of(design), design.linear.names
    return {column for each in term.covariates for column in behind[names[each.column]]}


def _columns(design: Design) -> dict[str, Column]:
    table, recipe = design.arguments.data, design.recipe
    of_offset = resolve(offset_codes(design), table, recipe.context)[0]
    return read_columns(table, of_offset) | recipe.read(table)


def _cell(name: str, column: Column, value: object) -> Column:
    if isinstance(column, np.ndarray):
        if isinstance(value, str) and value in ("mean", "median"):
            value = getattr(pd.Series(column), value)()
        if not (isinstance(value, Real | np.bool_) and np.isfinite(float(value))):
            raise ValueError(f"at= needs finite numbers for {name!r}, not {value!r}.")
        low, high = np.nanmin(column), np.nanmax(column)
        if abs(float(value) - (low + high) / 2) > high - low:
            warn(f"at= puts {name!r} at {value:g}, far outside the data's {low:g} to {high:g}.")
        return np.array([float(value)])
    levels = pd.Series(column).drop_duplicates()
    rows = [row for row, level in levels.items() if level == value or str(level) == str(value)]
    if not rows:
        raise ValueError(f"at= gives {name!r} the level {value!r}. It has {show([*levels], 12)}.")
    return column[rows[:1]]


def _texts(values: list) -> list[str]:
    """Numbers get six figures, or all if that would make two alike."""
    short = [f"{v:.6g}" if isinstance(v, float) and abs(v) < 1e6 else str(v) for v in values]
    return short if len(set(short)) == len(set(values)) else list(map(str, values))


def everywhere(design: Design, cells: Mapping[str, Column]) -> dict[str, Column]:
    """In every period, and so in the lags of those columns too."""
    own = {name: cells.get(shift_of(name)[0]) for name in design.recipe.columns} | dict(cells)
    rows = np.zeros(len(design.rows), dtype=int)
    return {name: cell[rows] for name, cell in own.items() if cell is not None}


def with_columns(design: Design, held: Mapping[str, Column]) -> Design:
    """Its regressors, effects and offset at these columns. The response stays as it was fitted."""
    fitted, rows = _columns(design), design.rows
    before, after = (
        source_of(design.recipe, design.arguments, rows, own)
        for own in (fitted, {**fitted, **held})
    )

    def finite(values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ValueError(f"A term is infinite or undefined at these values of {show([*held])}.")
        return values

    def moved[P: Predictor](own: P) -> P:
        X = finite(regressors(own.recipe, {**fitted, **held}, len(rows))[0])
        WX = own.linear.with_columns(X, rows)[:, X.shape[1] :]
        return replace(own, linear=replace(own.linear, stored=X, WX=WX))

    def projected(term: Term) -> Term:
        if not (used := columns_in(c for own in term.codes.values() for c in own) & set(held)):
            return term
        if (new := term.for_rows(after)).projector.shape != term.projector.shape:
            raise ValueError(
                f"{term.text} has no fitted value at this {show(sorted(used))}. Choose among its "
                "levels, or compare predictions for a changed table."
            )
        return new

    response, sides = design.response, {name: moved(own) for name, own in design.sides.items()}
    for name, own in sides.items():
        side, change = getattr(response, name), own.linear.X - design.sides[name].linear.X
        response = replace(response, **{name: side._replace(X=side.X + change)})
    for code in (code for code in offset_codes(design) if columns_in([code]) & set(held)):
        change = np.asarray(after.values(code) - before.values(code), dtype=float)
        response = replace(response, offset=finite(response.shift + change))
    noise = replace(design.noise, variance=design.noise.variance and response.variance)
    design = replace(moved(design), response=response, sides=sides, noise=noise)
    return design.with_effects(projected)
