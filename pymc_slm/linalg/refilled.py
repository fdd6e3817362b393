"""Filters of many matrices that share one pattern, which is analysed once."""

import copy

import numpy as np
from scipy import sparse

from .filter import Filter
from .systems import Pattern, StaticLU
from .threads import Guarded, lazy


class SharedPattern(Guarded):
    """That of a `matrix` with sorted indices. Other entries come in the order of its own."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__()
        self._places, self._shape = (matrix.indices, matrix.indptr), matrix.shape

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, *self._places), self._shape)

    @lazy
    def _numbered(self) -> tuple[Pattern, np.ndarray]:
        """With the position of the entry behind each value of the pattern, or -1."""
        pattern = Pattern(self.matrix(np.arange(1.0, len(self._places[0]) + 1)), symmetric=False)
        return pattern, np.array([pattern.below, pattern.mirrored], dtype=np.int64) - 1

    def filled(self, entries: np.ndarray) -> Pattern:
        pattern = copy.copy(self._numbered[0])
        pattern.below, pattern.mirrored = np.append(entries, 0.0)[self._numbered[1]]
        return pattern

    def logdet(self, entries: np.ndarray, rho: float) -> float:
        """log|I - rho W|, where no row of rho W sums to more than one in size."""
        return StaticLU(self.filled(entries), rho, keep=False).logdet

    @property
    def seconds(self) -> float:
        """Of one factorisation, roughly, from its operations."""
        nodes = self._numbered[0].supernodes
        return 2e-8 * nodes.nnz + nodes.flops / 5e9


class Refilled(Filter):
    """The filter of these entries."""

    def __init__(self, shared: SharedPattern, entries: np.ndarray) -> None:
        Guarded.__init__(self)
        self.matrix = shared.matrix(entries)
        self.n = self.matrix.shape[0]
        vars(self).update(_similarity=None, _pattern=shared.filled(entries))
