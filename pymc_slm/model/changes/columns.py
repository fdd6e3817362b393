"""The table's own columns as causes: by the chain rule, or from one level to another."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from pymc_slm.model.changes.causes import (
    Causes,
    Regressor,
    Slope,
    regressors_of,
    sides_of,
    stand_for_levels,
)
from pymc_slm.model.changes.parts import parts_in
from pymc_slm.model.changes.slopes import (
    Held,
    check_column,
    covariate_at,
    covariate_slope,
    inner_slopes,
    is_categorical,
    lag_within,
    lags_of,
    slopes,
    with_earlier,
)
from pymc_slm.model.changes.switches import OBSERVED, Switch, is_binary
from pymc_slm.model.columns.codes import Coded
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import namespace
from pymc_slm.model.formula.recipe import regressors, term_name
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.lags import Through, is_lagged, without_lags
from pymc_slm.model.terms import Product


def covariate_columns(design: Design) -> list[str]:
    """Those behind the regressors that have impacts, in the order of the formula."""
    idle = stand_for_levels(design)
    wanted = {each.name for each in regressors_of(design) if each.name not in idle}
    codes: list[str] = []
    for own in (design, *design.sides.values()):
        terms = {
            t for n, t in zip(own.linear.names, own.linear.factors, strict=True) if n in wanted
        }
        for term in (
            term
            for term in own.recipe.spec.formula
            if term_name(term) in terms - {*own.recipe.events}
        ):
            codes += map(syntax.code_of, term.factors)
    codes += [code for _, product in design.varying for code in product.cross.covariates]
    names = (name for code in codes for name, use in syntax.names_in(code) if use != "function")
    return [name for name in dict.fromkeys(names) if name in design.recipe.columns]


def of_column(
    design: Design, column: str, held: Held = None, contrasts: bool = True, per_log: bool = False
) -> tuple[Causes, Switch | None]:
    """A column through all its terms. Without `contrasts`, one of zeros and ones has a slope."""
    check_column(design, column)
    if levels := _levels(design, column, contrasts):
        switch = _switch(design, column, *levels, dict(held or {}))
        return {name: switch.levels[name] for name in levels[1]}, switch

    def of_regressors(own: Predictor) -> np.ndarray:
        found = slopes(design, column, own, held, per_log)
        if lags_of(own, column):
            return inner_slopes(own, design.arguments.data, column, held, per_log)
        return found

    def of_covariate(term: Product) -> np.ndarray:
        x = (design.recipe.read(design.arguments.data) | dict(held or {}))[column]
        return covariate_slope(design, term, column, held) * (x if per_log else 1)

    return {column: _moved(design, column, of_regressors, of_covariate)}, None


def _predictors(design: Design, column: str) -> dict[str, Predictor]:
    sides = {name: design.sides[name] for name in sides_of(design)}
    return {"mean": design} | {n: own for n, own in sides.items() if column in own.recipe.columns}


def _moved(
    design: Design,
    column: str,
    of_regressors: Callable[[Predictor], np.ndarray],
    of_covariate: Callable[[Product], np.ndarray],
) -> dict[Regressor, Slope]:
    moved: dict[Regressor, Slope] = {}
    for place, own in _predictors(design, column).items():
        names, lags, changes = own.linear.names, lags_of(own, column), of_regressors(own)
        if lags and place != "mean":
            raise lag_within(column, f"{names[min(lags)]} in {place}=")
        for j in np.flatnonzero(changes[:, : len(names)].any(axis=0)).tolist():
            change = changes[:, j] if len(changes) > 1 else changes[0, j]
            moved[Regressor(place, names[j])] = Through(lags[j], change) if j in lags else change  # type: ignore[assignment]
    for name, product in design.varying:
        if column in columns_in(product.cross.covariates):
            moved[Regressor("varying", name)] = of_covariate(product)
    return moved


def _levels(design: Design, column: str, contrasts: bool) -> tuple[int, dict[str, int]] | None:
    """A row at the reference level, and by name a row at each other one. None for a number."""
    values = design.recipe.read(design.arguments.data)[column]
    factors = [
        (own.recipe, factor)
        for own in _predictors(design, column).values()
        for term in own.recipe.spec.formula
        for factor in term.factors
        if is_categorical(own.recipe.spec, factor) and _is_factor_of(syntax.code_of(factor), column)
    ]
    is_number = isinstance(values, np.ndarray) and not factors
    if is_number and not (contrasts and is_binary(values)):
        return None
    place, distinct = pd.factorize(values, sort=True)
    rows = np.unique(place, return_index=True)[1].tolist()
    if is_number:
        return rows[0], {column: rows[1]}
    for recipe, factor in factors[:1]:  # under treatment coding, levels have their dummies' names
        parts = [*parts_in(design, recipe, [factor]).values()][: len(rows) - 1]
        X = parts[0].encoding.X[rows]
        if is_binary(X) and (X.sum(axis=0) == 1).all():
            others = {part.name: rows[X[:, part.position].argmax()] for part in parts}
            return rows[X.any(axis=1).argmin()], others
    read = namespace({column: values}, design.recipe.context)[column]
    names = read.level_names if isinstance(read, Coded) else {}
    labels = [names.get(v, f"{v:.15g}" if isinstance(v, float) else v) for v in distinct]
    return rows[0], {f"{column}[T.{v}]": row for v, row in zip(labels[1:], rows[1:], strict=True)}


def _is_factor_of(code: str, column: str) -> bool:
    call = syntax.as_call(code)
    return (call.arguments[0] if call and call.arguments else code).strip("`") == column


def _switch(
    design: Design, column: str, reference: int, others: dict[str, int], held: dict
) -> Switch:
    fitted, n = design.recipe.read(design.arguments.data), len(design.rows)
    lasting = with_earlier(column, fitted)
    has_shifts = any(shift_of(name)[0] == column != name for name in fitted)

    def everywhere(row: int | None) -> dict:
        """None leaves the column as it is."""
        own = {} if row is None else dict.fromkeys(lasting, fitted[column][np.full(n, row)])
        return fitted | held | own

    @cache
    def own_columns(own: Predictor) -> np.ndarray | None:
        """Those of X that hold the column, unless one of them holds anything else."""
        codes = {term_name(t): [*map(syntax.code_of, t.factors)] for t in own.recipe.spec.formula}
        codes = {name: each for name, each in codes.items() if column in columns_in(each)}
        flat = [code for each in codes.values() for code in each]
        if columns_in(flat) & set(fitted) - {column} or any(map(is_lagged, flat)) or has_shifts:
            return None
        names = np.array(own.linear.names)
        return np.isin(own.linear.factors, [*codes]) & ~np.isin(names, own.linear.controls)

    def X(own: Predictor, row: int | None) -> np.ndarray:
        if (
            row is not None and (kept := own_columns(own)) is not None
        ):  # which spares a table for each level
            return own.linear.X[[row]] * kept
        return regressors(without_lags(own.recipe), everywhere(row), n)[0]

    start = cache(partial(X, row=reference))

    def change_to(row: int | None) -> dict[Regressor, Slope]:
        def of_covariate(term: Product) -> np.ndarray:
            ends = (covariate_at(design, term, column, everywhere(at)) for at in (row, reference))
            return np.subtract(*ends)

        moved = _moved(design, column, lambda own: X(own, row) - start(own), of_covariate)
        if not all(
            np.isfinite(s.slope if isinstance(s, Through) else s).all() for s in moved.values()
        ):
            raise ValueError(f"A term is undefined once every row has the same {column!r}.")
        return moved

    levels = {name: change_to(row) for name, row in others.items()}
    if lasting[1:]:
        return Switch(levels | {OBSERVED: change_to(None)}, np.full(n, len(levels)))
    now = pd.Index((fitted | held)[column])
    level = pd.Index(fitted[column][[*others.values()]]).get_indexer(now)
    return Switch(levels, level)
