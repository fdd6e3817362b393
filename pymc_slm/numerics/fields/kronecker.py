"""The product of two fields, whose covariance is the Kronecker product of theirs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from pymc_slm.numerics.fields.base import Field, Math, Operand
from pymc_slm.numerics.fields.precision import Precision

_ROUNDING = 1e-13  # of the largest entry: smaller ones are zeros that a change of basis blurred


class Margin(Field):
    """A field as a factor of a product: its whole precision is a sum that sigma scales.

    With `basis`, orthonormal columns that span the plane of its constraints, the values are the
    coefficients of those columns, and are free.
    """

    def __init__(self, field: Field, basis: sparse.csr_array | None = None) -> None:
        self.field, self.name, self.parameters = field, field.name, field.parameters
        self._precision = field.precision()
        matrices = self._precision.matrices() + ([] if field.fixed is None else [field.fixed])
        if basis is None:
            self.constraints, self.pins = field.constraints, field.pins
        else:
            matrices = [_without_rounding(basis.T @ matrix @ basis) for matrix in matrices]
        self.structures, self.is_explicit = tuple(matrices), field.is_explicit
        self.n = field.n if basis is None else basis.shape[1]

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        return self._precision.factors(shape) + ([] if self.field.fixed is None else [1.0])

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return self.field.log_determinant(shape, math)

    @cached_property
    def _sum(self) -> tuple[Precision, np.ndarray]:
        return (precision := self.precision()), precision.table.toarray()

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.field.pattern if self.is_explicit else (self._sum[0].rows, self._sum[0].cols)

    def entries(self, shape: Sequence[Operand], math: Math) -> Operand:
        if self.is_explicit:
            return self.field.entries(shape, math)
        pairs = zip(self.weights(shape), self._sum[1].T, strict=True)
        return sum(math.xp.expand_dims(weight, -1) * column for weight, column in pairs)


class KroneckerField(Field):
    """Covariance sigma**2 K_a (x) K_b. The cell (i, j) is at i * b.n + j.

    A factor's constraints hold at every level of the other, so those of a short factor would be
    very many. It is given a basis of contrasts instead, and `cells` turns values into cells.
    """

    name = "Kronecker"

    def __init__(self, a: Field, b: Field) -> None:
        self.shape = (a.n, b.n)
        short = int(b.n <= a.n)
        basis = None if (a, b)[short].constraints is None else contrasts((a, b)[short])
        self._bases = (None, basis) if short else (basis, None)
        self.margins = left, right = Margin(a, self._bases[0]), Margin(b, self._bases[1])
        self.n, self.is_explicit = left.n * right.n, a.is_explicit or b.is_explicit
        names = (*a.parameters, *b.parameters)
        self.parameters = (*numbered(a.parameters, names, 1), *numbered(b.parameters, names, 2))
        self.structures = tuple(
            sparse.kron(p, q, format="csr") for p in left.structures for q in right.structures
        )
        self.curves, self.pole_order = (*a.curves, *b.curves), max(a.pole_order, b.pole_order)
        grid = np.arange(self.n).reshape(left.n, right.n)
        self.pins = np.union1d(grid[left.pins], grid[:, right.pins])
        if left.constraints is not None:
            self.constraints = sparse.kron(left.constraints, _eye(right.n), format="csr")
        if right.constraints is not None:
            self.constraints = sparse.kron(_eye(left.n), right.constraints, format="csr")

    @property
    def cells(self) -> sparse.csr_array | None:
        """The matrix from its values to the cells, unless they are the same."""
        if self.n == np.prod(self.shape):
            return None
        pairs = zip(self._bases, self.shape, strict=True)
        return sparse.kron(*(_eye(n) if basis is None else basis for basis, n in pairs), "csr")

    @property
    def has_poles(self) -> bool:
        return False  # no filter acts on the product as a whole

    def split(self, shape: Sequence[Operand]) -> tuple[Sequence[Operand], Sequence[Operand]]:
        count = len(self.margins[0].parameters)
        return shape[:count], shape[count:]

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        left, right = (m.weights(s) for m, s in zip(self.margins, self.split(shape), strict=True))
        return [p * q for p in left for q in right]

    @cached_property
    def _crossed(self) -> tuple[np.ndarray, ...]:
        """Its pattern, and which entry of each margin is a factor of each of its own."""
        both = []
        for margin in self.margins:
            (rows, cols), shape = margin.pattern, (margin.n, margin.n)
            lower = sparse.csr_array((np.arange(1, len(rows) + 1), (rows, cols)), shape)
            both.append(sparse.coo_array(lower.maximum(lower.T)))
        (a, b), size = both, self.margins[1].n
        rows, cols = (np.add.outer(p * size, q) for p, q in zip(a.coords, b.coords, strict=True))
        first, second = np.nonzero(rows >= cols)
        return rows[first, second], cols[first, second], a.data[first] - 1, b.data[second] - 1

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._crossed[0], self._crossed[1]

    def entries(self, shape: Sequence[Operand], math: Math) -> Operand:
        a, b = (m.entries(s, math) for m, s in zip(self.margins, self.split(shape), strict=True))
        first, second = (math.xp.take(*own, axis=-1) for own in zip((a, b), self._crossed[2:]))  # noqa: B905
        return first * second

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        (a, b), (first, second) = self.margins, self.split(shape)
        return b.dimension * a.log_determinant(first, math) + a.dimension * b.log_determinant(
            second, math
        )

    def _owner(self, parameter: str) -> tuple[Field, str]:
        owners = [(margin.field, name) for margin in self.margins for name in margin.parameters]
        return owners[self.parameters.index(parameter)]

    def bounds(self, parameter: str) -> tuple[float, float]:
        field, name = self._owner(parameter)
        return field.bounds(name)

    def allows(self, parameter: str, lower: float, upper: float) -> bool:
        field, name = self._owner(parameter)
        return field.allows(name, lower, upper)

    def content(self) -> Sequence[Operand]:
        return [margin.field.digest for margin in self.margins]


def numbered(own: Sequence[str], both: Sequence[str], number: int) -> list[str]:
    """A factor's names for its parameters: rho1 and rho2 where both factors have a rho."""
    return [f"{name}{number}" if list(both).count(name) > 1 else name for name in own]


