"""What the links of a square sparse matrix show without any factorisation."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Relative differences below this are put down to rounding.
ROUNDING = 1e-13


def canonical(matrix: object) -> sparse.csr_array:
    """A checked private copy with sorted indices and no stored zeros."""
    given = sparse.csr_array(matrix)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] == 0:
        raise ValueError(f"the matrix must be square and not empty, but has shape {given.shape}")
    if given.dtype.kind == "c":
        raise TypeError("the matrix must be real")
    W = given.astype(float, copy=True)
    W.sum_duplicates()
    W.eliminate_zeros()
    if not np.isfinite(W.data).all():
        raise ValueError("the matrix has NaN or infinite entries")
    return W


def row_numbers(W: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(W.shape[0], dtype=W.indices.dtype), np.diff(W.indptr))


def symmetrised(W: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray] | None:
    """Symmetric S and positive d with S = diag(d) W diag(d)^-1, if there are any.

    d is given by its logarithm, since it can overflow on a long chain of lopsided links.
    """
    transposed = W.T.tocsr()
    if not (
        np.array_equal(W.indptr, transposed.indptr)
        and np.array_equal(W.indices, transposed.indices)
        and np.array_equal(W.data > 0, transposed.data > 0)
    ):
        return None
    ratio = transposed.data / W.data
    step, rows = 0.5 * np.log(ratio), row_numbers(W)

    def fits(log_scale: np.ndarray) -> bool:
        error = log_scale[rows] - log_scale[W.indices] - step
        return bool(abs(error).max(initial=0) <= 1e-12)

    if not step.any():
        return W, np.zeros(W.shape[0])
    log_scale = 0.5 * np.log(np.maximum(np.diff(W.indptr), 1))  # a standardised neighbour list
    if not fits(log_scale):
        log_scale = _sum_along_forest(W, rows, step)
        if not fits(log_scale):
            return None
    return sparse.csr_array((W.data * np.sqrt(ratio), W.indices, W.indptr), W.shape), log_scale


def _sum_along_forest(W: sparse.csr_array, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Sum `step` over the links from each node up to the root of its component."""
    n = W.shape[0]
    roots = np.unique(csgraph.connected_components(W, connection="strong")[1], return_index=True)[1]
    indices, indptr = np.r_[W.indices, roots], np.r_[W.indptr, W.nnz + len(roots)]
    joined = sparse.csr_array((np.ones(len(indices)), indices, indptr), (n + 1, n + 1))
    parent = csgraph.breadth_first_order(joined, n)[1]
    parent[n] = n
    total, upward = np.zeros(n + 1), W.indices == parent[rows]
    total[rows[upward]] = step[upward]
    while (parent != n).any():
        total, parent = total + total[parent], parent[parent]
    return total[:n]


def cyclic_part(W: sparse.csr_array) -> sparse.csr_array:
    """W without the links and nodes that lie on no cycle; only zero eigenvalues are lost."""
    label, rows = csgraph.connected_components(W, connection="strong")[1], row_numbers(W)
    inner = label[rows] == label[W.indices]
    used = np.bincount(rows[inner], minlength=W.shape[0]) > 0
    if inner.all() and used.all():
        return W
    number, size = np.cumsum(used) - 1, int(used.sum())
    entries = (W.data[inner], (number[rows[inner]], number[W.indices[inner]]))
    return sparse.csr_array(entries, shape=(size, size))


def growth_of_row_sums(W: sparse.csr_array) -> float | None:
    """c such that W (W 1) = c (W 1), if there is one. It is exactly 1 for standardised rows."""
    sums = W @ np.ones(W.shape[0])
    largest = abs(sums).argmax()
    if sums[largest] == 0:
        return 0.0
    again = W @ sums
    c = float(again[largest] / sums[largest])
    if (abs(again - c * sums) > ROUNDING * abs(c * sums)).any():
        return None
    return 1.0 if abs(c - 1) < ROUNDING else c


def has_bipartite_component(W: sparse.csr_array) -> bool:
    """Whether some strong component of a `cyclic_part` has only cycles of even length."""
    doubled = sparse.block_array([[None, W], [W, None]], format="csr")
    even, odd = csgraph.connected_components(doubled, connection="strong")[1].reshape(2, -1)
    return bool((even != odd).any())


def banded(W: sparse.csr_array) -> sparse.coo_array:
    """W with rows and columns in reverse Cuthill-McKee order, which narrows its band."""
    order = csgraph.reverse_cuthill_mckee(abs(W))
    rank = np.argsort(order)
    return sparse.coo_array((W.data, (rank[row_numbers(W)], rank[W.indices])), W.shape)
