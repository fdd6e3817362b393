"""A fitted design applied to another table."""

import copy
import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, Table, WeightsLike, show
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.periods import as_matrices, periods_of, time_of, timeline_of
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import PER_ROW
from pymc_slm.model.formula.expressions import OTHER_COLUMNS, evaluate
from pymc_slm.model.formula.recipe import regressors
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.lags import without_lags
from pymc_slm.model.reading.steps import read_design
from pymc_slm.model.terms import PanelRows
from pymc_slm.weights import align

REPLACEABLE = (*PER_ROW, "id", "area", "time", "M")


def for_data(design: Design, data: Table, W: WeightsLike = None, **changes: PerRow) -> Design:
    """The design for changed covariates or, with an extended `W`, for added areas.

    Transforms keep their state (the mean of `center(x)`, the knots of `bs(x)`) and factors their
    levels. Rows are matched to areas as they were at first. The response may be absent. `changes`
    replaces any of `REPLACEABLE`, as is needed for those given as arrays, once the rows differ.
    """
    require_row_by_row(design)
    table, given, link = as_table(data), design.given, design.rows.link
    if given.kind == "none":  # see `with_free_rows`
        changes |= {"area": changes.pop("id")} if "id" in changes else {}
    _refuse_idle(design, W, changes)
    if is_panel := given.is_panel:
        table = _with_fitted_periods(given, table, changes)
    # The new table may have the rows that were dropped for missing values, or lack them.
    has_lags = any(shift_of(name)[1] for name in design.recipe.columns)
    is_whole = not (given.dynamic or design.rows.n_absent or has_lags)
    old = design.arguments if W is None and len(table) == len(design.rows) and is_whole else given
    if (ids := getattr(given, link)) is None or ids is False:
        old = old.but(**{link: ids})
    if changes.get("M") is not None:
        changes["M"] = as_matrices(changes["M"], is_panel)
    weights = old.W if W is None else as_matrices(W, is_panel)
    arguments = old.but(data=table, W=weights, censoring=None, event=None, entry=None, **changes)
    arguments = arguments.but(known_sd=None if old.known_sd is None else 1.0)  # it is not predicted
    for name in (link, "time", *PER_ROW):
        if name not in changes and np.ndim(getattr(old, name)):
            arguments = arguments.but(**{name: _carried(design, old, arguments, name)})
    return replace(read_design(design.recipe, arguments, design), fixed=design.fixed)


def _refuse_idle(design: Design, W: WeightsLike, changes: dict[str, PerRow]) -> None:
    given, takes = design.given, design.family.takes
    has_effect = {
        "trials": "trials" in takes,
        "case_weights": "case_weights" in takes or design.noise.is_row_noise,
        "id": design.rows.link == "id",
        "area": design.rows.link == "area" and given.W is not None,
        "time": given.time is not None,
        "M": "lam" in design.noise.matrices,
        "W": given.W is not None or bool(design.recipe.maps),
    }
    for name, value in (changes | {"W": W}).items():
        if value is not None and not has_effect.get(name, True):
            raise ValueError(f"{name}= has no effect on this model's predictions. Leave it out.")


def awaits_forecasts(design: Design) -> bool:
    """Whether a dynamic model's table ends in periods with no response, which were not fitted."""
    given, rows = design.given, design.rows
    if design.dynamic is None or not isinstance(rows, PanelRows):
        return False
    return timeline_of(time_of(given.data, given.time)).periods[-1] != rows.periods[-1]


def _with_fitted_periods(given: Specification, table: pd.DataFrame, changes: dict) -> pd.DataFrame:
    """A table of new periods alone continues the fitted one."""
    if "time" in changes or not np.isscalar(given.time):
        return table
    old, new = (periods_of(time_of(each, given.time))[1] for each in (given.data, table))
    return table if new.isin(old).any() else pd.concat([given.data, table])


def rows_of_table(design: Design, data: Table) -> np.ndarray:
    """Where the rows of `data` are in its design, which may hold absent rows and fitted periods."""
    rows, own = design.rows, np.arange(design.rows.n_present)
    if data is None or len(table := as_table(data)) == len(design.given.data):
        return own
    assert isinstance(rows, PanelRows)
    is_asked = rows.periods.isin(periods_of(time_of(table, design.given.time))[1])
    return own[is_asked[rows.period[own]]]


