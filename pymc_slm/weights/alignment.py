"""Which area each row of a table belongs to."""

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_slm.common import warn
from pymc_slm.weights.core import Weights, as_weights
from pymc_slm.weights.ids import ID_LIKE, IdLookup, Labels, as_labels, first_number, match_ids, show
from pymc_slm.weights.sources import Source

type RowIds = Hashable | Labels  # a column's name, an id for each row, False or None
type Column = pd.Index | pd.api.extensions.ExtensionArray

_PROBE_ROWS = 16
# An index is of row numbers, not codes, if it could come from a table up to this many times longer.
_MOST_FILTERED = 10
_REMEDY = "to match rows to areas by id, or id=False if the rows are already in W's order."


def align(
    table: pd.DataFrame, W: Source, id: RowIds = None, *, repeats: bool = False
) -> np.ndarray:
    """For each row of `table`, the position of its area in `W`.

    `id` is a column name, or one id for each row. With None, rows are taken in order unless the
    table shows that they are in another. With False they are taken in order regardless.
    `repeats=True` allows several rows to an area, and areas with no row.

    >>> W = slm.Weights({"a": ["b"], "b": ["a"]})
    >>> align(pd.DataFrame({"tract": ["b", "a"]}), W, "tract")
    array([1, 0])
    """
    ids = (W if isinstance(W, Weights) else as_weights(W)).ids
    if id is None or id is False:
        if len(table) != len(ids):
            raise ValueError(
                f"The data have {len(table):,} rows but W has {len(ids):,} areas. Name the rows' "
                "areas with id=, and if rows were filtered out, use W.subset(ids of the rest). "
                "For a panel, name its periods too, with time=."
            )
        if id is None:
            _check_row_order(table, ids)
        return np.arange(len(ids))

    labels = row_labels(table, id)
    area = match_ids(labels, ids)
    if not repeats:
        rows = np.bincount(area, minlength=len(ids))
        if (rows > 1).any():
            raise ValueError(
                f"Duplicate ids in the data: {show(ids[rows > 1])}. Each area takes one row, so "
                "remove or aggregate the repeats (a merge often makes them). If they are periods "
                "of a panel, name those with time=."
            )
        if (rows == 0).any():
            raise ValueError(
                f"The data have {len(table):,} rows but W has {len(ids):,} areas: there is no row "
                f"for the ids {show(ids[rows == 0])}. Use W.subset(ids of the rows) to leave those "
                "areas out, or add rows for them."
            )
    return area


def row_labels(table: pd.DataFrame, id: RowIds) -> pd.Index:
    if id is True:
        raise TypeError('id=True names no ids. Pass id="column" or id=data.index.')
    if not np.isscalar(id):
        labels = as_labels(id)
        if len(labels) != len(table):
            raise ValueError(
                f"id has {len(labels):,} values but the data have {len(table):,} rows. "
                "Pass one id for each row, or the name of one column."
            )
        if isinstance(id, pd.Series) and _is_reordering(id.index, table.index):
            raise ValueError(
                "The Series given as id has the data's index in another order, so the data were "
                "sorted after it was taken. Pass the column's name, or id.loc[data.index]."
            )
        return labels
    if id in table.columns:
        if table[id].ndim > 1:
            raise ValueError(f"Several columns are named {id!r}. Rename all but the ids.")
        return as_labels(table[id])
    if id in table.index.names:
        return as_labels(table.index.get_level_values(id))
    raise ValueError(f"id={id!r} is not a column. The columns are {show(table.columns, 20)}.")


def _is_reordering(one: pd.Index, other: pd.Index) -> bool:
    return not (one.equals(other) or _is_row_counter(other)) and bool(one.isin(other).all())


def is_reordering_of(labels: Labels, ids: pd.Index) -> bool:
    """Whether the labels are exactly these ids, in another order."""
    if len(labels) != len(ids):
        return False
    index = pd.Index(labels, tupleize_cols=False)
    if index.equals(ids) or _is_row_counter(index):
        return False
    positions = _positions_if_ids(index, IdLookup(ids), share=1.0)
    return positions is not None and not np.array_equal(positions, np.arange(len(ids)))


