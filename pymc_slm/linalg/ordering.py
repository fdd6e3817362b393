"""Fill-reducing elimination orders, and the trees that they lead to."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .dissection import separators

# Dissection costs about as much per link as this many operations of a factorisation, and saves
# about a third of every factorisation.
DISSECTION_COST = 30_000


class Elimination(NamedTuple):
    """An order, and in that order each column's parent (n at a root) and entries in L."""

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def group_by(keys: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each key below n starts in sorted order, and the stable sort that puts it there."""
    from .kernels import tree

    start, order = np.zeros(n + 2, np.int64), np.empty(len(keys), np.int32)
    tree.group_by(n, len(keys), keys, start, order)
    return start[:-1], order


def inverted(order: np.ndarray) -> np.ndarray:
    """The inverse of a permutation."""
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return rank


def eliminate(
    n: int, rows: np.ndarray, cols: np.ndarray, tail: np.ndarray, uses: int
) -> Elimination:
    """Order sparse nodes for little fill, then dense ones, then the tail.

    `uses`, the number of factorisations expected, decides how hard to search.
    """
    links = rows != cols
    rows, cols = rows[links], cols[links]
    degree = np.bincount(rows, minlength=n) + np.bincount(cols, minlength=n)
    free = np.ones(n, bool)
    free[tail] = False
    in_body = free[rows] & free[cols]
    degree -= np.bincount(np.r_[rows[~in_body], cols[~in_body]], minlength=n)
    dense = np.flatnonzero(free & (degree > 10 * np.sqrt(n)))
    late = np.concatenate([dense[np.argsort(degree[dense], kind="stable")], tail])
    free[dense] = False
    body = np.flatnonzero(free)
    inner = (rows, cols)
    if len(late):
        in_body, number = free[rows] & free[cols], (np.cumsum(free) - 1).astype(np.int32)
        inner = (number[rows[in_body]], number[cols[in_body]])
    start, neighbours = _adjacency(len(body), *inner)

    def attempt(last: np.ndarray) -> Elimination:
        order = np.concatenate([body[_minimum_degree(start, neighbours, last)], late])
        return _tree(order, rows, cols)

    best = attempt(tail[:0])
    if best.flops * uses / 3 > DISSECTION_COST * max(len(rows), 100_000):
        graph = sparse.csr_array((np.ones(len(neighbours)), neighbours, start), (len(body),) * 2)
        if graph.nnz and len(cuts := separators(graph)):
            best = min(best, attempt(cuts), key=lambda elimination: elimination.flops)
    return best


def _adjacency(n: int, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    start, order = group_by(np.concatenate([rows, cols]), n)
    return start, np.concatenate([cols, rows])[order]


def _minimum_degree(start: np.ndarray, neighbours: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Order all nodes but `last`, which still count in the degrees of the others."""
    from .kernels.minimum_degree import minimum_degree

    n = len(start) - 1
    order, work, mark = np.empty(n, np.int32), np.empty(10 * n, np.int32), np.empty(n, np.int64)
    held = np.zeros(n, np.int32)
    held[last], order[n - len(last) :] = 1, last
    capacity = 4 * len(neighbours) + 8 * n
    while True:
        lists = np.empty(capacity, np.int32)
        lists[: len(neighbours)] = neighbours
        if minimum_degree(n, start.copy(), lists, capacity, held, work, mark, order):
            return order
        capacity *= 4


def _tree(order: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> Elimination:
    from .kernels.tree import column_counts

    n, rank = len(order), inverted(order)
    rows, cols = rank[rows], rank[cols]
    low, high = np.minimum(rows, cols), np.maximum(rows, cols)
    (start, by_low), (earlier_start, by_high) = group_by(low, n), group_by(high, n)
    parent, count = np.empty(n, np.int32), np.empty(n + 1, np.int32)
    work = np.empty(4 * n + 4, np.int32)
    column_counts(n, start, high[by_low], earlier_start, low[by_high], parent, count, work)
    return Elimination(order, parent, count[:n])
