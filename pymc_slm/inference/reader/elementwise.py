"""Elementwise operations on affine maps."""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np
import pytensor.scalar as ps
from pytensor.scalar import ScalarOp

from pymc_slm.inference.lgm import Affine, Point, Scalar, concatenate
from pymc_slm.inference.reader.values import (
    Pointwise,
    Value,
    applies,
    blocks_of,
    broadcast,
    is_constant,
    positions,
)
from pymc_slm.model.distributions.graphs import elementwise

# A function of the hyperparameters stays affine if it takes at most this many distinct values
# across the elements, as sigma[group] does.
MOST_DISTINCT = 32
# The power to which an operation raises the size of each argument.
_POWERS: dict[type, list[float]] = {
    ps.TrueDiv: [1, -1],
    ps.Reciprocal: [-1],
    ps.Sqr: [2],
    ps.Sqrt: [0.5],
    ps.Abs: [1],
    ps.Neg: [1],
}


def combine(op: ScalarOp, *arguments: Value) -> Value:
    """op(*arguments): as an affine map where that is exact, otherwise as a `Pointwise`."""
    if all(is_constant(argument) for argument in arguments):
        return np.asarray(elementwise(op)(*(np.asarray(a, dtype=float) for a in arguments)))
    kind = type(op)
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    to_float = kind is ps.Cast and op.o_type.dtype.startswith("float")
    if to_float or kind in (ps.Identity, ps.Second):
        return broadcast(arguments[-1], shape)
    if kind is ps.Switch and _guards_rounding(*arguments):
        return broadcast(arguments[2], shape)
    result = None
    if not any(isinstance(argument, Pointwise) for argument in arguments):
        result = _linear(kind, arguments, shape)
        if result is None and not any(blocks_of(argument) for argument in arguments):
            result = _separated(op, arguments) or _by_distinct_rows(op, arguments, shape)
    elif kind is ps.Log:
        result = logarithm(arguments[0])
    return Pointwise(op, arguments, shape) if result is None else result.broadcast_to(shape)


def _guards_rounding(condition: Value, instead: Value, value: Value) -> bool:
    """Whether this is where(p == 1, 1 - 1e-16, p) or the like, as Bambi writes its links."""
    if not (applies(condition, ps.EQ) and is_constant(instead)):
        return False
    tested, limit = condition.arguments
    return tested is value and is_constant(limit) and bool(np.all(np.abs(instead - limit) < 1e-12))


def logarithm(value: Value) -> Affine | None:
    """log(value) as an affine map, if value is a product of powers of exponentials."""
    found = _log_size_and_sign(value) if isinstance(value, Pointwise) else (np.zeros(()), value)
    if found is None or blocks_of(found[1]):
        return None
    # Factors may be negative, so long as their product is not. Where it is, this is NaN.
    log_size, sign = found
    log_sign = combine(ps.log, sign)
    if isinstance(log_sign, Pointwise) or (is_constant(sign) and not np.all(sign > 0)):
        return None
    return Affine.of(log_size) + log_sign


def _log_size_and_sign(value: Value) -> tuple[Affine, Value] | None:
    """log|value|, and the sign of value as a function of theta."""
    if not isinstance(value, Pointwise):
        if blocks_of(value) or (is_constant(value) and not np.all(value != 0)):
            return None
        if isinstance(size := combine(ps.abs, value), Pointwise):
            return None
        log_size, sign = combine(ps.log, size), combine(ps.sign, value)
        return None if isinstance(log_size, Pointwise) else (Affine.of(log_size), sign)
    kind, arguments = type(value.op), value.arguments
    if kind is ps.Exp:
        return (arguments[0], np.ones(())) if isinstance(arguments[0], Affine) else None
    powers: Sequence[float | np.ndarray]
    powers = [1] * len(arguments) if kind is ps.Mul else _POWERS.get(kind, [])
    if kind is ps.Pow and is_constant(arguments[1]):
        powers = [arguments[1]]
    factors = [found for a in arguments[: len(powers)] if (found := _log_size_and_sign(a))]
    if not 0 < len(factors) == len(powers):
        return None
    log_size = reduce(add, (log * power for (log, _), power in zip(factors, powers, strict=True)))
    # Each of these operations acts on signs as it does on the values themselves.
    sign = combine(value.op, *(sign for _, sign in factors), *arguments[len(powers) :])
    return log_size.broadcast_to(value.shape), sign


