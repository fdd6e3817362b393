"""Links listed one to a row, by the ids of their two ends."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_slm.common import warn
from pymc_slm.weights.ids import IdLookup, IdTable, Labels, as_labels, first_number, make_ids, show
from pymc_slm.weights.sources import from_triplets, rename


def number_ends(sources: pd.Index, targets: pd.Index) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The ids in order of appearance, sources first, and the positions of each link's ends."""
    rows, ids = sources.factorize()
    codes, distinct = targets.factorize()
    # One column of codes may have lost the zeros that pad the other.
    positions = IdLookup(ids).find(distinct)
    new = positions < 0
    positions[new] = len(ids) + np.arange(new.sum())
    return (ids.append(distinct[new]) if new.any() else ids).rename(None), rows, positions[codes]


def read_edges(
    table: IdTable, source: str, target: str, weight: str | None, ids: Labels | None
) -> tuple[csr_array, pd.Index]:
    """The matrix of a table's links, and the ids of its rows."""
    if source == target:
        raise ValueError(f"source and target are both {source!r}. Name a column for each end.")
    sources, targets = _column(table, source), _column(table, target)
    values = np.ones(len(sources)) if weight is None else _numbers(_column(table, weight), weight)
    if not len(sources) == len(targets) == len(values) > 0:
        raise ValueError("The table's columns must be equally long, and list at least one link.")
    if sources.hasnans:
        where = show(np.flatnonzero(sources.isna()))
        raise ValueError(f"{source!r} is missing at positions {where}. Remove those rows.")
    if (alone := targets.isna()).any():
        if weight is not None and (lost := alone & (values > 0)).any():
            where = show(np.flatnonzero(lost))
            raise ValueError(f"The links at positions {where} have a weight but no {target!r}.")
        targets = as_labels(np.where(alone, sources.astype(object), targets.astype(object)))
        values = np.where(alone, 0, values)
    own, rows, columns = number_ends(sources, targets)
    if ids is not None:
        given = make_ids(ids)
        positions = IdLookup(given).find(own)
        if (positions < 0).any():
            raise ValueError(
                f"The table names areas that are not in ids: {show(own[positions < 0])}. Add them, "
                "or leave out their links."
            )
        return from_triplets(positions[rows], positions[columns], values, given), given
    own = make_ids(own)
    links = from_triplets(rows, columns, values, own)
    return rename(links, own, None if first_number(own) is None else own.sort_values())


def report_one_way(links: csr_array) -> None:
    """Warn of a list that gives each pair of neighbours once, as tables of borders often do."""
    held = links != 0
    own = int(held.diagonal().sum())
    if held.nnz - own > 2 and held.multiply(held.T).nnz == own:
        warn(
            "No link is listed in both directions, so each counts for its first area only. If the "
            "areas are each other's neighbours, call .symmetrize() on these weights.",
            "one-way links",
        )


def _column(table: IdTable, name: str) -> pd.Index:
    if isinstance(table, pd.Series):  # as libpysal's Graph.adjacency is
        table = table.reset_index()
    if isinstance(table, pd.DataFrame) and name not in table and name in table.index.names:
        return as_labels(table.index.get_level_values(name))
    names = getattr(table, "column_names", getattr(table, "columns", None))
    if names is None and not hasattr(table, "keys"):
        raise TypeError(
            f"from_edges takes a table or a dict of columns, not {type(table).__name__}. For a "
            'file, use read_weights, and for a list of pairs, pd.DataFrame(pairs, columns=["from", '
            '"to"]).'
        )
    names = list(table if names is None else names)  # type: ignore[arg-type]
    if not np.isscalar(name) or names.count(name) != 1:
        raise ValueError(f"{name!r} must name one column. The columns are {show(names, 20)}.")
    return as_labels(table[name])


def _numbers(column: pd.Index, name: str) -> np.ndarray:
    if column.dtype.kind in "biuf" or column.inferred_type in ("decimal", "boolean"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    raise ValueError(
        f"The weights {name!r} are not numbers: {show(column.unique(), 3)}. Convert them, or read "
        'the file with read_weights, or with pandas and decimal=",".'
    )
