"""Arrays that are affine in the latent vector, with coefficients that depend on theta."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm.scalars import Monomial, Point, Scalar, times

# Blocks up to this size, such as regression coefficients, are held in dense matrices.
SMALL_BLOCK = 48
# The most entries that spreading a combination of many latent values over many rows may make.
MOST_ENTRIES = 30_000_000
_CACHED = 50_000  # numbers


class TooDense(Exception):
    """An affine map would link too many latent values to too many rows."""


@dataclass(frozen=True, eq=False)
class Block:
    """One variable's stretch of the latent vector."""

    name: str
    start: int
    size: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


Key = tuple[Monomial, Block | None]


class Affine:
    """The sum over terms of monomial(theta) * matrix @ u[block], laid out in `shape`.

    The block None stands for the number one, so its matrix is a column of offsets. Each matrix
    has one row for each element, in C order, and is dense or sparse as suits it.
    """

    def __init__(self, terms: Iterable[tuple[Key, Any]], shape: tuple[int, ...]) -> None:
        self.shape, self.size = shape, int(np.prod(shape))
        self.terms: dict[Key, Any] = {}
        for key, matrix in terms:
            self.terms[key] = self.terms[key] + matrix if key in self.terms else matrix

    @classmethod
    def of(cls, value: Any) -> "Affine":
        if isinstance(value, Affine):
            return value
        if isinstance(value, Scalar):
            return cls([(((value,), None), np.ones((1, 1)))], ())
        array = np.asarray(value, dtype=float)
        return cls([(((), None), array.reshape(-1, 1))] if array.any() else [], array.shape)

    @classmethod
    def identity(cls, block: Block, shape: tuple[int, ...]) -> "Affine":
        small = block.size <= SMALL_BLOCK
        matrix = np.eye(block.size) if small else sparse.eye_array(block.size, format="csr")
        return cls([(((), block), matrix)], shape)

    @property
    def blocks(self) -> list[Block]:
        return list(dict.fromkeys(block for _, block in self.terms if block is not None))

    @property
    def axes(self) -> frozenset[int]:
        return frozenset(axis for key, _ in self.terms for factor in key for axis in factor.axes)

    def _map(self, function: Callable[[Any], Any], shape: tuple[int, ...]) -> "Affine":
        return Affine(((key, function(matrix)) for key, matrix in self.terms.items()), shape)

    def reshape(self, *shape: int) -> "Affine":
        return Affine(self.terms.items(), shape)

    def ravel(self) -> "Affine":
        return self.reshape(self.size)

    def take(self, index: np.ndarray) -> "Affine":
        """The elements at these flat positions, in the shape of `index`."""
        flat = index.ravel()
        if len(flat) == self.size and (flat == np.arange(self.size)).all():
            return self.reshape(*index.shape)
        for matrix in self.terms.values():
            if matrix.shape[1] > SMALL_BLOCK and len(flat) > self.size:
                lengths = np.diff(sparse.csr_array(matrix).indptr)
                if lengths[flat].sum() > MOST_ENTRIES:
                    raise TooDense
        return self._map(lambda matrix: matrix[flat], index.shape)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Affine":
        if self.size == np.prod(shape):
            return self.reshape(*shape)
        return self.take(np.broadcast_to(np.arange(self.size).reshape(self.shape), shape))

    def apply(self, matrix: Any) -> "Affine":
        """matrix @ self, with the elements of self taken as one vector."""

        def product(right: Any) -> Any:
            if right.shape[1] > SMALL_BLOCK:
                return _as_sparse(matrix) @ right
            return matrix @ right

        return self._map(product, (matrix.shape[0],))

    def __add__(self, other: Any) -> "Affine":
        other = Affine.of(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        left, right = self.broadcast_to(shape), other.broadcast_to(shape)
        return Affine([*left.terms.items(), *right.terms.items()], shape)

    def __neg__(self) -> "Affine":
        return self._map(lambda matrix: -matrix, self.shape)

    def __sub__(self, other: Any) -> "Affine":
        return self + -Affine.of(other)

    def __mul__(self, other: Any) -> "Affine":
        """The elementwise product, in which at most one side involves the latent vector."""
        left, right = self, Affine.of(other)
        if right.blocks:
            left, right = right, left
        assert not right.blocks
        shape = np.broadcast_shapes(left.shape, right.shape)
        left, right = (
            left.broadcast_to(shape),
            right if right.size == 1 else right.broadcast_to(shape),
        )
        return Affine(
            (
                ((times(monomial, scale), block), _scale_rows(matrix, column))
                for (monomial, block), matrix in left.terms.items()
                for (scale, _), column in right.terms.items()
            ),
            shape,
        )

    __radd__, __rmul__ = __add__, __mul__

    def same_as(self, other: "Affine") -> bool:
        return self is other or (
            self.shape == other.shape
            and self.terms.keys() == other.terms.keys()
            and all(abs(m - other.terms[key]).sum() == 0 for key, m in self.terms.items())
        )

    def value(
        self, point: Point, latent: Callable[[Block], np.ndarray] | None = None
    ) -> np.ndarray:
        """The elements, (batch, size), given each block's values as (batch, block size).

        Without `latent` this is the offset.
        """
        out = np.zeros((len(point), self.size))
        for (monomial, block), matrix in self.terms.items():
            if block is None:
                out += point.product(monomial)[:, None] * matrix[:, 0]
            elif latent is not None:
                values = latent(block)
                scaled = values * point.product(monomial)[:, None] if monomial else values
                if isinstance(matrix, np.ndarray) or len(scaled) < len(out):
                    out += scaled @ matrix.T
                    continue
                # A sparse product transposes both arrays, which is quick only within the cache.
                for start in range(0, len(out), step := 16 + _CACHED // (self.size + 1)):
                    out[start : start + step] += (matrix @ scaled[start : start + step].T).T
        return out

    def jacobian(self, point: Point, size: int) -> np.ndarray:
        """The dense matrix of the latent part, (batch, self.size, size)."""
        out = np.zeros((len(point), self.size, size))
        for (monomial, block), matrix in self.terms.items():
            if block is not None:
                out[:, :, block.span] += point.product(monomial)[:, None, None] * dense(matrix)
        return out


def concatenate(parts: list[Affine]) -> Affine:
    """All elements of the parts, as one vector."""
    terms = []
    for key in dict.fromkeys(key for part in parts for key in part.terms):
        width = 1 if key[1] is None else key[1].size
        empty = np.zeros if width <= SMALL_BLOCK else sparse.csr_array
        pieces = [p.terms[key] if key in p.terms else empty((p.size, width)) for p in parts]
        stacked = np.vstack(pieces) if width <= SMALL_BLOCK else sparse.vstack(pieces, format="csr")
        terms.append((key, stacked))
    return Affine(terms, (sum(part.size for part in parts),))


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _as_sparse(matrix: Any) -> sparse.csr_array:
    """SciPy's own conversion searches for the entries, which is slow where nearly all are."""
    if not isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix.tocsr())
    if matrix.size >= 2**31:
        return sparse.csr_array(matrix)
    rows, columns = (np.arange(n, dtype=np.int32) for n in (len(matrix) + 1, matrix.shape[1]))
    entries = matrix.flatten(), np.tile(columns, len(matrix)), rows * len(columns)
    out = sparse.csr_array(entries, matrix.shape)
    out.eliminate_zeros()
    return out


def _scale_rows(matrix: Any, column: np.ndarray) -> Any:
    if column.size == 1:
        return matrix if column.item() == 1 else matrix * column.item()
    if not sparse.issparse(matrix):
        return matrix * column
    return sparse.diags_array(column[:, 0], format="csr") @ matrix
