"""The eigenvalues of W: all of them where that is quick, otherwise just the extremes."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from . import krylov, structure
from .filter import SMALL, Filter
from .threads import Guarded, lazy, single_threaded_blas


def _symmetric_eigenvalues(S: sparse.csr_array) -> np.ndarray:
    narrow = sparse.tril(structure.banded(S))
    offset = narrow.row - narrow.col
    if 12 * offset.max() > S.shape[0]:
        return np.linalg.eigvalsh(S.toarray())
    band = np.zeros((offset.max() + 1, S.shape[0]))
    band[offset, narrow.col] = narrow.data
    return linalg.eigvals_banded(band, lower=True)


def _block_eigenvalues(W: sparse.csr_array, label: np.ndarray) -> np.ndarray:
    """Eigenvalues of a matrix whose links stay within labels, taking blocks of one size at once."""
    size = np.bincount(label)[label]
    order, found = np.lexsort((label, size)), []
    for m in np.unique(size):
        nodes = order[size[order] == m]
        part = W[nodes][:, nodes].tocoo()
        blocks = np.zeros((len(nodes), m))
        blocks[part.row, part.col % m] = part.data
        found.append(np.linalg.eigvals(blocks.reshape(-1, m, m)).ravel())
    return np.concatenate(found)


class Spectrum(Guarded):
    """Facts about the eigenvalues of a filter's W, each found when first asked for."""

    def __init__(self, filter: Filter, bounds: tuple[float, ...] = ()) -> None:
        super().__init__()
        self._filter, self._bounds = filter, bounds

    @lazy
    def norm(self) -> float:
        """The largest absolute row sum, which no eigenvalue exceeds."""
        norm = float(abs(self._filter.matrix).sum(axis=1).max())
        return 1.0 if abs(norm - 1) < structure.ROUNDING else norm

    @lazy
    def row_growth(self) -> float | None:
        return structure.growth_of_row_sums(self._filter.matrix)

    @lazy
    def _non_negative(self) -> bool:
        return bool((self._filter.matrix.data > 0).all())

    @lazy
    def _core(self) -> Filter | None:
        """A filter with the same non-zero eigenvalues, or None if W is nilpotent by its links."""
        whole = self._filter
        if whole.matrix.nnz and whole.symmetric is not None:
            return whole
        part = structure.cyclic_part(whole.matrix)
        return None if part.nnz == 0 else whole if part is whole.matrix else Filter(part)

    @lazy
    def _labels(self) -> np.ndarray:
        assert self._core is not None
        return csgraph.connected_components(self._core.matrix, connection="strong")[1]

    def _within(self, size: int) -> bool:
        """Whether all eigenvalues cost no more than those of a dense matrix of this size."""
        if self._core is None:
            return True
        if self._core.symmetric is not None:
            return self._core.n <= SMALL
        return bool((np.bincount(self._labels) ** 3.0).sum() <= size**3)

    @lazy
    def is_quick(self) -> bool:
        """Whether summing over eigenvalues beats factorising."""
        return self._core is None or (self._core.n <= SMALL and self._within(150))

    @lazy
    def is_affordable(self) -> bool:
        return self._within(1200)

    @lazy
    def eigenvalues(self) -> np.ndarray:
        """All of them but some zeros, in a real array if they are all real."""
        if self._core is None:
            return np.empty(0)
        with single_threaded_blas():
            if self._core.symmetric is not None:
                values = _symmetric_eigenvalues(self._core.symmetric)
            else:
                values = _block_eigenvalues(self._core.matrix, self._labels)
        # Next to a bound, the last digits of an extreme eigenvalue decide the curve.
        radius = self._evident_radius or 0.0
        for extreme in (radius, -radius, *(1 / bound for bound in self._bounds)):
            values[abs(values - extreme) < structure.ROUNDING * abs(extreme)] = extreme
        return values if values.imag.any() else values.real

    @lazy
    def _evident_radius(self) -> float | None:
        """The radius, where a non-negative W's row sums are an eigenvector that meets the norm."""
        if not self._non_negative:
            return None
        growth = self.row_growth
        if growth is not None and growth >= self.norm * (1 - structure.ROUNDING):
            return growth
        if self._core is None:
            return 0.0
        # Rows that lose weight to an island do not matter if some component loses none.
        full = self._core.matrix.sum(axis=1) >= self.norm * (1 - structure.ROUNDING)
        return self.norm if (np.bincount(self._labels, ~full) == 0).any() else None

    @lazy
    def radius(self) -> float:
        if self._evident_radius is not None:
            return self._evident_radius
        if self._non_negative:
            return self.highest
        if self._core is None or self.is_affordable:
            return float(abs(self.eigenvalues).max(initial=0))
        if self._core.symmetric is not None:
            return max(self.highest, -self.lowest)
        with single_threaded_blas():
            return krylov.largest_modulus(self._core.matrix, self.norm)

    @lazy
    def highest(self) -> float:
        """The largest real eigenvalue, or 0 if none is positive."""
        return self._extreme(1) if self._evident_radius is None else self._evident_radius

    @lazy
    def lowest(self) -> float:
        """The smallest real eigenvalue, or 0 if none is negative."""
        if self._core is not None and self._evident_radius and not self.is_quick:
            W = self._core.matrix
            short = W.sum(axis=1) < self._evident_radius * (1 - structure.ROUNDING)
            closed = (np.bincount(self._labels, short) == 0)[self._labels]
            if closed.any() and structure.has_bipartite_component(W[closed][:, closed]):
                return -self._evident_radius
        return -self._extreme(-1)

    def _extreme(self, side: int) -> float:
        core = self._core
        if core is None or self.is_affordable:
            values = side * self.eigenvalues
            radius = abs(values).max(initial=0)
            real = (abs(values.imag) <= krylov.NEARLY_REAL * radius) & (
                values.real > 1e-12 * radius
            )
            return float(values.real[real].max(initial=0))
        with single_threaded_blas():
            if core.symmetric is not None:
                return krylov.symmetric_extreme(core, side, self.norm)
            # No real part lies beyond the eigenvalues of the symmetric part.
            balanced = Filter((core.matrix + core.matrix.T) / 2)
            limit = min(self.norm, krylov.symmetric_extreme(balanced, side, self.norm))
            return krylov.real_extreme(core, side, limit) if limit else 0.0
