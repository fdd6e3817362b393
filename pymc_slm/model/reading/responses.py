"""The left side of a formula: numbers or ordered categories, known or within limits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import clean
from pymc_slm.model.design.design import Design
from pymc_slm.model.families import Family, Response
from pymc_slm.model.families.censoring import with_ranges
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula.expressions import evaluate, read_columns, refuse_undefined, take
from pymc_slm.model.formula.recipe import Recipe
from pymc_slm.model.reading import levels


def read_response(
    recipe: Recipe,
    table: pd.DataFrame,
    family: Family,
    limits: list[np.ndarray],
    event: np.ndarray | None,
    fitted: Design | None,
) -> Response:
    name, labels = recipe.response_name, table.index
    if family.has_cutpoints:
        if fitted is not None:  # predictions do not use a new table's categories
            return Response(
                name, labels, np.full(len(table), np.nan), levels=fitted.response.levels
            )
        y, categories = _categories(recipe, table)
        return Response(name, labels, y, levels=categories)
    response = Response(name, labels, values_of(recipe, table, fitted))
    if event is not None:
        response = _with_events(response, event)
    elif limits:
        response = replace(
            response, censoring=_intervals(response, limits[0], limits[1], family.discrete)
        )
    return response if family.is_linear else with_ranges(response, family.discrete)


def values_of(recipe: Recipe, table: pd.DataFrame, fitted: Design | None) -> np.ndarray:
    """New data need not have the response."""
    old = () if fitted is None else fitted.arguments.data
    if any(name in old and name not in table for name in recipe.response_columns):
        return np.full(len(table), np.nan)
    return _as_numbers(recipe, table, *_evaluated(recipe, table), False)


def _evaluated(recipe: Recipe, table: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
    """Its values in the rows where no column behind it is missing, and which those are.

    `I(y > 0)` would make a missing value False.
    """
    columns = read_columns(table, recipe.response_columns)
    present = ~np.any([pd.isna(values) for values in columns.values()], axis=0)
    if not present.any():
        return pd.Series(dtype=float), present
    code, rows = recipe.response, int(present.sum())
    refuse_undefined(code, columns, recipe.context, table.index, present)
    return evaluate(code, take(columns, present), recipe.context, recipe.state, rows), present


def _as_numbers(
    recipe: Recipe, table: pd.DataFrame, values: pd.Series, present: np.ndarray, is_ordinal: bool
) -> np.ndarray:
    y, name = np.full(len(table), np.nan), recipe.response_name
    numbers = clean(values, name, as_labels=True)
    if isinstance(numbers, pd.Categorical) and numbers.categories.dtype.kind in "biuf":
        numbers = np.asarray(numbers, dtype=float)
    if not isinstance(numbers, np.ndarray):
        if is_ordinal:
            raise levels.unordered(name, values.unique())
        last = max(values.unique(), key=str)  # "yes" rather than "no"
        raise TypeError(
            f"The response {name} holds labels ({show(values.unique())}), not numbers. Convert "
            f"it, or for a binary response write I({name} == {last!r}). Ordered labels would fit "
            "family='ordinal_probit'."
        )
    refuse_infinite([(f"the response {name}", numbers)], table.index[present])
    y[present] = numbers
    return y


def _categories(recipe: Recipe, table: pd.DataFrame) -> tuple[np.ndarray, tuple]:
    name = recipe.response_name
    # A bare column is read as it stands, since reading a factor drops its empty categories.
    if recipe.response == f"`{name}`" and name in table and table[name].ndim == 1:
        if (found := levels.declared(table[name], name)) is not None:
            return found
        recipe = replace(recipe, response_columns={name: True})
    values, present = _evaluated(recipe, table)
    if (found := levels.declared(values, name)) is None:
        return levels.numbered(_as_numbers(recipe, table, values, present, True), name)
    y = np.full(len(table), np.nan)
    y[present] = found[0]
    return y, found[1]


def _with_events(response: Response, event: np.ndarray) -> Response:
    y, known = response.y, response.known
    remedy = "Give 1 where the duration ended, and 0 where it was still running."
    response.refuse(
        known & ~np.isin(event, (0, 1)), "event is missing, or neither 0 nor 1,", remedy
    )
    running = known & (event == 0)
    response.refuse(running & (y < 0), f"{response.name} is negative", "Give durations.")
    if not running.any():
        return response
    limits = np.where(known, y, -np.inf), np.where(known & ~running, y, np.inf)
    return replace(response, y=np.where(running, np.nan, y), censoring=limits)


def _intervals(
    response: Response, lower: np.ndarray, upper: np.ndarray, may_be_equal: bool
) -> tuple[np.ndarray, np.ndarray]:
    y, unknown = response.y, ~response.known
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    response.refuse(
        unknown & ((lower > upper) | ((lower == upper) & ~(np.isfinite(lower) & may_be_equal))),
        "censoring=(lower, upper) needs lower < upper, which fails",
        "They bound the unknown value: one known to be above 50 has limits (50, None).",
    )
    return np.where(unknown, lower, y), np.where(unknown, upper, y)


def refuse_infinite(columns: list[tuple[str, np.ndarray]], labels: pd.Index) -> None:
    faults = [
        f"{name} in {rows_of(labels, ~np.isfinite(values))}"
        for name, values in columns
        if not np.isfinite(values).all()
    ]
    if faults:
        raise ValueError(
            f"Values are infinite or undefined: {'; '.join(faults[:5])}. The log of zero or of a "
            "negative number does that, as does division by zero. Change the transform, or set "
            "those cells to NaN to have them treated as missing."
        )
