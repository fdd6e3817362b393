"""Rows so long that a product such as W'W would hold a dense block of all their neighbours.

A solver gives the sum along such a row an unknown of its own, tied to it by a constraint. That
costs one dense row in a factor, where the block would cost one for each neighbour.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# A block this wide costs nothing worth saving.
_SHORTEST = 100
# A row must be this many times as long as the typical row, and as the count of rows that are as
# long. Otherwise the matrix is dense in any case.
_CONTRAST = 10


class Hubs(NamedTuple):
    """matrix = ordinary + placing @ sums, where `sums` holds the long rows at unit length."""

    ordinary: sparse.csr_array
    placing: sparse.csr_array
    sums: sparse.csr_array

    @property
    def size(self) -> int:
        return int(self.sums.shape[0])


def hubs_of(matrix: sparse.csr_array) -> Hubs | None:
    matrix = sparse.csr_array(matrix)
    lengths = np.diff(matrix.indptr)
    # The factor of a planar map has blocks about twice the root of its size already.
    least = max(_SHORTEST, 2 * len(lengths) ** 0.5)
    rows = np.flatnonzero(lengths > least)
    if not len(rows):
        return None
    rows = rows[np.argsort(-lengths[rows], kind="stable")]
    rivals = np.maximum(np.arange(1, len(rows) + 1), np.median(lengths))
    rows = rows[lengths[rows] > _CONTRAST * rivals]
    if not len(rows):
        return None
    long = matrix[rows]
    norms = np.sqrt(long.multiply(long).sum(axis=1))
    kept = np.ones(len(lengths))
    kept[rows] = 0
    ordinary = sparse.csr_array(sparse.diags_array(kept) @ matrix)
    ordinary.eliminate_zeros()
    placing = sparse.csr_array((norms, (rows, np.arange(len(rows)))), (len(lengths), len(rows)))
    return Hubs(ordinary, placing, sparse.csr_array(sparse.diags_array(1 / norms) @ long))
