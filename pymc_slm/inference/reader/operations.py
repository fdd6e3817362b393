"""Tensor operations on affine maps: indexing, joining, sums and matrix products."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Op
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.linalg.inverse import MatrixInverse
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.xtensor.basic import TensorFromXTensor, XTensorFromTensor
from scipy import sparse

from pymc_slm.inference.lgm import Affine, concatenate, dense
from pymc_slm.inference.lgm.scalars import Monomial
from pymc_slm.inference.reader.elementwise import combine
from pymc_slm.inference.reader.values import (
    Pointwise,
    Rewrite,
    Unsupported,
    Value,
    as_affine,
    blocks_of,
    is_constant,
    names,
    positions,
    take,
)
from pymc_slm.model.distributions.graphs import core_op, perform
from pymc_slm.model.distributions.sparse_ops import SparseProduct

# Operations that only move the elements of their first input about.
_REARRANGING = (
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor, DimShuffle, Repeat, Reshape, SpecifyShape),
    *(basic.Alloc, basic.ExtractDiag, basic.Split, basic.ScalarFromTensor, basic.TensorFromScalar),
    *(DeepCopyOp, ViewOp, TensorFromXTensor, XTensorFromTensor),
)
_JOINING = basic.Join, basic.MakeVector
_INCREMENTING = subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor
# Truth values are held as 0 and 1, on which these give what PyTensor gives.
_ON_TRUTH_VALUES = {ps.OR: ps.maximum, ps.AND: ps.minimum, ps.XOR: ps.neq}


def operate(node: Apply, inputs: Sequence[Value]) -> list[Value]:
    """The outputs of a node, at least one of whose inputs is not constant."""
    kind = type(op := core_op(node))
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return [_elementwise(node, inputs)]
    if kind in (Shape, Shape_i):
        return perform(node, [np.broadcast_to(0.0, inputs[0].shape)])
    if getattr(node.outputs[0], "dtype", None) == "bool" and kind not in _REARRANGING + _JOINING:
        raise Unsupported(f"it applies {op} to truth values", *inputs, rewrite=Rewrite.LINEAR)
    if is_product(op, inputs) and all(len(value.shape) <= 2 for value in inputs):
        return [_dot(*inputs)]
    if kind is SparseProduct and len(inputs[3].shape) == 1:
        shape = inputs[2].shape[0] - 1, inputs[3].shape[0]
        return [_dot(sparse.csr_array(tuple(inputs[:3]), shape), inputs[3])]
    if kind in _JOINING:
        data = [i for i, v in enumerate(node.inputs) if kind is basic.MakeVector or v.ndim]
        return _rearrange(node, inputs, data)
    if kind in _INCREMENTING and all(is_constant(index) for index in inputs[2:]):
        return _rearrange(node, inputs, [0, 1]) if op.set_instead_of_inc else [_add_at(op, inputs)]
    if all(is_constant(other) for other in inputs[1:]):
        value, role = inputs[0], f"the argument of {op}"
        if kind in _REARRANGING:
            return _rearrange(node, inputs, [0])
        if isinstance(op, CheckAndRaise):
            perform(node, [np.zeros(()), *inputs[1:]])
            return [value]
        if isinstance(op, CAReduce) and isinstance(op.scalar_op, ps.Add):
            return [_sum(as_affine(value, role), op.axis)]
        if kind is CumOp and op.mode == "add" and len(value.shape) == 1 and value.shape[0] < 3000:
            return [as_affine(value, role).apply(np.tri(value.shape[0]))]
        if kind is MatrixInverse and not blocks_of(value) and len(value.shape) == 2:
            return [_inverse(as_affine(value, role))]
    involved = ", ".join(filter(None, map(names, inputs))) or "the hyperparameters"
    raise Unsupported(f"it applies {op} to {involved}", *inputs, rewrite=Rewrite.LINEAR)


def is_product(op: Op, inputs: Sequence[Value]) -> bool:
    if not any(map(sparse.issparse, inputs)):
        return isinstance(op, Dot)
    from pytensor.sparse import math  # a tenth of a second, which other models are spared

    return isinstance(op, math.Dot | math.StructuredDot)


def _elementwise(node: Apply, inputs: Sequence[Value]) -> Value:
    kind = type(op := node.op.scalar_op)
    if node.outputs[0].dtype == "bool" and kind is ps.Add:
        raise Unsupported(
            'it adds truth values, which PyTensor takes as "or" or as a count, depending on how it '
            "compiles. Write a | b, or cast them with .astype(float)"
        )
    if node.outputs[0].dtype == "bool" and kind in _ON_TRUTH_VALUES:
        return reduce(partial(combine, _ON_TRUTH_VALUES[kind]), inputs)
    if node.outputs[0].dtype == "bool" and kind is ps.Invert:
        return combine(ps.eq, inputs[0], np.zeros(()))
    if kind is ps.Cast and node.inputs[0].dtype == "bool" and isinstance(inputs[0], Pointwise):
        # Without its cast, a later sum would be a sum of truth values.
        return Pointwise(op, tuple(inputs), inputs[0].shape)
    return combine(op, *inputs)


def _rearrange(node: Apply, inputs: Sequence[Value], data: list[int]) -> list[Value]:
    """Run the operation on the positions of the elements, to see where each one goes."""
    traced, start = list(inputs), 0
    for i in data:
        traced[i] = np.asarray(positions(inputs[i].shape) + float(start))
        start += int(np.prod(inputs[i].shape))
    source = inputs[data[0]]
    if len(data) > 1:
        # Constants may be infinite, as the outermost of a list of limits are.
        role, parts = f"an input of {node.op}", [inputs[i] for i in data]
        source = concatenate(
            [Affine.of(p) if is_constant(p) else as_affine(p, role) for p in parts]
        )
    return [take(source, np.asarray(moved).astype(int)) for moved in perform(node, traced)]


def _add_at(op: Op, inputs: Sequence[Value]) -> Affine:
    base, update = (as_affine(value, "an incremented array") for value in inputs[:2])
    index = subtensor.indices_from_subtensor(inputs[2:], op.idx_list)
    targets = np.asarray(positions(base.shape)[index])
    if getattr(op, "ignore_duplicates", False) and np.unique(targets).size < targets.size:
        raise Unsupported("with ignore_duplicates, which of the repeated increments counts is open")
    return base + _scatter(update.broadcast_to(targets.shape), targets, base.shape)


def _scatter(value: Affine, targets: np.ndarray, shape: tuple[int, ...]) -> Affine:
    entries = (np.ones(value.size), (targets.ravel(), np.arange(value.size)))
    matrix = sparse.csr_array(entries, shape=(int(np.prod(shape)), value.size))
    return value.apply(matrix).reshape(*shape)


def _sum(value: Affine, axis: tuple[int, ...] | None) -> Affine:
    summed = range(len(value.shape)) if axis is None else axis
    kept = tuple(1 if i in summed else length for i, length in enumerate(value.shape))
    shape = tuple(length for i, length in enumerate(value.shape) if i not in summed)
    return _scatter(value, np.broadcast_to(positions(kept), value.shape), shape)


def _dot(left: Value, right: Value) -> Affine:
    if blocks_of(left) and blocks_of(right):
        smaller = sorted((left, right), key=lambda v: sum(block.size for block in blocks_of(v)))
        reason = f"it multiplies {names(left)} by {names(right)}"
        raise Unsupported(reason, *smaller, rewrite=Rewrite.LINEAR)
    shape = (*left.shape[:-1], *right.shape[1:])
    if left.shape[-1] != right.shape[0]:
        raise ValueError(f"Shapes {left.shape} and {right.shape} do not match in a matrix product.")
    on_left = is_constant(left) or not (blocks_of(left) or is_constant(right))
    known, other = (left, right) if on_left else (right, left)
    other = as_affine(other, "a factor of a matrix product")
    inner = left.shape[-1]
    copies = other.size // inner
    terms: list[tuple[Monomial, np.ndarray | sparse.sparray]]
    if is_constant(known):
        terms = [((), known if sparse.issparse(known) else np.asarray(known, dtype=float))]
    else:
        known = as_affine(known, "a factor of a matrix product")
        terms = [(key, column.reshape(known.shape)) for (key, _), column in known.terms.items()]
    products = [Affine([], (int(np.prod(shape)),))]
    for monomial, matrix in terms:
        matrix = matrix.reshape(-1, inner) if on_left else matrix.reshape(inner, -1).T
        if copies > 1:
            pair = (matrix, sparse.eye_array(copies))
            matrix = sparse.csr_array(sparse.kron(*(pair if on_left else pair[::-1])))
        elif sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
        products.append(other.apply(matrix) * Affine([((monomial, None), np.ones((1, 1)))], ()))
    return reduce(add, products).reshape(*shape)


def scaled_matrix(value: Affine) -> tuple[Affine, np.ndarray]:
    """Split a matrix into a scalar function of theta and a constant."""
    if len(value.terms) != 1:
        raise Unsupported("a covariance matrix depends on the hyperparameters by more than a scale")
    ((key, column),) = value.terms.items()
    return Affine([(key, np.ones((1, 1)))], ()), dense(column).reshape(value.shape)


def _inverse(value: Affine) -> Affine:
    scale, matrix = scaled_matrix(value)
    return Affine.of(combine(ps.reciprocal, scale)) * np.linalg.inv(matrix)
