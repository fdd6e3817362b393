"""Affine maps in the coordinates of the sparse system: a sparse part and a dense border."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Block, Point, dense
from pymc_slm.inference.lgm.scalars import Monomial


class Layout:
    """Where each block sits among the unknowns. Border blocks come last, and are held densely."""

    def __init__(self, inner: list[Block], border: list[Block]) -> None:
        blocks = [*inner, *border]
        starts = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.start = dict(zip(blocks, starts, strict=False))
        self.inner, self.size = starts[len(inner)], starts[-1]
        self.border = self.size - self.inner

    def span(self, block: Block) -> slice:
        return slice(self.start[block], self.start[block] + block.size)

    def split(self, affine: Affine) -> dict[Monomial, tuple[sparse.csr_array, np.ndarray]]:
        """By monomial, the inner matrix and the border matrix, whose last column is the offset."""
        parts: dict[Monomial, tuple[sparse.csr_array, np.ndarray]] = {}
        shape = (affine.size, self.inner)
        for (monomial, block), matrix in affine.terms.items():
            if monomial not in parts:
                parts[monomial] = sparse.csr_array(shape), np.zeros((affine.size, self.border + 1))
            inner, border = parts[monomial]
            start = self.size if block is None else self.start[block]
            if block is None or start >= self.inner:
                start -= self.inner
                border[:, start : start + matrix.shape[1]] = dense(matrix)
            else:
                own = sparse.csr_array(matrix)
                moved = sparse.csr_array((own.data, own.indices + start, own.indptr), shape=shape)
                parts[monomial] = inner + moved, border
        return parts


@dataclass(frozen=True)
class Evaluated:
    """inner @ u[:inner] + border @ u[inner:] + offset, at one theta."""

    inner: sparse.csr_array
    border: np.ndarray
    offset: np.ndarray

    @cached_property
    def has_border(self) -> bool:
        return bool(self.border.any())

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.inner.T

    def times(self, u: np.ndarray) -> np.ndarray:
        split = self.inner.shape[1]
        if not self.inner.nnz:
            return self.border @ u[split:]
        product = self.inner @ u[:split]
        return product + self.border @ u[split:] if self.has_border else product

    def pull(self, by_row: np.ndarray) -> np.ndarray:
        """The transpose times this."""
        return np.concatenate([self.transposed @ by_row, self.border.T @ by_row])

    def take(self, rows: np.ndarray) -> "Evaluated":
        return Evaluated(self.inner[rows], self.border[rows], self.offset[rows])

    def value(self, u: np.ndarray) -> np.ndarray:
        return self.times(u) + self.offset

    def columns(self, rows: slice) -> np.ndarray:
        """The transpose of some rows, dense."""
        border, split = self.border[rows], self.inner.shape[1]
        out = np.zeros((split + border.shape[1], len(border)))
        out[split:] = border.T
        if self.inner.nnz:
            # Slicing a sparse matrix would cost more than the solve that follows.
            first, last, _ = rows.indices(len(self.border))
            ends = self.inner.indptr[first : last + 1]
            entries, which = slice(ends[0], ends[-1]), np.repeat(range(len(border)), np.diff(ends))
            out[self.inner.indices[entries], which] = self.inner.data[entries]
        return out


class ObservedRows:
    """An affine map on one fixed sparse pattern, whatever theta is."""

    def __init__(self, affine: Affine, layout: Layout) -> None:
        self.size, self.layout = affine.size, layout
        parts = layout.split(affine)
        self.pattern = sparse.csr_array((affine.size, layout.inner))
        for inner, _ in parts.values():
            self.pattern = self.pattern + abs(inner)
        self.pattern.sort_indices()
        self.lengths = np.diff(self.pattern.indptr).astype(np.int64)
        self.row = np.repeat(np.arange(affine.size), self.lengths)
        self._terms = [
            (monomial, inner[self.row, self.pattern.indices] if len(self.row) else 0.0, border)
            for monomial, (inner, border) in parts.items()
        ]
        self._fixed_inner = not any(m and inner.nnz for m, (inner, _) in parts.items())
        self._inner: sparse.csr_array | None = None
        self._constant: Evaluated | None = None
        if not affine.axes:
            self._constant = self.at(Point(np.zeros((1, 0))))
            self._terms = []

    def at(self, point: Point) -> Evaluated:
        if self._constant is not None:
            return self._constant
        data, border = np.zeros(len(self.row)), np.zeros((self.size, self.layout.border + 1))
        for monomial, own_data, own_border in self._terms:
            scale = point.product(monomial)[0]
            data += scale * own_data
            border += scale * own_border
        inner, pattern = self._inner, self.pattern
        if inner is None:
            inner = sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
            self._inner = inner if self._fixed_inner else None
        return Evaluated(inner, np.ascontiguousarray(border[:, :-1]), border[:, -1].copy())

    @cached_property
    def varying(self) -> list[tuple[Monomial, Evaluated]]:
        """Each function of theta, with the map that it multiplies."""
        pattern, found = self.pattern, []
        for monomial, data, border in self._terms:
            if monomial:
                entries = np.zeros(len(self.row)) + data, pattern.indices, pattern.indptr
                inner = sparse.csr_array(entries, shape=pattern.shape)
                found.append((monomial, Evaluated(inner, border[:, :-1], border[:, -1])))
        return found

    @property
    def pair_count(self) -> int:
        return int((self.lengths * (self.lengths + 1) // 2).sum())


class Pairs:
    """The entries of a precision or covariance that each row of a map touches."""

    def __init__(self, rows: ObservedRows) -> None:
        entry = np.arange(len(rows.row))
        earlier = entry - rows.pattern.indptr[rows.row] + 1
        self.left = np.repeat(entry, earlier)
        self.right = self.left - (
            np.arange(len(self.left)) - np.repeat(earlier.cumsum() - earlier, earlier)
        )
        self.row, self.rows = rows.row[self.left], rows.size
        columns = rows.pattern.indices.astype(np.int64)
        self.keys = columns[self.left] * rows.layout.inner + columns[self.right]
        self.multiplicity = (1 + (self.left != self.right)).astype(np.int8)
        self.position = np.zeros(0, dtype=int)

    def locate(self, keys: np.ndarray) -> None:
        self.position = np.searchsorted(keys, self.keys)

    def products(self, rows: Evaluated) -> np.ndarray:
        return rows.inner.data[self.left] * rows.inner.data[self.right]
