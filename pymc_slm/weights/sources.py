"""Matrices, tables, dicts and libpysal objects, as a matrix of links and its ids."""

from collections.abc import Mapping
from itertools import chain
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.weights.ids import IdLookup, Labels, as_labels, first_number, make_ids, match_ids
from pymc_slm.weights.limits import check_size
from pymc_slm.weights.links import show_links

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from libpysal.weights import W

type Source = sparse.sparray | sparse.spmatrix | ArrayLike | pd.DataFrame | Mapping | Graph | W

_SOURCES = "a SciPy sparse matrix, a square array, a dict of neighbours, or a libpysal Graph or W"


def read_source(source: Source, ids: Labels | None) -> tuple[sparse.csr_array, pd.Index]:
    """A new matrix of the source's links, and the ids of its rows."""
    if isinstance(source, str | PathLike):
        raise TypeError(f"To take weights from a file, use read_weights({str(source)!r}).")
    if hasattr(type(source), "geometry"):
        raise TypeError("To take weights from shapes, use Weights.from_geometry or Weights.knn.")
    if isinstance(source, Mapping) and not sparse.issparse(source):
        return rename(*_from_dict(source), ids)
    if isinstance(source, pd.DataFrame):
        return rename(*_from_frame(source), ids)
    # libpysal is recognised by its attributes, because importing it takes seconds.
    if hasattr(type(source), "adjacency") and hasattr(type(source), "unique_ids"):
        return rename(*_from_graph(source), ids)
    if hasattr(type(source), "id_order") and hasattr(source, "sparse"):
        return _from_pysal(source, ids)
    return _from_matrix(source, ids)


def rename(
    links: sparse.csr_array, own: pd.Index, ids: Labels | None
) -> tuple[sparse.csr_array, pd.Index]:
    """Put a source with ids of its own in the order of `ids`, or name its numbered areas."""
    if ids is None:
        return links, own
    given = make_ids(ids, len(own))
    shared = np.mean(IdLookup(own).find(given) >= 0)
    # Shuffled ids that mostly match were meant to match, and the rest are mistakes.
    are_names = shared < 0.5 or (shared < 1 and given.is_monotonic_increasing)
    if first_number(own) is not None and are_names:
        order = np.argsort(own.to_numpy())
    else:
        order = match_ids(given, own)
    return links[order][:, order], given


def from_triplets(
    rows: np.ndarray, columns: np.ndarray, values: ArrayLike, ids: pd.Index
) -> sparse.csr_array:
    """The matrix of these links, none of which may come twice."""
    values = np.asarray(values, dtype=float)
    links = sparse.csr_array((values, (rows, columns)), shape=(len(ids), len(ids)))
    if links.nnz < len(values):
        again = pd.Index(np.asarray(rows, dtype=np.int64) * len(ids) + columns).duplicated()
        raise ValueError(
            f"Duplicate links: {show_links(ids, rows[again], columns[again])}. List each link "
            "once. If their weights are meant to add up, sum them first."
        )
    return links


def _from_matrix(source: Source, ids: Labels | None) -> tuple[sparse.csr_array, pd.Index]:
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(float), np.nan)
    try:
        matrix: sparse.sparray = source if sparse.issparse(source) else np.asarray(source)
    except ValueError:
        raise ValueError(f"The rows differ in length. Weights take {_SOURCES}.") from None
    if matrix.dtype.kind not in "biuf" or matrix.ndim == 0:
        raise TypeError(
            f"Weights take real numbers, as {_SOURCES}, not {type(source).__name__} "
            f"of {matrix.dtype}. For a list of links, use Weights.from_edges."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"A weights matrix must be square, not of shape {matrix.shape}. For a list of links, "
            "use Weights.from_edges, and for coordinates, Weights.knn or Weights.distance_band."
        )
    n = matrix.shape[0]
    check_size(n, matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix)))
    index = pd.RangeIndex(n) if ids is None else make_ids(ids, n)
    if not sparse.issparse(matrix):
        return sparse.csr_array(matrix.astype(float, copy=False)), index
    if matrix.format == "csr":
        links = sparse.csr_array(matrix, copy=True)
        links.data = links.data.astype(float, copy=False)
        links.sum_duplicates()
        if links.nnz == matrix.nnz:
            return links, index
    entries = matrix.tocoo()
    return from_triplets(entries.row, entries.col, entries.data, index), index


def _from_frame(frame: pd.DataFrame) -> tuple[sparse.csr_array, pd.Index]:
    try:
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        values = None
    if values is None or len(frame) != len(frame.columns):
        raise ValueError(
            f"A DataFrame of weights must be square and hold numbers, but this has {len(frame):,} "
            f"rows and the columns {show(frame.columns)}. For a list of links, use "
            "Weights.from_edges(table, source, target); for a matrix with a column of ids, "
            "table.set_index(column); and for coordinates, Weights.knn or Weights.distance_band."
        )
    links, ids = _from_matrix(values, frame.index)
    columns = make_ids(frame.columns)
    if ids.equals(pd.RangeIndex(len(ids))) and (IdLookup(ids).find(columns) < 0).any():
        return links, columns  # a matrix read from CSV, with a header and no row names
    if columns.equals(pd.RangeIndex(len(ids))) and first_number(ids) != 0:
        return links, ids
    return links[:, np.argsort(_find_neighbours(columns, ids))], ids


def _from_dict(source: Mapping) -> tuple[sparse.csr_array, pd.Index]:
    check_size(len(source))
    ids = make_ids(list(source))
    lists = list(source.values())
    if any(isinstance(near, str) or not hasattr(near, "__len__") for near in lists):
        raise TypeError("A dict must give each area a list of neighbours, or a dict of weights.")
    rows = np.repeat(np.arange(len(ids)), [len(near) for near in lists])
    columns = _find_neighbours(as_labels(list(chain.from_iterable(lists))), ids)
    weights = (near.values() if isinstance(near, Mapping) else [1.0] * len(near) for near in lists)
    return from_triplets(rows, columns, list(chain.from_iterable(weights)), ids), ids


def _from_pysal(weights: "W", ids: Labels | None) -> tuple[sparse.csr_array, pd.Index]:
    if weights.id_order is None:
        return _from_matrix(weights.sparse, ids)
    return rename(*_from_matrix(weights.sparse, weights.id_order), ids)


def _from_graph(graph: "Graph") -> tuple[sparse.csr_array, pd.Index]:
    ids, adjacency = make_ids(graph.unique_ids), graph.adjacency
    check_size(len(ids), len(adjacency))
    rows, columns = (
        _find_neighbours(as_labels(adjacency.index.get_level_values(side)), ids) for side in (0, 1)
    )
    return from_triplets(rows, columns, adjacency.to_numpy(), ids), ids


def _find_neighbours(neighbours: pd.Index, ids: pd.Index) -> np.ndarray:
    positions = IdLookup(ids).find(neighbours)
    if (positions < 0).any():
        raise ValueError(
            f"The neighbours {show(neighbours[positions < 0].unique())} are not among the areas "
            f"({show(ids)}). Give every area an entry, empty if it has no neighbours."
        )
    return positions