def contrasts(field: Field) -> sparse.csr_array:
    """Orthonormal columns that span the plane of a field's constraints.

    For sums over separate sets they set each half of a set against the other, then each quarter,
    and so on: a value is then in about log2(n) columns, and the product stays sparse.
    """
    sums = field.constraints
    assert sums is not None
    if (sums.data != 1).any() or len(np.unique(sums.indices)) < sums.nnz:
        return sparse.csr_array(scipy.linalg.null_space(sums.toarray()))
    columns = [([free], [1.0]) for free in np.setdiff1d(np.arange(field.n), sums.indices)]
    sets = np.split(sums.indices, sums.indptr[1:-1])
    while sets:
        if len(members := sets.pop()) > 1:
            first, second = np.array_split(members, 2)
            weights = np.repeat([len(second), -len(first)], [len(first), len(second)])
            columns.append((list(members), list(weights / np.linalg.norm(weights))))
            sets += [first, second]
    rows, values = (np.concatenate(part) for part in zip(*columns, strict=True))
    starts = np.cumsum([0, *(len(members) for members, _ in columns)])
    return sparse.csr_array(sparse.csc_array((values, rows, starts), (field.n, len(columns))))


def _eye(n: int) -> sparse.csr_array:
    return sparse.eye_array(n, format="csr")


def _without_rounding(matrix: sparse.sparray) -> sparse.csr_array:
    out = sparse.csr_array((matrix + matrix.T) / 2)
    out.data[abs(out.data) < _ROUNDING * abs(out.data).max(initial=0)] = 0
    out.eliminate_zeros()
    return out
