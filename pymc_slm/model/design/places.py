"""The places of a flow model, and how their covariates become columns of its flows."""

import ast
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import Table, show
from pymc_slm.model.columns.cleaning import as_table, whole_as_integers
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import Context, evaluate, read_columns, resolve
from pymc_slm.weights import Weights, match_ids
from pymc_slm.weights.pairs import DEPENDENCES, Pairs

ENDS = DEPENDENCES[:2]
_CALL = re.compile(r"(?<![\w.])(origin|destination|intra)\s*\(")


class Covariate(NamedTuple):
    end: str  # "origin", "destination" or "intra"
    code: str  # on the places' table
    is_lagged: bool = False

    @property
    def term(self) -> str:
        return self.code.replace("`", "")

    @property
    def column(self) -> str:
        return f"{self.end}(lag({self.term}))" if self.is_lagged else f"{self.end}({self.term})"


class Places(NamedTuple):
    keys: tuple[str, str, str]  # the columns of the flows' two ends, and of the places' ids
    tables: tuple[pd.DataFrame, pd.DataFrame]  # of the origins and the destinations, in W's order
    covariates: tuple[Covariate, ...]
    context: dict


def with_columns_for_calls(text: str) -> tuple[str, list[Covariate]]:
    """A formula in which each call of origin, destination and intra is a column's name."""
    bare = syntax.QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    if (call := _CALL.search(bare)) is None:
        return text, []
    depth = np.cumsum([(each == "(") - (each == ")") for each in bare[call.end() - 1 :]])
    if depth.all():
        raise ValueError(f"A bracket is not closed in {text[call.start() :]!r}.")
    end = call.end() + int(np.argmin(depth != 0))
    own = _covariate(call[1], text[call.end() : end - 1])
    rest, others = with_columns_for_calls(text[end:])
    return f"{text[: call.start()]}`{own.column}`{rest}", [own, *others]


def spelled(code: str) -> str:
    return syntax.with_backticks(ast.unparse(syntax.tree(syntax.translate(code, ()))))


def _covariate(end: str, code: str) -> Covariate:
    if not code.strip():
        raise ValueError(
            f"{end}() needs a covariate of the places. For a constant, write intra(1)."
        )
    node = syntax.tree(code := spelled(code))
    if isinstance(node, ast.BinOp | ast.Tuple) or _CALL.search(code):
        raise ValueError(
            f"{end}({code}) must hold one covariate. Write {end}(a) + {end}(b) for two, and "
            f"{end}(I(a + b)) for arithmetic."
        )
    if (call := syntax.as_call(code)) is not None and call.function == "lag":
        if len(call.arguments) != 1 or call.keywords or end == "intra":
            raise ValueError(
                f"Cannot read {end}({code}). Write origin(lag(x)) or destination(lag(x))."
            )
        return Covariate(end, spelled(call.arguments[0]), True)
    return Covariate(end, code)


def for_each_end[T](given: T | Mapping[str, T]) -> tuple[T, T]:
    if isinstance(given, Mapping) and set(given) == set(ENDS):
        return given["origin"], given["destination"]
    return given, given  # type: ignore[return-value]


def _positions(table: pd.DataFrame, key: str, ids: pd.Index, what: str) -> np.ndarray:
    if key not in table.columns and key not in table.index.names:
        raise ValueError(
            f"The {what} have no column {key!r}. Theirs are {show(table.columns, 12)}."
        )
    values = table[key] if key in table.columns else table.index.get_level_values(key)
    codes, distinct = pd.factorize(values)
    if (codes < 0).any():
        raise ValueError(f"{key!r} is missing in {(codes < 0).sum():,} of the {what}. Fill it in.")
    try:
        return match_ids(np.asarray(whole_as_integers(pd.Index(distinct.tolist()))), ids)[codes]
    except ValueError as error:
        raise ValueError(f"The {what} have a {key!r} that is not in W. {error}") from None


def cells_of(flows: pd.DataFrame, keys: tuple[str, ...], maps: tuple[Weights, ...]) -> np.ndarray:
    origin, destination = (_positions(flows, keys[k], maps[k].ids, "flows") for k in (0, 1))
    cells = origin.astype(np.int64) * maps[1].n + destination
    if (again := pd.Index(cells).duplicated()).any():
        first = maps[0].ids[origin[again]][0], maps[1].ids[destination[again]][0]
        raise ValueError(
            f"{again.sum():,} flows repeat a pair, such as from {first[0]} to {first[1]}. Add them "
            "up, or fit one period or sector at a time."
        )
    return cells


