"""Where the rows of a table are in the weights."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import PerRow, SlmWarning, show, warn
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.terms import KINDS, Call, FreeRows, GroupedRows, Rows, Spatial, Term
from pymc_slm.model.terms.flows import FlowRows
from pymc_slm.weights import Weights, align
from pymc_slm.weights.alignment import row_labels
from pymc_slm.weights.pairs import Pairs


def place_rows(arguments: Specification, keep: np.ndarray) -> Rows:
    """Match rows to areas. Unless `area=` groups them, W is cut and ordered to the kept rows."""
    table, W = arguments.data, arguments.W
    labels = np.array(table.index.to_flat_index())[keep]
    if arguments.kind == "none":
        if not isinstance(W, Weights) or arguments.area is None:
            return FreeRows.on(labels)
        return FreeRows.on(labels, W, align(table, W, arguments.area, repeats=True)[keep])
    if isinstance(W, Pairs):
        return FlowRows.of(W)
    assert isinstance(W, Weights) and isinstance(arguments.M, Weights | None)
    M = None if arguments.M is None else on_same_areas(arguments.M, W)
    has_errors = KINDS[arguments.kind].has_error_matrix
    if arguments.area is not None:
        area = align(table, W, arguments.area, repeats=True)[keep]
        return GroupedRows(labels, W, (M or W) if has_errors else None, area)

    position = align(table, W, arguments.id)[keep]
    if len(position) != W.n or (position != np.arange(W.n)).any():
        W = _subset(W, position, "W")
        M = None if M is None else _subset(M, position, "M")
    return Rows.of(W, (M or W) if has_errors else None)


def without_links(table: pd.DataFrame, id: PerRow) -> Weights:
    """The areas of a panel that has no map."""
    ids = row_labels(table, id).dropna().unique()
    with warnings.catch_warnings(action="ignore", category=SlmWarning):  # of islands
        return Weights(sparse.csr_array((len(ids), len(ids))), ids=ids)


def map_of(call: Call, named: Mapping[str, Weights], arguments: Specification) -> Weights:
    """The map of a spatial term."""
    W = named.get(call.keywords.get("W", ""), arguments.W)
    if not isinstance(W, Weights):
        raise ValueError(
            f"{call.text} needs one map. Pass weights as W, or name them in the term: "
            f"{call.function}({call.arguments[0]}, W=name)."
        )
    return W


def on_map_of_terms(rows: Rows, terms: Sequence[Term]) -> Rows:
    """Rows that no argument placed are where a spatial term has them, by choice on the main W."""
    factors = (factor for term in terms for factor in term.pieces)
    spatial = [factor for factor in factors if isinstance(factor, Spatial)]
    if rows.has_map or not spatial:
        return rows
    first = min(spatial, key=lambda factor: "W" in factor.call.keywords)
    return FreeRows.on(rows.ids, first.W, first.matrix.indices.copy())


def on_same_areas(M: Weights, W: Weights) -> Weights:
    if M.n != W.n:
        raise ValueError(f"M has {M.n:,} areas but W has {W.n:,}. Build both on the same areas.")
    if M.ids.equals(W.ids):
        return M
    if not M.has_ids:
        return M.with_ids(W.ids)
    try:
        return M.subset(W.ids).with_ids(W.ids)
    except ValueError:
        raise ValueError(
            f"M's ids ({show(M.ids, 3)}) are not W's ({show(W.ids, 3)}). Give both the same "
            "ones, with Weights(source, ids=...)."
        ) from None


def _subset(W: Weights, position: np.ndarray, name: str) -> Weights:
    part = W.subset(W.ids[position])
    stranded = part.islands.difference(W.islands)
    if len(stranded):
        warn(
            f"Dropping rows with missing values left these areas with no neighbour in {name}: "
            f"{show(stranded)}. They stay in the model as islands, with a spatial lag of zero.",
        )
    return part