def _is_row_counter(index: pd.Index) -> bool:
    """Whether this is the index that pandas gives to any new table, which says nothing."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _candidates(table: pd.DataFrame) -> Iterator[tuple[str, Hashable, Column]]:
    """Whatever might hold ids: how to describe it, its name, and its values."""
    if isinstance(table.index, pd.MultiIndex):
        for level, name in enumerate(table.index.names):
            yield f"Index level {name!r}", name, table.index.get_level_values(level)
    if not _is_row_counter(table.index):
        yield "The index", None, table.index
    for name, column in table.items():
        yield f"Column {name!r}", name, column.array


def _count_plausible(probe: np.ndarray, lookup: IdLookup) -> int:
    """How many values may be ids. A range test spares writing every integer id out as text."""
    if lookup.span is None:
        return int(np.count_nonzero(lookup.find(as_labels(probe)) >= 0))
    low, high, count = *map(float, lookup.span), 0
    for value in probe.tolist():
        with suppress(TypeError, ValueError, OverflowError):
            count += low <= float(value) <= high
    return count


def _positions_if_ids(values: Column, lookup: IdLookup, share: float) -> np.ndarray | None:
    """Where the values stand in W, if they hold at least this share of its ids."""
    if values.dtype.kind in "bc" or values.dtype.name == "geometry":
        return None
    first = np.asarray(values[: _PROBE_ROWS**2])
    probe = first[:: 1 + len(first) // _PROBE_ROWS]
    if probe.dtype.kind == "f" and lookup.ids.dtype.kind != "f" and (np.rint(probe) < probe).any():
        return None
    needed = 1.0 if share == 1 else 0.5
    try:
        # Counting repeats among the first rows rules out most columns at little cost.
        if len(set(first.tolist())) < len(first) * needed:
            return None
        if _count_plausible(probe, lookup) < len(probe) * needed:
            return None
        positions = lookup.find(as_labels(values))
    except (TypeError, ValueError, NotImplementedError):
        return None  # lists, bytes and the like are not ids
    found = np.count_nonzero(np.bincount(positions[positions >= 0]))
    return positions if found >= share * len(positions) else None


def _check_row_order(table: pd.DataFrame, ids: pd.Index) -> None:
    """Refuse a table that holds W's ids in another order, and nowhere in the same order."""
    lookup, rows = IdLookup(ids), np.arange(len(ids))
    # Nothing but an id column shares most of W's codes. Small integers can do so by chance.
    are_codes = ids.dtype != np.int64 or ids.min() > len(ids)
    reordered = []
    for description, name, values in _candidates(table):
        positions = _positions_if_ids(values, lookup, share=0.8 if are_codes else 1.0)
        if positions is None:
            continue
        if np.array_equal(positions, rows):
            return
        reordered.append((description, name, bool((positions < 0).any())))

    counter_agrees = _is_row_counter(table.index) and ids.equals(table.index)
    for description, name, partly in reordered:
        argument = "id=data.index" if name is None else f"id={name!r}"
        holds = "most, but not all, of W's ids" if partly else "W's ids in another order"
        message = f"{description} of the data holds {holds}. Pass {argument} {_REMEDY}"
        if not counter_agrees or ID_LIKE.search(str(name)):
            raise ValueError(message)
    if reordered:
        # W has no ids of its own, so this column may be no more than a ranking.
        warn(message)
        return
    _check_row_numbers(table.index, ids)
    if first_number(ids) != 0:
        return
    # A bare matrix numbers its areas from 0, where tables usually start from 1.
    for name in (name for name in table.columns if ID_LIKE.search(str(name))):
        if table[name].ndim == 1 and is_reordering_of(table[name].array, ids + 1):
            raise ValueError(
                f"Column {name!r} numbers the rows from 1 in another order than W's, which start "
                f"from 0. Pass id=data[{name!r}] - 1 {_REMEDY}"
            )


def _check_row_numbers(index: pd.Index, ids: pd.Index) -> None:
    """With W's ids nowhere in the table, the row numbers of pandas can still betray a sort."""
    if index.dtype.kind not in "iu" or not index.is_unique:
        return
    if first_number(index) == 0 and first_number(ids) == 1:
        if not ids.equals(index + 1):
            raise ValueError(
                "W numbers its areas from 1, and the index of the data numbers the rows in another "
                f"order. Pass id=data.index + 1 {_REMEDY}"
            )
        return
    are_filtered = index.name is None and index.max() < _MOST_FILTERED * len(index)
    if (are_filtered or first_number(index) in (0, 1)) and not index.is_monotonic_increasing:
        raise ValueError(
            "The index shows that the data were sorted or shuffled, and no column holds W's ids. "
            f"Restore their order with data.sort_index(), or pass id= {_REMEDY}"
        )