def _linear(kind: type, arguments: tuple[Value, ...], shape: tuple[int, ...]) -> Affine | None:
    if kind is ps.Switch and is_constant(arguments[0]):
        both = concatenate([Affine.of(a).broadcast_to(shape) for a in arguments[1:]])
        return both.take(positions(shape) + both.size // 2 * (np.asarray(arguments[0]) == 0))
    if kind is ps.TrueDiv and not blocks_of(arguments[1]):
        inverse = combine(ps.reciprocal, arguments[1])
        return None if isinstance(inverse, Pointwise) else Affine.of(arguments[0]) * inverse
    if kind not in (ps.Add, ps.Sub, ps.Neg, ps.Mul):
        return None
    parts = [Affine.of(argument) for argument in arguments]
    if kind is ps.Mul:
        return reduce(mul, parts) if sum(bool(part.blocks) for part in parts) <= 1 else None
    return reduce(add, parts if kind is ps.Add else [*parts[:-1], -parts[-1]])


def _separated(op: ScalarOp, arguments: tuple[Value, ...]) -> Affine | None:
    """g(f(theta) * b) = g(f(theta)) * g(b), for powers and their kin, and the sum for log."""
    base, *rest = arguments
    kind = type(op)
    if not isinstance(base, Affine) or base.size == 1 or len(base.terms) != 1:
        return None
    if not all(is_constant(other) and np.ptp(np.asarray(other, float)) == 0 for other in rest):
        return None
    (((monomial, _), column),) = base.terms.items()
    always = kind in (ps.Abs, ps.Sign, ps.Sqr, ps.Reciprocal)
    if not (always or (kind in (ps.Sqrt, ps.Pow, ps.Log) and (column > 0).all())):
        return None
    rest = [np.asarray(other).ravel()[0] for other in rest]
    scalar = Affine.of(combine(op, Affine([((monomial, None), np.ones((1, 1)))], ()), *rest))
    vector = combine(op, column.reshape(base.shape), *rest)
    return scalar + vector if kind is ps.Log else scalar * vector


def _by_distinct_rows(
    op: ScalarOp, arguments: tuple[Value, ...], shape: tuple[int, ...]
) -> Affine | None:
    """One new scalar function of theta for each distinct combination of arguments."""
    parts = [Affine.of(argument).broadcast_to(shape) for argument in arguments]
    size = parts[0].size
    columns = np.hstack([np.zeros((size, 1)), *(c for p in parts for c in p.terms.values())])
    if (columns == columns[0]).all():
        first, group = np.zeros(1, dtype=int), np.zeros(size, dtype=int)
    else:
        _, first, group = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    if len(first) > MOST_DISTINCT:
        return None
    return Affine(
        (
            (((_scalar(op, parts, row),), None), (group.reshape(-1, 1) == number).astype(float))
            for number, row in enumerate(first)
        ),
        shape,
    )


def _scalar(op: ScalarOp, parts: list[Affine], row: int) -> Scalar:
    function = elementwise(op)
    sums = [
        [(key, column[row, 0]) for (key, _), column in part.terms.items() if column[row, 0] != 0]
        for part in parts
    ]

    def value(point: Point) -> np.ndarray:
        zero = np.zeros(len(point))
        inputs = (sum((c * point.product(key) for key, c in terms), zero) for terms in sums)
        return np.asarray(function(*inputs), dtype=float)

    return Scalar(value, (a for terms in sums for key, _ in terms for f in key for a in f.axes))
