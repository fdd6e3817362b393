"""Traces that give the moments of e'We for residuals e, from sparse products alone."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

type Matrix = np.ndarray | sparse.csr_array


def _inner(a: Matrix, b: Matrix) -> float:
    return float((a * b).sum())


class Form:
    """Q S Q, for the symmetric part S of a matrix, and the projection Q off some columns.

    The columns are orthonormal, and come in blocks, each dense or sparse.
    """

    def __init__(self, matrix: sparse.csr_array, blocks: Sequence[Matrix] = ()) -> None:
        self._whole = sparse.csr_array((matrix + matrix.T) / 2)
        self._half = [self._whole @ block for block in blocks]
        self._core = [block.T @ half for block in blocks for half in self._half]
        self.trace = float(self._whole.trace()) - sum(map(_inner, blocks, self._half))

    def times(self, other: "Form") -> float:
        """The trace of the product of two forms that have the same columns."""
        half, core = map(_inner, self._half, other._half), map(_inner, self._core, other._core)
        return _inner(self._whole, other._whole) - 2 * sum(half) + sum(core)

    def covariance(self, other: "Form", rank: int) -> float:
        """Of their values at white noise, once each is centred by the noise's own mean square."""
        return 2 * (self.times(other) - self.trace * other.trace / rank)
