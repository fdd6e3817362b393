"""Where the rows of a table are in the weights, and the lags of their covariates."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.weights import Weights, align, as_weights
from pymc_slm.weights.ids import show


class Areas(NamedTuple):
    ids: np.ndarray
    W: Weights
    M: Weights | None
    area: np.ndarray
    grouped: bool


def place_rows(table: pd.DataFrame, keep: np.ndarray, arguments: dict[str, Any]) -> Areas:
    """Match rows to areas. Unless `area=` groups them, W is cut and ordered to the kept rows."""
    W = as_weights(arguments["W"])
    M = None if arguments["M"] is None else _on_same_areas(as_weights(arguments["M"]), W)
    if arguments["area"] is not None:
        area = align(table, W, arguments["area"], repeats=True)[keep]
        return Areas(np.array(table.index.to_flat_index())[keep], W, M, area, grouped=True)

    position = align(table, W, arguments["id"])[keep]
    rows = np.arange(len(position))
    if len(position) != W.n or (position != rows).any():
        W = _subset(W, position, "W")
        M = None if M is None else _subset(M, position, "M")
    return Areas(np.array(W.ids), W, M, rows, grouped=False)


def _on_same_areas(M: Weights, W: Weights) -> Weights:
    if M.n != W.n:
        raise ValueError(f"M has {M.n:,} areas but W has {W.n:,}. Build both on the same areas.")
    if M.ids.equals(W.ids):
        return M
    if not M.has_ids:
        return Weights(M, ids=W.ids)
    try:
        return Weights(M.subset(W.ids), ids=W.ids)
    except ValueError:
        raise ValueError(
            f"M's ids ({show(M.ids, 3)}) are not W's ({show(W.ids, 3)}). Give both the same "
            "ones, with Weights(source, ids=...)."
        ) from None


def _subset(W: Weights, position: np.ndarray, name: str) -> Weights:
    part = W.subset(W.ids[position])
    stranded = part.islands.difference(W.islands)
    if len(stranded):
        warnings.warn(
            f"Dropping rows with missing values left these areas with no neighbour in {name}: "
            f"{show(stranded)}. They stay in the model as islands, with a spatial lag of zero.",
            stacklevel=6,
        )
    return part


def lag(values: np.ndarray, areas: Areas) -> np.ndarray:
    """W times each column. Where rows are grouped, each gets the lag of the areas' means."""
    matrix = areas.W.sparse
    if not areas.grouped or values.shape[1] == 0:
        return matrix @ values if values.shape[1] else np.empty_like(values)
    counts = np.bincount(areas.area, minlength=areas.W.n)
    needed = abs(matrix).T @ counts > 0
    if (needed & (counts == 0)).any():
        raise ValueError(
            f"The areas {show(areas.W.ids[needed & (counts == 0)])} have no row, so there are no "
            "covariates to lag for their neighbours. Give each a row with a missing response, "
            "leave them out with W.subset, or choose a kind without lagged covariates."
        )
    sums = np.column_stack([np.bincount(areas.area, column, areas.W.n) for column in values.T])
    return (matrix @ (sums / np.maximum(counts, 1)[:, None]))[areas.area]


def row_sums(W: Weights) -> np.ndarray:
    return W.sparse @ np.ones(W.n)


def are_equal(sums: np.ndarray) -> bool:
    return bool(np.ptp(sums) <= 1e-9 * np.abs(sums).max())
