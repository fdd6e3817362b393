"""A sparse Gaussian on a plane, by one signed Cholesky factorisation."""

import numpy as np
from scipy import sparse

from pymc_slm.linalg import analyse


class ConstrainedGaussian:
    """The Gaussian with precision Q, restricted to the plane C x = 0.

    Q may be singular where C removes its null space. Each pin i then adds a free unknown a
    with energy k (x_i + a)**2, which integrates out exactly but makes the leading block
    positive definite. No jitter is needed, and memory stays that of the factor however many
    constraints there are.
    """

    def __init__(
        self,
        precision: sparse.sparray,
        constraints: sparse.sparray | None,
        pins: np.ndarray,
        stiffness: np.ndarray | None = None,
    ) -> None:
        self.n = n = precision.shape[0]
        plane = sparse.csr_array((0, n)) if constraints is None else constraints
        self.count = count = plane.shape[0]
        self.size = n + count + len(pins)
        if stiffness is None:
            diagonal = precision.diagonal()[pins]
            stiffness = np.where(diagonal > 0, diagonal, 1.0)
        aux = n + count + np.arange(len(pins))
        lower, plane = sparse.tril(precision, format="coo"), sparse.coo_array(plane)
        system = sparse.coo_array(
            (
                np.concatenate([lower.data, plane.data, stiffness, stiffness, stiffness]),
                (
                    np.concatenate([lower.row, n + plane.row, pins, aux, aux]),
                    np.concatenate([lower.col, plane.col, pins, pins, aux]),
                ),
            ),
            shape=(self.size, self.size),
        ).tocsr()
        self._entries = entries = system.tocoo()
        tail = np.arange(n, self.size)
        self._factor = analyse(self.size, entries.row, entries.col, tail, tail[:count]).factor(
            entries.data
        )
        self._excess = np.log(stiffness).sum()
        self._plane = plane

    @property
    def log_determinant(self) -> float:
        """log|Z' Q Z| for an orthonormal basis Z of the plane."""
        return float(self._factor.logdet - self._excess - log_gram(self._plane))

    def variances(self) -> np.ndarray:
        row, col = self._entries.row, self._entries.col
        on_diagonal = (row == col) & (row < self.n)
        out = np.zeros(self.n)
        out[row[on_diagonal]] = self._factor.selected_inverse()[on_diagonal]
        return out

    def covariances(self) -> sparse.csr_array:
        """At the entries that the precision stores, zeros among them."""
        row, col = self._entries.row, self._entries.col
        half = self._factor.selected_inverse() / (1 + (row == col))
        lower = sparse.csr_array((half, (row, col)), (self.size,) * 2)[: self.n, : self.n]
        return lower + lower.T

    def solve(self, linear: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The minimiser of x' Q x / 2 - linear' x subject to C x = values, by column."""
        right = np.zeros((self.size, linear.shape[1]))
        right[: self.n] = linear
        if values is not None:
            right[self.n : self.n + self.count] = values
        return self._factor.solve(right)[: self.n]

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._factor.draw(rng.standard_normal((self.size, count)))[: self.n]


def log_gram(constraints: sparse.sparray) -> float:
    """log|C C'|, which converts a density on the plane to one of C x."""
    gram = sparse.csr_array(constraints @ constraints.T)
    if gram.nnz == gram.shape[0]:
        return float(np.log(gram.diagonal()).sum())
    return float(np.linalg.slogdet(gram.toarray())[1])
