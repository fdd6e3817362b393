"""Factorisations of A = I - rho W, each with what it can keep from one rho to the next."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .cholesky import CholeskyFactor, Symbolic
from .structure import banded, row_numbers
from .supernodes import Supernodes, right_hand_side

_NONE = np.empty(0, np.int32)


class FilterSystem(Protocol):
    """A factored A. `logdet` is log|det A|; right-hand sides have shape (n,) or (n, k)."""

    logdet: float

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A^-1 b."""

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        """A^-T b."""

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of A^-1."""


class Pattern:
    """The analysed pattern of I + W + W': the diagonal, then each linked pair once."""

    def __init__(self, W: sparse.csr_array, symmetric: bool) -> None:
        self.n = n = W.shape[0]
        # Real and imaginary parts carry the two directions of a link through one sparse sum.
        both = W if symmetric else sparse.csr_array(W + 1j * W.T)
        rows, cols = row_numbers(both), both.indices
        pairs = rows > cols
        values, rows, cols = both.data[pairs], rows[pairs], cols[pairs]
        every = (np.concatenate([np.arange(n), x], dtype=np.int32) for x in (rows, cols))
        self.supernodes = Supernodes(n, next(every), next(every), _NONE, _NONE, uses=10)
        in_order = self.supernodes.rank[rows] > self.supernodes.rank[cols]
        there, back = values.real, values.real if symmetric else values.imag
        self.below = np.r_[W.diagonal(), np.where(in_order, there, back)]
        self.mirrored = np.r_[np.zeros(n), np.where(in_order, back, there)]

    def values(self, rho: float) -> np.ndarray:
        """A's lower triangle, once rows and columns are in elimination order."""
        values = -rho * self.below
        values[: self.n] += 1
        return values

    def cholesky(self, rho: float) -> CholeskyFactor:
        """For symmetric W; raises NotPositiveDefinite outside the bounds of rho."""
        return Symbolic(self.supernodes).factor(self.values(rho))


class ScaledCholesky:
    """A = D^-1 K D with K positive definite and D = diag(scale)."""

    def __init__(self, factor: CholeskyFactor, scale: np.ndarray) -> None:
        self._factor, self._scale, self.logdet = factor, scale, factor.logdet

    def _solve(self, b: np.ndarray, scale: np.ndarray) -> np.ndarray:
        b = right_hand_side(b, len(scale))
        scale = scale if b.ndim == 1 else scale[:, None]
        return self._factor.solve(b * scale) / scale

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b, self._scale)

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b, 1 / self._scale)

    def inverse_diagonal(self) -> np.ndarray:
        return self._factor.selected_inverse()[: len(self._scale)].copy()


class StaticLU:
    """LU in the analysed order, which is stable when |rho| < 1 / radius(|W|) and usually beyond.

    Raises LinAlgError where it is not. Without `keep`, only `logdet` is available.
    """

    def __init__(self, pattern: Pattern, rho: float, keep: bool = True) -> None:
        from .kernels.unsymmetric import factorise

        self._nodes = nodes = pattern.supernodes
        self._lower, self._upper = np.zeros((2, nodes.stored if keep else 0))
        below, mirrored = pattern.values(rho), -rho * pattern.mirrored
        work, pivots = np.empty(nodes.workspace), np.empty(nodes.n)
        growth = factorise(
            *nodes.for_fronts, below, mirrored, work, pivots, self._lower, self._upper, keep
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            self.logdet = float(np.log(abs(pivots)).sum())
        if not (np.isfinite(self.logdet) and growth < 1e5):
            raise np.linalg.LinAlgError("I - rho W needs pivoting")

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._nodes.solve(self._lower, self._upper, b)

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return self._nodes.solve(self._upper, self._lower, b)

    def inverse_diagonal(self) -> np.ndarray:
        from .kernels.unsymmetric import inverse_diagonal

        nodes = self._nodes
        work, diagonal = np.empty(nodes.workspace), np.empty(nodes.n)
        inverse_diagonal(*nodes.for_fronts[:8], self._lower, self._upper, work, diagonal)
        return diagonal[nodes.rank]


class PivotedLU:
    """SuperLU: slow, but stable for every non-singular A."""

    def __init__(self, W: sparse.csr_array, rho: float) -> None:
        from scipy.sparse.linalg import splu

        self._W, self._rho, self._n = W, rho, W.shape[0]
        try:
            self._lu = splu(sparse.csc_array(sparse.eye_array(self._n) - rho * W))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(f"I - rho W is singular at rho = {rho}") from error
        self.logdet = float(np.log(abs(self._lu.U.diagonal())).sum())

    def __reduce__(self) -> tuple[type, tuple[sparse.csr_array, float]]:
        return PivotedLU, (self._W, self._rho)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._lu.solve(right_hand_side(b, self._n))

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return self._lu.solve(right_hand_side(b, self._n), "T")

    def inverse_diagonal(self) -> np.ndarray:
        n = self._n
        starts = range(0, n, 32)
        blocks = (self.solve(np.eye(n, min(32, n - j), -j)).diagonal(-j).copy() for j in starts)
        return np.concatenate(list(blocks))


class Band:
    """LAPACK's pivoted band LU, which spares a small problem the loading of compiled kernels."""

    def __init__(self, W: sparse.csr_array) -> None:
        self._W = W = banded(W)
        offset = W.row - W.col
        self._below, self._above = int(offset.max(initial=0)), int(-offset.min(initial=0))
        self._band = np.zeros((2 * self._below + self._above + 1, W.shape[0]), order="F")
        self._band[self._below + self._above + offset, W.col] = W.data

    def _factor(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        band = -rho * self._band
        band[self._below + self._above] += 1
        band, swaps, singular = lapack.dgbtrf(band, self._below, self._above, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError(f"I - rho W is singular at rho = {rho}")
        return band, swaps

    def logdet(self, rho: float) -> float:
        return float(np.log(abs(self._factor(rho)[0][self._below + self._above])).sum())

    def total(self, rho: float) -> float:
        band, swaps = self._factor(rho)
        sums = self._W.sum(axis=1)
        return float(lapack.dgbtrs(band, self._below, self._above, sums, swaps)[0].mean())
