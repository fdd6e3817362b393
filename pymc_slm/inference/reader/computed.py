"""Any operation on the hyperparameters alone, and matrices of them that act on latent values.

Such a function need not be understood: it is run at each theta, as PyTensor would run it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.linalg.solvers.core import SolveBase
from pytensor.tensor.math import Dot

from pymc_slm.inference.lgm import Affine, Block, LatentModel, Point, Scalar, Tie
from pymc_slm.inference.reader.values import (
    Computed,
    Pointwise,
    Unsupported,
    Value,
    axes_of,
    blocks_of,
    evaluate,
    is_constant,
    names,
)
from pymc_slm.model.distributions.graphs import core_op, perform

# Up to this size a result is affine, with a scalar function for each element.
MOST_SCALARS = 36
# Tied values and their sources are solved for densely, at a cost that grows as the cube.
MOST_TIED = 3000
_NUMBERS_AT_ONCE, _NUMBERS_KEPT = 2_000_000, 20_000_000


def elements(
    function: Callable[[Point], np.ndarray],
    shape: tuple[int, ...],
    axes: frozenset[int],
    most: float = MOST_SCALARS,
) -> Value:
    """A function of theta, (batch, size), as a value."""
    size = int(np.prod(shape))
    if size > most:
        return Computed(ps.identity, (), shape, function, axes)
    whole, unit = Scalar(function, axes), np.eye(size)  # so that a point computes it once
    scalars = [Scalar(lambda point, i=i: whole(point)[:, i], axes) for i in range(size)]  # type: ignore[misc]
    return Affine(((((each,), None), unit[:, [i]]) for i, each in enumerate(scalars)), shape)


def at_each_theta(
    function: Callable[..., np.ndarray], inputs: Sequence[Value], model: LatentModel
) -> Value:
    """function(*inputs), which is NaN wherever it fails."""
    moving = [i for i, value in enumerate(inputs) if not is_constant(value)]
    size = sum(int(np.prod(inputs[i].shape)) for i in moving)
    axes = frozenset[int]().union(*map(axes_of, inputs))

    def rows(theta: np.ndarray) -> list[list]:
        point, out = Point(theta), [list(inputs) for _ in theta]
        for i in moving:
            for row, own in zip(out, evaluate(inputs[i], point), strict=True):
                row[i] = own.reshape(inputs[i].shape)
        return out

    shape = np.shape(function(*rows(model.typical_theta())[0]))

    def guarded(row: list) -> np.ndarray:
        try:
            return np.ravel(function(*row))
        except (ValueError, np.linalg.LinAlgError):
            return np.full(int(np.prod(shape)), np.nan)

    def batch(point: Point) -> np.ndarray:
        # A grid, or a gradient, moves other axes while these stand still.
        _, first, which = np.unique(point.theta[:, sorted(axes)], True, True, axis=0)
        chunks = np.array_split(point.theta[first], 1 + len(first) * size // _NUMBERS_AT_ONCE)
        found = [guarded(row) for chunk in chunks for row in rows(chunk)]
        return np.array(found, dtype=float).reshape(len(first), int(np.prod(shape)))[which.ravel()]

    is_matrix = any(len(inputs[i].shape) > 1 for i in moving)
    model.computing_seconds += 2e-5 + 2e-8 * size + is_matrix * 1e-10 * size**1.5
    return elements(batch, shape, axes)


def computed(node: Apply, inputs: Sequence[Value], model: LatentModel) -> list[Value] | None:
    """The outputs of a node whose inputs hold no latent value, if their shapes cannot vary."""
    moving = [v for v, value in zip(node.inputs, inputs, strict=True) if not is_constant(value)]
    if not all(getattr(v, "dtype", "").startswith("float") for v in (*moving, *node.outputs)):
        return None
    try:
        return [
            at_each_theta(lambda *row, i=i: perform(node, row)[i], inputs, model)
            for i in range(len(node.outputs))
        ]
    except Exception:  # an operation may have no form in Python, and fail in any way
        return None


def remembered(value: Value) -> Callable[[np.ndarray], np.ndarray]:
    """The value at one theta. A gradient asks for the same points several times."""
    if is_constant(value):
        return lambda theta: value
    moves = sorted(axes_of(value))

    @lru_cache(max(32, _NUMBERS_KEPT // int(np.prod(value.shape)) // 100 * 100))
    def at(own: tuple[float, ...], size: int) -> np.ndarray:
        theta = np.zeros((1, size))
        theta[0, moves] = own
        return evaluate(value, Point(theta)).reshape(value.shape)

    return lambda theta: at(tuple(theta[moves]), len(theta))


def tie(
    source: Affine,
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    axes: frozenset[int],
    model: LatentModel,
) -> Affine:
    """New latent values that equal apply(theta, source)."""
    tied = [each.block for each in model.ties]
    if set(tied) & set(source.blocks):
        raise Unsupported("it applies two matrices of hyperparameters in turn: multiply them first")
    sources = {b for each in (source, *(t.source for t in model.ties)) for b in each.blocks}
    block = Block(f"tied values {len(tied)}", model.size, int(np.prod(shape)))
    if (count := sum(each.size for each in (block, *tied, *sources))) > MOST_TIED:
        raise Unsupported(
            f"it needs a dense matrix over {count:,} values, and the limit is {MOST_TIED:,}. Use "
            "pm.gp.HSGP, or a sparse field such as slm.Matern or slm.SpatialLag",
            source,
        )
    held = {f.name for f in model.factors if f.constraints is not None or len(f.pins)}
    if held & {each.name for each in source.blocks}:
        raise Unsupported(
            f"a matrix of hyperparameters acts on {names(source)}, which has constraints", source
        )
    model.blocks.append(block)
    model.ties.append(Tie(block, source.ravel(), apply, axes))
    return Affine.identity(block, shape)


def linear_in(node: Apply, inputs: Sequence[Value]) -> int | None:
    """Which input is latent, if the node is linear in it and the other is a function of theta."""
    latent = [i for i, value in enumerate(inputs) if blocks_of(value)]
    if len(inputs) != 2 or len(latent) != 1 or isinstance(inputs[latent[0]], Pointwise):
        return None
    op, (which,) = core_op(node), latent
    kind = type(op.scalar_op if isinstance(op, Elemwise) else op)
    is_flat = all(len(value.shape) <= 2 for value in inputs)
    is_linear = kind is ps.Mul or (kind, which) == (ps.TrueDiv, 0) or (kind is Dot and is_flat)
    is_solve = isinstance(op, SolveBase) and which == 1 and is_flat and len(inputs[1].shape) == 1
    return which if is_linear or is_solve else None


def tied(node: Apply, inputs: Sequence[Value], which: int, model: LatentModel) -> Affine:
    """The output of a node for which `linear_in` gave `which`."""
    source, other = Affine.of(inputs[which]), remembered(inputs[1 - which])
    op = core_op(node)

    def apply(theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        known, stack = other(theta), columns.T.reshape(-1, *source.shape)
        if isinstance(op, Elemwise):
            out = stack * known if isinstance(op.scalar_op, ps.Mul) else stack / known
        elif not isinstance(op, Dot):
            return perform(op.make_node(*node.inputs), [known, columns])[0]
        elif which == 0:
            out = stack @ known
        else:
            out = np.moveaxis(np.tensordot(known, stack, (-1, 1)), known.ndim - 1, 0)
        return out.reshape(len(stack), -1).T

    left, right = (value.shape for value in inputs)
    shape = np.broadcast_shapes(left, right) if isinstance(op, Elemwise) else left[:-1] + right[1:]
    return tie(source, apply, shape, axes_of(inputs[1 - which]), model)
