"""Sparse Cholesky factorisation with signs, K = L S L' where S = diag(+-1)."""

import numpy as np
from numpy.typing import ArrayLike

from .supernodes import Supernodes, right_hand_side


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A pivot had the wrong sign or was not finite."""


def _indices(name: str, given: ArrayLike, n: int) -> np.ndarray:
    indices = np.asarray(given)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be a one-dimensional sequence of integers")
    if indices.size and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} must lie between 0 and {n - 1}")
    return indices.astype(np.int32)


def analyse(
    n: int, rows: ArrayLike, cols: ArrayLike, tail: ArrayLike = (), negative: ArrayLike = ()
) -> "Symbolic":
    """Order a symmetric n x n pattern, ready to factor any matrix that has it.

    `rows` and `cols` list the entries in any order, each off-diagonal pair once, either way round.
    The indices in `tail` (dense columns, Lagrange multipliers) are eliminated last, in that order.
    Those of them in `negative` have negative pivots, as multipliers in [[Q, C'], [C, 0]] do.

    >>> factor = analyse(2, [0, 1, 1], [0, 0, 1]).factor([2.0, 1.0, 2.0])
    >>> factor.solve([3.0, 3.0]).round(12)
    array([1., 1.])
    """
    rows, cols = _indices("rows", rows, n), _indices("cols", cols, n)
    tail, negative = _indices("tail", tail, n), _indices("negative", negative, n)
    if len(rows) != len(cols):
        raise ValueError(f"rows has {len(rows)} entries but cols has {len(cols)}")
    if max(n, 2 * len(rows)) >= 2**31 - 2:
        raise ValueError("the pattern is too large: at most 2**30 entries are supported")
    if len(np.unique(tail)) != len(tail):
        raise ValueError("tail lists an index twice")
    if not np.isin(negative, tail).all():
        raise ValueError("every index in negative must also be in tail")
    pairs = np.sort(np.minimum(rows, cols) * np.int64(n) + np.maximum(rows, cols))
    if (pairs[1:] == pairs[:-1]).any():
        raise ValueError("an entry is listed twice: give each pair once, in either orientation")
    return Symbolic(Supernodes(int(n), rows, cols, tail, negative, uses=100))


class Symbolic:
    """An analysed pattern. `nnz`, `flops` and `bytes` say what one factor costs."""

    def __init__(self, supernodes: Supernodes) -> None:
        self.supernodes = supernodes
        self.n, self.nnz, self.flops = supernodes.n, supernodes.nnz, supernodes.flops
        self.bytes = 8 * supernodes.stored

    def factor(self, values: ArrayLike) -> "CholeskyFactor":
        """Factor the matrix with these entries, aligned with `rows` and `cols`."""
        panels = np.empty(self.supernodes.stored)
        return CholeskyFactor(self.supernodes, panels, self._eliminate(values, panels))

    def logdet(self, values: ArrayLike) -> float:
        """`factor(values).logdet`, without the time and memory of storing the factor."""
        return self._eliminate(values, np.empty(0))

    def _eliminate(self, values: ArrayLike, panels: np.ndarray) -> float:
        from .kernels.symmetric import factorise

        nodes = self.supernodes
        values = np.ascontiguousarray(values, dtype=float)
        if values.shape != (nodes.entries,):
            raise ValueError(f"expected {nodes.entries} values, not shape {values.shape}")
        work, diagonal = np.empty(nodes.workspace), np.empty(nodes.n)
        if factorise(*nodes.for_fronts, values, work, diagonal, panels, len(panels) > 0):
            logdet = 2 * float(np.log(diagonal).sum())
            if np.isfinite(logdet):
                return logdet
        raise NotPositiveDefinite("the matrix has a pivot of the wrong sign or a non-finite one")


class CholeskyFactor:
    """K = L S L'. `logdet` is log|det K|."""

    def __init__(self, supernodes: Supernodes, panels: np.ndarray, logdet: float) -> None:
        self._nodes, self._panels, self.logdet = supernodes, panels, logdet

    def solve(self, b: ArrayLike) -> np.ndarray:
        """K^-1 b, for b of shape (n,) or (n, k)."""
        return self._nodes.solve(self._panels, self._panels, np.asarray(b))

    def selected_inverse(self) -> np.ndarray:
        """The entries of K^-1 at `rows` and `cols`."""
        from .kernels.symmetric import select_inverse

        nodes = self._nodes
        work, scratch = np.empty(nodes.workspace), np.empty(nodes.largest_panel)
        inverse = np.empty(nodes.entries)
        select_inverse(*nodes.for_fronts, self._panels, work, scratch, inverse)
        return inverse

    def draw(self, z: ArrayLike) -> np.ndarray:
        """Turn standard normal z, (n,) or (n, k), into draws with covariance K^-1.

        With multipliers, that holds on the other indices, and the draws meet the constraints.
        """
        from .kernels.triangular import condition

        nodes = self._nodes
        x = right_hand_side(np.asarray(z), nodes.n).take(nodes.order, axis=0)
        if nodes.negative.any():
            x[nodes.negative > 0] = 0.0
            condition(*nodes.for_solves, self._panels, x.size // nodes.n, x, nodes.negative)
        return nodes.back_substitute(self._panels, x)
