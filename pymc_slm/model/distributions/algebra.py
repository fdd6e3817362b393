"""Sparse products and quadratic forms as PyTensor graphs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.scalar import Add, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_slm.linalg import LogDet
from pymc_slm.model.distributions.called import Function, called
from pymc_slm.model.distributions.graphs import core_op
from pymc_slm.model.distributions.sparse_ops import sparse_product
from pymc_slm.numerics.fields import Field, Math
from pymc_slm.weights import values
from pymc_slm.weights.schemes import applied

SYMBOLIC = Math(pt, lambda curve, rho: curve.expression(rho, pt), called)


def sparse_dot(matrix: sparse.sparray, vectors: TensorVariable) -> TensorVariable:
    """matrix @ v for each vector v along the last axis."""
    matrix = matrix if sparse.issparse(matrix) else matrix.tocsr()
    rows, columns = matrix.shape
    if rows == columns and matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return matrix.diagonal() * vectors
    if 4 * matrix.nnz > rows * columns:
        return pt.dot(vectors, matrix.T.toarray())
    if vectors.ndim == 1:
        return sparse_product(matrix, vectors)
    import pytensor.sparse as ps

    stored = sparse.csr_matrix(matrix, copy=True)
    stored.indices, stored.indptr = stored.indices.astype("int32"), stored.indptr.astype("int32")
    constant = ps.as_sparse_variable(stored)
    product = ps.structured_dot(constant, vectors.reshape((-1, columns)).T).T
    return product.reshape((*tuple(vectors.shape)[:-1], rows))


@values.log_determinant.register
def _log_determinant(rho: TensorVariable, curve: LogDet) -> TensorVariable:
    lower, upper = curve.bounds
    is_inside = (lower < rho) & (rho < upper)
    return pt.switch(is_inside, curve.expression(pt.switch(is_inside, rho, 0.0), pt), -np.inf)


@values.lag.register
def _lag(x: TensorVariable, matrix: sparse.csr_array, ids: object, id: object) -> TensorVariable:
    if id not in (None, False):
        raise ValueError("A tensor's rows are taken in the order of W's ids. Leave id= out.")
    return sparse_dot(matrix, x.T).T


@applied.register
def _applied(value: TensorVariable, function: Function) -> TensorVariable:
    return called(function, [value])


@dataclass
class Span:
    """The vector `columns @ coefficients`, with constant columns."""

    columns: np.ndarray
    coefficients: TensorVariable

    def __add__(self, other: "Span") -> "Span":
        coefficients = pt.concatenate([self.coefficients, other.coefficients])
        return Span(np.hstack([self.columns, other.columns]), coefficients)

    def __sub__(self, other: "Span") -> "Span":
        return self + Span(other.columns, -other.coefficients)


@dataclass
class _Scale:
    """A scalar that multiplies a Span; a bare PyTensor scalar would try to convert it."""

    value: TensorVariable

    def __mul__(self, span: Span) -> Span:
        return Span(span.columns, self.value * span.coefficients)


def quadratic_forms(
    field: Field,
    matrices: Sequence[sparse.sparray],
    value: TensorVariable,
    mu: TensorVariable,
    shape: Sequence[TensorVariable],
) -> list[TensorVariable]:
    """r' S r for each matrix S, where r is the field's residual.

    For constant data and a mean that is a regression, one QR of [y, Wy, X, WX, ...] makes the
    cost of each evaluation independent of the number of areas.
    """
    mean = _as_span(mu, field.n) if isinstance(value, Constant) and value.ndim == 1 else None
    if mean is not None and 4 * mean.columns.shape[1] < field.n:
        residual = field.residual(
            _as_span(value, field.n),
            mean,
            [_Scale(parameter) for parameter in shape],
            lambda matrix, span: Span(matrix @ span.columns, span.coefficients),
        )
        basis, triangle = np.linalg.qr(residual.columns)
        short = pt.dot(triangle, residual.coefficients)
        return [(short * pt.dot(basis.T @ (matrix @ basis), short)).sum() for matrix in matrices]
    residual = field.residual(value, mu, [parameter[..., None] for parameter in shape], sparse_dot)
    return [(residual * sparse_dot(matrix, residual)).sum(axis=-1) for matrix in matrices]


def _as_span(vector: Variable, n: int) -> Span | None:
    """Read sums of constants, scalars, scalar multiples and constant matrix products."""
    if vector.ndim != 1:
        return None
    if isinstance(vector, Constant):
        return Span(np.broadcast_to(vector.data, n).astype(float)[:, None], pt.ones(1))
    if vector.type.shape == (1,):
        return Span(np.ones((n, 1)), vector)
    if vector.owner is None:
        return None
    op, inputs = vector.owner.op, vector.owner.inputs
    if isinstance(op, DimShuffle) and inputs[0].owner is not None:
        product = inputs[0].owner
        core = core_op(product)
        if isinstance(core, Dot) and op.new_order == (0,):
            matrix, coefficients = product.inputs
            if isinstance(matrix, Constant) and matrix.data.shape[0] == n:
                return Span(matrix.data.astype(float), coefficients[:, 0])
    if isinstance(op, Elemwise) and len(inputs) == 2:
        left, right = sorted(inputs, key=lambda term: term.type.shape != (1,))
        span = _as_span(right, n)
        if span is not None and isinstance(op.scalar_op, Add):
            other = _as_span(left, n)
            return None if other is None else span + other
        if span is not None and isinstance(op.scalar_op, Mul) and left.type.shape == (1,):
            return _Scale(left) * span
    return None
