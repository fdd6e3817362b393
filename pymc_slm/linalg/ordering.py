"""Fill-reducing elimination orders."""

import numpy as np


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


def elimination_order(n: int, rows: np.ndarray, cols: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Sparse nodes in a fill-reducing order, then dense ones, then the tail."""
    sparse = np.ones(n, bool)
    sparse[tail] = False
    links = (rows != cols) & sparse[rows] & sparse[cols]
    rows, cols = rows[links], cols[links]
    degree = np.bincount(rows, minlength=n) + np.bincount(cols, minlength=n)
    dense = np.flatnonzero(degree > 10 * np.sqrt(n))
    if len(dense):
        sparse[dense] = False
        links = sparse[rows] & sparse[cols]
        rows, cols = rows[links], cols[links]
    nodes = np.flatnonzero(sparse)
    label = (np.cumsum(sparse) - 1).astype(np.int32)
    rows, cols = label[rows], label[cols]
    start, order = group_by(np.concatenate([rows, cols]), len(nodes))
    order = _minimum_degree(start, np.concatenate([cols, rows])[order])
    return np.concatenate([nodes[order], dense[np.argsort(degree[dense], kind="stable")], tail])


def _minimum_degree(start: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    from .kernels.minimum_degree import minimum_degree

    n = len(start) - 1
    order, work, mark = np.empty(n, np.int32), np.empty(10 * n, np.int32), np.empty(n, np.int64)
    capacity = 4 * len(neighbours) + 8 * n
    while True:
        lists = np.empty(capacity, np.int32)
        lists[: len(neighbours)] = neighbours
        if minimum_degree(n, start.copy(), lists, capacity, work, mark, order):
            return order
        capacity *= 4