def in_order(places: Table, key: str, W: Weights) -> pd.DataFrame:
    """A row for each place of W. Others may be those of the flows' other end."""
    table = as_table(places)
    if key not in table.columns and key not in table.index.names:
        raise ValueError(f"The places have no column {key!r}. Name their ids with id=.")
    ids = table[key] if key in table.columns else table.index.get_level_values(key)
    if ids.duplicated().any():
        raise ValueError(f"The places repeat {show(pd.Index(ids)[ids.duplicated()])}. Keep one.")
    try:
        rows = match_ids(W.ids, Weights({each: [] for each in ids}).ids)
    except ValueError as error:
        raise ValueError(f"The places need a row for each id of W. {error}") from None
    return table.iloc[rows].reset_index(drop=True)


def columns_used(
    covariates: tuple[Covariate, ...], end: str, table: pd.DataFrame, context: Context
) -> tuple[pd.DataFrame, dict]:
    """The part of one end's table, and of the context, that its covariates read."""
    ends = (end, "intra") if end == "origin" else (end,)
    try:
        used, borrowed = resolve([c.code for c in covariates if c.end in ends], table, context)
    except ValueError as error:
        raise ValueError(f"{'() and '.join(ends)}() read the places. {error}") from None
    return table[[name for name in table.columns if name in used]], borrowed


def _values(
    own: Covariate, W: Weights, tables: tuple[pd.DataFrame, ...], context: Context
) -> pd.Series:
    """In the last table, under the transforms that were learnt from the first."""
    state: dict = {}
    for table in tables:
        columns = read_columns(table, resolve([own.code], table, context)[0])
        values = evaluate(own.code, columns, context, state, W.n)
    if values.isna().any():
        raise ValueError(f"{own.term} is missing at {show(W.ids[values.isna()])}. Fill it in.")
    call = syntax.as_call(own.code)
    if values.dtype.kind in "biuf" and not (call and call.function in ("C", "factor")):
        return (
            pd.Series(W.sparse @ values.to_numpy(float)) if own.is_lagged else values.astype(float)
        )
    if own.is_lagged or own.end == "intra" or (call and (call.keywords or call.arguments[1:])):
        raise ValueError(
            f"{own.column} cannot hold that factor. Make its dummies columns of the places, or for "
            "a Durbin kind list the covariates to lag in durbin=."
        )
    return values.astype("category")


def place_columns(W: Pairs, tables: tuple[pd.DataFrame, ...] | None = None) -> dict[str, object]:
    """For the fitted places, or for these tables of them."""
    places, maps, ends, found = W.places, (W.origins, W.destinations), W.ends, dict[str, object]()
    for own in places.covariates:
        k = int(own.end == "destination")
        both = (places.tables[k],) if tables is None else (places.tables[k], tables[k])
        values = _values(own, maps[k], both, places.context).array.take(ends[k])
        if own.end == "intra":
            is_own = maps[0].ids.get_indexer(maps[1].ids)[ends[1]] == ends[0]
            if not is_own.any():
                raise ValueError(f"No place has a flow to itself, so remove {own.column}.")
            values = np.where(is_own, values, 0.0)
        found[own.column] = values
    return found


def table_for(W: Pairs, fitted: pd.DataFrame, flows: Table, places: Table) -> pd.DataFrame:
    """The fitted table, with other flows' covariates or other places', in the fitted order."""
    keys, maps, table = W.places.keys, (W.origins, W.destinations), fitted
    if flows is not None:
        cells = cells_of(table := as_table(flows), keys, maps)
        if (rows := pd.Index(cells).get_indexer(W.cells)).min() < 0 or len(cells) != W.n:
            raise ValueError(
                "A scenario needs just the fitted pairs, since each flow depends on the others. "
                "To predict a new pair, fit the model with it, and with NaN as its response."
            )
        table = table.iloc[rows].set_axis(fitted.index)
    tables = None
    if places is not None:
        tables = tuple(map(in_order, for_each_end(places), keys[2:] * 2, maps))
    own = {name: fitted[name] for name in fitted.columns if name.startswith("absent[")}
    own |= {keys[k]: maps[k].ids[W.ends[k]] for k in (0, 1) if keys[k] not in table}
    return table.assign(**own, **place_columns(W, tables))
