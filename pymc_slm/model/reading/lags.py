"""W2.lag(x) in a formula: the lag under other weights, with rows matched to areas by id."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.model.design.specification import Specification
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.formula.recipe import Recipe
from pymc_slm.model.terms import PanelRows, Rows
from pymc_slm.weights import Weights, match_ids
from pymc_slm.weights.ids import IdLookup, Labels, show


@dataclass(frozen=True, eq=False)
class Lag:
    """Stands for the user's weights while a formula is evaluated."""

    given: Weights
    W: Weights  # the same, with the ids of the model's areas
    areas: pd.Index  # that have a row
    matrix: sparse.csr_array | None  # on the rows. None leaves each value in its own row

    def lag(
        self, x: pd.Series, id: Labels | bool | None = None, time: Labels | None = None
    ) -> pd.Series | np.ndarray:
        if self.matrix is None:
            return x
        if id is not None:
            return self.given.lag(x, id, time)
        return pd.Series(self.matrix @ np.asarray(x, dtype=float))


class Through(NamedTuple):
    """The slope of a regressor that is a lag: a row's change reaches others by this matrix."""

    matrix: sparse.csr_array
    slope: np.ndarray  # of what is lagged


def is_lagged(code: str) -> bool:
    return ".lag(" in code


def lagged_by(code: str, recipe: Recipe) -> sparse.csr_array | None:
    """The matrix, if the code is one lag and nothing around it."""
    call = syntax.as_call(code) if code.count(".lag(") == 1 else None
    if call is None or len(call.arguments) != 1 or call.keywords:
        return None
    own = recipe.context.get(call.function.removesuffix(".lag"))
    return own.matrix if isinstance(own, Lag) else None


def without_lags(recipe: Recipe) -> Recipe:
    """With x in place of each lag of x."""
    lags = {
        n: replace(own, matrix=None) for n, own in recipe.context.items() if isinstance(own, Lag)
    }
    return _with(recipe, lags)


def on_rows(recipe: Recipe, arguments: Specification, rows: Rows) -> Recipe:
    """The recipe whose lags are for these rows."""
    texts = [arguments.formula, arguments.endogenous or "", *arguments.side_formulas.values()]
    lags = {}
    for name in set(re.findall(r"(?<![\w.])(\w+)\.lag\(", " ".join(texts))):
        if isinstance(own := recipe.context.get(name), Weights | Lag):
            lags[name] = _lag(name, own, arguments, rows)
    return _with(recipe, lags)


def as_given(context: Context) -> Context:
    """For expressions that are evaluated before the rows have been placed."""
    return {name: own.given if isinstance(own, Lag) else own for name, own in context.items()}


def _with(recipe: Recipe, lags: dict[str, Lag]) -> Recipe:
    sides = {name: _with(side, lags) for name, side in recipe.sides.items()}
    return replace(recipe, context={**recipe.context, **lags}, sides=sides) if lags else recipe


def _lag(name: str, given: Weights | Lag, arguments: Specification, rows: Rows) -> Lag:
    if isinstance(given, Weights):
        given.fixed()
    ids, place = rows.map
    areas = ids[place]
    period = rows.period if isinstance(rows, PanelRows) else np.zeros(len(rows), dtype=int)
    if isinstance(rows, PanelRows) and (count := rows.n_absent + rows.unmapped):
        raise ValueError(
            f"{name}.lag() needs the values of the {count:,} rows that the panel lacks, which "
            "under absent='unobserved' still spill over. Use a Durbin kind, add those rows, or if "
            "the areas did not exist in those periods, pass absent='nonexistent'."
        )
    if not pd.MultiIndex.from_arrays([areas, period]).is_unique:
        raise ValueError(
            f"{name}.lag() needs exactly one row for each area, and in a panel in each period. "
            f"Compute the lag in the table, with {name}.lag(values, id=ids)."
        )
    if isinstance(given, Lag) and len(lost := given.areas.difference(areas)):
        raise ValueError(
            f"{name}.lag() needs a row for every fitted area, and there is none for {show(lost)}. "
            "Pass them all, and select rows afterwards."
        )
    W = given.W if isinstance(given, Lag) else _with_ids(name, given, arguments, rows, areas)
    try:
        own = W.ids[match_ids(areas, W.ids)]
    except ValueError as error:
        raise ValueError(f"{name}.lag() needs every area in {name}. {error}") from None
    order = np.argsort(period, kind="stable")
    blocks = [
        W.subset(own[each]).sparse for each in np.split(order, np.bincount(period).cumsum()[:-1])
    ]
    back = np.argsort(order)
    first = given.given if isinstance(given, Lag) else given
    return Lag(first, W, areas.unique(), sparse.block_diag(blocks, format="csr")[back][:, back])


def _with_ids(
    name: str, W: Weights, arguments: Specification, rows: Rows, areas: pd.Index
) -> Weights:
    """Weights with no ids of the areas are in the table's order, or in that of the model's W."""
    main = arguments.W if isinstance(arguments.W, Weights) else rows.weights
    if main == W or (W.has_ids and (IdLookup(W.ids).find(areas) >= 0).all()):
        return W
    is_by_row = W.ids.equals(arguments.data.index) and W.has_ids
    if len(areas) == W.n and (is_by_row or not rows.has_map):
        return Weights(W.links, areas, W.style)
    if main is None or (W.has_ids and main.has_ids):
        return W  # whose ids do not fit, as matching them will say
    is_ordered = isinstance(rows, PanelRows) or (np.diff(match_ids(areas, main.ids)) > 0).all()
    if main.n != W.n or not is_ordered:
        raise ValueError(
            f"{name} lacks the areas' ids, and could be in the order of the table or in that of W. "
            f"Give it ids, as in slm.Weights({name}, ids=...)."
        )
    return Weights(W.links, main.ids, W.style)