def _carried(design: Design, old: Specification, new: Specification, name: str) -> PerRow:
    """An argument that was given as an array, if the new table shows what it is there."""
    values, is_id = getattr(old, name), name not in PER_ROW
    if is_id and isinstance(values, pd.Index) and values.equals(old.data.index):
        return new.data.index
    origin = getattr(values, "name", None)
    if origin in old.data and origin in new.data and np.array_equal(old.data[origin], values):
        return origin
    if by_area := not is_id and design.rows.are_areas and old.time is None:
        before, after = (a.W.ids[align(a.data, a.W, a.id)] for a in (old, new))  # type: ignore[union-attr]
        source = before.get_indexer(after)
    else:
        source = np.arange(len(new.data)) if new.data.index.equals(old.data.index) else -np.ones(1)
    if (source >= 0).all() and _are_same_rows(
        design, old.data.iloc[source], new.data, by_area, origin
    ):
        return values if is_id else np.asarray(values, dtype=float)[source]
    raise ValueError(
        f"{name} was given as an array, which may not hold for the new rows. Pass {name}= again, "
        "or build the model with a column's name."
    )


def _are_same_rows(
    design: Design, old: pd.DataFrame, new: pd.DataFrame, by_area: bool, origin: object
) -> bool:
    """Whether a table with the fitted labels is the fitted one with other covariates.

    An array may have been computed from any other column, so none may differ. And a default index
    says nothing, so then some column must show that the rows are the same.
    """
    shared = old.columns.intersection(new.columns)
    same = {
        c for c in shared if old[c].reset_index(drop=True).equals(new[c].reset_index(drop=True))
    }
    if digests := design.given.context.get(OTHER_COLUMNS):  # of a model that was stored
        others = {c: column_digests(new[[c]]).items() for c in new.columns.difference(shared)}
        others = {c: own for c, own in others.items() if all(name in digests for name, _ in own)}  # type: ignore[operator]
        shared = [*shared, *others]
        same |= {c for c, own in others.items() if own <= digests.items()}  # type: ignore[attr-defined]
    covariates = {c for own in (design.recipe, *design.recipe.sides.values()) for c in own.columns}
    if set(shared) - same - {*covariates, *design.recipe.response_columns}.difference([origin]):
        return False
    is_labelled = by_area or not old.index.equals(pd.RangeIndex(len(old)))
    witnesses = same if len(same) == len(shared) else same - covariates
    return is_labelled or any(new[c].astype(str).nunique() > 1 for c in witnesses)


def column_digests(table: pd.DataFrame) -> dict[str, str]:
    """Hashes of each column's name and values, which tell whether it has changed and no more."""

    def digest(values: object) -> str:
        return hashlib.sha256(str(values).encode(errors="replace")).hexdigest()[:16]

    def content(column: pd.Series) -> object:
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
        return column.to_numpy().tobytes().hex() if is_plain else column.tolist()

    return {digest(name): digest(content(column)) for name, column in table.items()}


def require_row_by_row(design: Design) -> None:
    """Refuse terms such as I(x - x.mean()), whose meaning would change with the data."""
    for predictor in (*design.sides.values(), design):
        _require_row_by_row(predictor, design.arguments.data)


def _require_row_by_row(predictor: Predictor, table: pd.DataFrame) -> None:
    columns = replace(predictor.recipe, held={}).read(table)
    # A lag depends on other rows in a way that holds for any table, so what it lags is checked.
    n, recipe = len(table), without_lags(predictor.recipe)
    whole = predictor.linear.X if recipe is predictor.recipe else regressors(recipe, columns, n)[0]
    size = np.nan_to_num(np.abs(whole), posinf=0).max(axis=0)

    def values(code: str, part: dict) -> np.ndarray:
        count = len(next(iter(part.values())))
        return np.asarray(evaluate(code, part, recipe.context, copy.deepcopy(recipe.state), count))

    codes = (code for term in predictor.effects for each in term.codes.values() for code in each)
    own = {code: values(code, columns) for code in codes if "(" in code}
    for rows in (np.arange(n // 3, -1, -1), np.arange(n - 1, n // 2, -1)):
        part = {name: values[rows] for name, values in columns.items()}
        X, _ = regressors(recipe, part, len(rows))
        same = np.isclose(X, whole[rows], 0, 1e-9 * size, equal_nan=True)
        moving = [*np.array(predictor.linear.names)[~same.all(axis=0)]]
        moving += [code for code, full in own.items() if _differ(values(code, part), full, rows)]
        if moving:
            raise ValueError(
                f"The value of {show(moving)} in one row "
                "depends on the other rows, so it would change its meaning with the data. Use "
                "center(x) or scale(x), which remember their constants, or compute it in the table."
            )


def _differ(part: np.ndarray, whole: np.ndarray, rows: np.ndarray) -> bool:
    if whole.dtype.kind != "f":
        return not np.array_equal(part, whole[rows])
    return bool((np.abs(part - whole[rows]) > 1e-9 * np.abs(whole).max()).any())
