"""A field's sparse precision, multiplied out from its residual."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse

from pymc_slm.common import Value
from pymc_slm.linalg import Symbolic, analyse

# The values of the shape parameters: numbers, or arrays with one value for each draw.
type Shape = Sequence[Value]
# A product of shape parameters, by their positions.
type Powers = tuple[int, ...]
type Coefficient = float | sparse.csr_array

# Only estimated weights make more products than this, and each entry takes about 50 bytes.
_MANY_PRODUCTS, _MOST_ENTRIES = 200, 6e7


class Polynomial:
    """A polynomial in the shape parameters, with numbers or sparse matrices as coefficients."""

    def __init__(self, terms: Iterable[tuple[Powers, Coefficient]] = ()) -> None:
        self.terms: dict[Powers, Coefficient] = {}
        for powers, value in terms:
            self.terms[powers] = self.terms[powers] + value if powers in self.terms else value

    @staticmethod
    def of(value: Polynomial | float) -> Polynomial:
        return value if isinstance(value, Polynomial) else Polynomial([((), float(value))])

    def __add__(self, other: Polynomial | float) -> Polynomial:
        return Polynomial([*self.terms.items(), *self.of(other).terms.items()])

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        return Polynomial(
            (tuple(sorted(mine + theirs)), a * b)
            for mine, a in self.terms.items()
            for theirs, b in self.of(other).terms.items()
        )

    def __neg__(self) -> Polynomial:
        return self * -1.0

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + -self.of(other)

    def __rsub__(self, other: float) -> Polynomial:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def after(self, matrix: sparse.csr_array) -> Polynomial:
        """matrix @ self."""
        return Polynomial((powers, matrix @ value) for powers, value in self.terms.items())


class Precision:
    """Q = J' S J at sigma = 1, where J is the slope of the residual in x and S the structure.

    Its lower triangle has one pattern, `rows` and `cols`, whatever the shape parameters.
    """

    def __init__(
        self,
        slope: Polynomial,
        structures: Sequence[sparse.csr_array],
        weights: Callable[[Shape], Sequence[float | np.ndarray]],
    ) -> None:
        self._powers = list(slope.terms)
        self._slopes = [sparse.csr_array(matrix) for matrix in slope.terms.values()]
        self._structures, self._weights, self.n = structures, weights, self._slopes[0].shape[1]
        self._pairs = list(combinations_with_replacement(range(len(self._powers)), 2))

    def _products(self, shape: Shape) -> list[Value]:
        one = 0 * shape[0] + 1 if len(shape) else 1.0  # in the parameters' own shape and type
        return [prod((shape[k] for k in powers), start=one) for powers in self._powers]

    def factors(self, shape: Shape) -> list[Value]:
        """Q is a sum of fixed matrices times these, which use plain operators only."""
        products = self._products(shape)
        pairs = [products[a] * products[b] for a, b in self._pairs]
        return [weight * pair for weight in self._weights(shape) for pair in pairs]

    def _check_size(self) -> None:
        if (count := len(self._pairs)) <= _MANY_PRODUCTS:
            return
        widest = max(self._slopes, key=lambda matrix: matrix.nnz)
        if count * (widest.T @ widest).nnz / 2 > _MOST_ENTRIES:
            raise ValueError(
                f"With estimated weights in both filters, the precision is a sum of {count:,} "
                "matrices, which is too large. Fix W or M, or give them fewer neighbours."
            )

    def matrices(self) -> list[sparse.csr_array]:
        """Those fixed matrices."""
        self._check_size()
        slopes, found = self._slopes, []
        for structure in self._structures:
            for a, b in self._pairs:
                part = slopes[a].T @ (structure @ slopes[b])
                found.append(sparse.csr_array(part if a == b else part + part.T))
        return found

    def along(self, basis: np.ndarray) -> list[np.ndarray]:
        """u' M u for each column u, and for each of those fixed matrices M."""
        images = [matrix @ basis for matrix in self._slopes]
        return [
            (1 if a == b else 2) * (images[a] * (structure @ images[b])).sum(axis=0)
            for structure in self._structures
            for a, b in self._pairs
        ]

    def slope(self, shape: Shape) -> sparse.csr_array:
        """J at one value of each parameter."""
        pairs = zip(self._products(shape), self._slopes, strict=True)
        return sparse.csr_array(sum(float(factor) * matrix for factor, matrix in pairs))

    def pull(self, shape: Shape, residual: np.ndarray) -> np.ndarray:
        """Q (x - E[x]) from the residuals, both with a column for each draw."""
        pairs = zip(self._weights(shape), self._structures, strict=True)
        force = sum(weight * (structure @ residual) for weight, structure in pairs)
        slopes = zip(self._products(shape), self._slopes, strict=True)
        return np.asarray(sum(factor * (matrix.T @ force) for factor, matrix in slopes))

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        self._check_size()
        parts = []
        for structure in self._structures:
            for a, b in self._pairs:
                part = self._slopes[a].T @ (structure @ self._slopes[b])
                parts.append(sparse.tril(part if a == b else part + part.T, format="coo"))
        keys = np.concatenate([part.row.astype(np.int64) * self.n + part.col for part in parts])
        keys, entry = np.unique(keys, return_inverse=True)
        starts = np.cumsum([0, *(part.nnz for part in parts)])
        data = np.concatenate([part.data for part in parts])
        table = sparse.csc_array((data, entry, starts), shape=(len(keys), len(parts)))
        return *np.divmod(keys, self.n), table.tocsr()

    @property
    def rows(self) -> np.ndarray:
        return self._table[0]

    @property
    def cols(self) -> np.ndarray:
        return self._table[1]

    @property
    def table(self) -> sparse.csr_array:
        """A row for each entry, and a column for each of the `factors`."""
        return self._table[2]

    @cached_property
    def on_diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.cols)

    def entries(self) -> Callable[[Shape], np.ndarray]:
        """A function from the parameters to the entries, with a column for each draw."""
        return lambda shape: self.table @ np.array(self.factors(shape))

    @cached_property
    def _diagonals(self) -> np.ndarray:
        slopes = self._slopes
        return np.column_stack(
            [
                (1 if a == b else 2) * slopes[a].multiply(structure @ slopes[b]).sum(axis=0)
                for structure in self._structures
                for a, b in self._pairs
            ]
        )

    def diagonal(self, shape: Shape) -> np.ndarray:
        """With a column for each draw. It forms no other entry, of which a hub makes very many."""
        return self._diagonals @ np.array(self.factors(shape))

    def among(self, chosen: np.ndarray) -> Precision:
        """The precision of these values, given the others."""
        slopes = (matrix[:, chosen] for matrix in self._slopes)
        slope = Polynomial(zip(self._powers, slopes, strict=True))
        return Precision(slope, self._structures, self._weights)

    @cached_property
    def symbolic(self) -> Symbolic:
        return analyse(self.n, self.rows, self.cols)
