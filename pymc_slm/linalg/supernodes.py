"""The structure of a sparse factor: what every matrix with one pattern has in common."""

import numpy as np

from .ordering import eliminate, group_by, inverted


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class Supernodes:
    """Elimination order, supernodes and fronts of a symmetric pattern, as kernels take them."""

    def __init__(
        self,
        n: int,
        rows: np.ndarray,
        cols: np.ndarray,
        tail: np.ndarray,
        negative: np.ndarray,
        uses: int,
    ) -> None:
        from .kernels import tree

        self.n, self.entries = n, len(rows)
        order, parent, counts = elimination = eliminate(n, rows, cols, tail, uses)
        self.nnz, self.flops = int(counts.sum(dtype=np.int64)), elimination.flops

        is_negative = np.zeros(n, np.int32)
        is_negative[negative] = 1
        top = np.empty(n, np.int32)
        tree.group_columns(
            n, parent, counts, is_negative[order], top, np.empty(4 * n + 4, np.int64)
        )
        tops = np.flatnonzero(top == np.arange(n))
        count = len(tops)
        owner = np.full(n + 1, count, np.int32)
        owner[tops] = np.arange(count)
        owner[:n] = owner[top]
        parent = owner[parent[tops]]
        height = np.bincount(owner[:n], minlength=count) + counts[tops].astype(np.int64) - 1

        rank, front = np.full(count + 1, count, np.int32), np.empty(count, np.int64)
        work = np.zeros(6 * count + 6, np.int64)
        self.workspace: int = tree.schedule(count, parent, height, rank, front, work)
        sequence = inverted(rank[:count])
        first, regrouped = group_by(rank[owner[:n]], count)
        self.order = order[regrouped]
        self.rank = inverted(self.order)
        self.negative = is_negative[self.order]
        self._lay_out(rows, cols, first, rank[parent[sequence]], height[sequence], front[sequence])

    def _lay_out(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        first: np.ndarray,
        parent: np.ndarray,
        height: np.ndarray,
        front: np.ndarray,
    ) -> None:
        from .kernels.tree import row_structure

        n, count, width = self.n, len(parent), np.diff(first)
        first = first.astype(np.int32)
        row_start, panel_start = _starts(height), _starts(height * width)
        self.stored = int(panel_start[-1])
        self.tallest = int(height.max(initial=0))
        self.largest_panel = int((height * width).max(initial=0))

        rows, cols = self.rank[rows], self.rank[cols]
        start, by_row = group_by(np.maximum(rows, cols), n)
        columns = np.minimum(rows, cols)[by_row]
        owner = np.repeat(np.arange(count, dtype=np.int32), width)
        structure, in_parent = np.zeros((2, row_start[-1]), np.int32)
        place, filled = np.empty(len(rows), np.int64), np.empty(count, np.int64)
        row_structure(
            n, count, start, columns, owner, first, parent, row_start, structure, in_parent, place,
            filled,
        )  # fmt: skip
        entry_start, by_owner = group_by(owner[columns], count)
        eldest = np.full(count + 1, count, np.int32)
        np.minimum.at(eldest, parent, np.arange(count, dtype=np.int32))
        eldest[eldest == count] = -1
        sign = 1.0 - 2.0 * self.negative[first[:-1]]

        shape = (count, first, row_start, panel_start)
        self.for_solves = (*shape, structure)
        self.for_fronts = (
            *shape, sign, parent, in_parent, front, eldest,
            entry_start, by_row[by_owner], place[by_owner],
        )  # fmt: skip

    def solve(self, lower: np.ndarray, upper: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Solve L S U' x = b, given the panels of L and U."""
        from .kernels.triangular import forward

        x = right_hand_side(b, self.n).take(self.order, axis=0)
        k = x.size // max(self.n, 1)
        if k:
            forward(*self.for_solves, lower, k, x, np.empty(self.tallest * k))
        x[self.negative > 0] *= -1
        return self.back_substitute(upper, x)

    def back_substitute(self, upper: np.ndarray, x: np.ndarray) -> np.ndarray:
        """U^-T x in the original order, overwriting x, which is in elimination order."""
        from .kernels.triangular import backward

        k = x.size // max(self.n, 1)
        if k:
            backward(*self.for_solves, upper, k, x, np.empty(self.tallest * k))
        return x.take(self.rank, axis=0)


def right_hand_side(b: np.ndarray, n: int) -> np.ndarray:
    """`b` as floats, once it is known to have n rows."""
    b = np.asarray(b, dtype=float)
    if b.ndim not in (1, 2) or len(b) != n:
        raise ValueError(f"expected an array of shape ({n},) or ({n}, k), not {b.shape}")
    return b
