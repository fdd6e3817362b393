"""What a node of the graph can be: a constant, an `Affine` map, or a `Pointwise` function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from types import UnionType
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.scalar import ScalarOp

if TYPE_CHECKING:
    from typing_extensions import TypeIs

from pymc_slm.inference.lgm import Affine, Block, Latent, Point, Scalar
from pymc_slm.model.distributions.graphs import elementwise


class Rewrite(StrEnum):
    """What `explain` proposes for an obstacle."""

    SUM_OUT = "Sum it out, with pm.Mixture or a zero-inflated distribution."
    OBSERVE = "Observe the distribution itself, such as pm.Censored for clipped values."
    DROP_ROWS = "Drop those rows, and predict them afterwards."
    NO_POTENTIAL = "Write it as an observed variable, or as the prior of what it penalises."
    GAUSSIAN = (
        "Give it a Gaussian prior (pm.Normal, a walk or a field), on the log or logit scale if it "
        "is bounded. Only its scale and shape may have other priors."
    )
    STRETCH = "Draw it on (0, 1), and stretch it between its limits in a pm.Deterministic."
    ONE_PREDICTOR = (
        "Let only one parameter hold fields or group effects. The others may have a few "
        "coefficients, which become hyperparameters."
    )
    LINEAR = (
        "Make the predictor a sum of Gaussian variables, each times data or hyperparameters, and "
        "apply any link last."
    )
    POINTWISE = "Write one term for each observation, given its predictor."
    REMOVE = "Remove it."
    SPARSE = "Replace the sum over many latent values by one variable, or a constraint."


class UnreadableModel(ValueError):
    """INLA cannot prove that the model is a latent Gaussian one. NUTS can still fit it."""


class Unsupported(Exception):
    """An expression cannot be read as it stands.

    `candidates` are groups of Gaussian variables, likeliest first, any one of which might make
    it readable by becoming hyperparameters.
    """

    def __init__(self, reason: str, *values: "Value", rewrite: str = "") -> None:
        super().__init__(reason)
        self.rewrite = str(rewrite)
        self.candidates = [leaf.blocks for value in values for leaf in leaves(value)]


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A non-linear scalar operation, applied to each element of its arguments."""

    op: ScalarOp
    arguments: tuple["Value", ...]
    shape: tuple[int, ...]

    def replay(
        self,
        leaf: Callable[[np.ndarray | Affine], np.ndarray | Variable],
        apply: Callable[[ScalarOp], Callable] = elementwise,
    ) -> np.ndarray | Variable:
        """Compute the expression again, with `leaf(argument)` in place of each plain argument."""
        return apply(self.op)(
            *(
                a.replay(leaf, apply) if isinstance(a, Pointwise) else leaf(a)
                for a in self.arguments
            )
        )


@dataclass(frozen=True, eq=False)
class Computed(Pointwise):
    """An array that depends on theta alone, and is known only by running `function`."""

    function: Callable[[Point], np.ndarray]
    axes: frozenset[int]

    def replay(self, leaf: Callable, apply: Callable = elementwise) -> np.ndarray | Variable:
        return leaf(self)


# Besides arrays, constants include sparse matrices and slices, which only their own Op touches.
type Value = np.ndarray | Affine | Pointwise


def is_constant(value: Value) -> "TypeIs[np.ndarray]":
    return not isinstance(value, Affine | Pointwise)


def applies(value: Value, kind: type | UnionType) -> TypeGuard[Pointwise]:
    """Whether the last step of a value is a scalar operation of this class."""
    return isinstance(value, Pointwise) and isinstance(value.op, kind)


def leaves(value: Value) -> Iterator[Affine]:
    """The arguments that involve the latent vector: innermost first, and then smallest first."""
    if isinstance(value, Affine) and value.blocks:
        yield value
    elif isinstance(value, Pointwise):
        for argument in value.arguments:
            if isinstance(argument, Pointwise):
                yield from leaves(argument)
        direct = [a for a in value.arguments if isinstance(a, Affine) and a.blocks]
        yield from sorted(direct, key=lambda a: sum(block.size for block in a.blocks))


def blocks_of(value: Value) -> list[Block]:
    return list(dict.fromkeys(block for leaf in leaves(value) for block in leaf.blocks))


def axes_of(value: Value) -> frozenset[int]:
    """The hyperparameters on which it depends."""
    if isinstance(value, Affine | Computed):
        return value.axes
    return frozenset().union(*map(axes_of, value.arguments if isinstance(value, Pointwise) else ()))


def take(value: Value, index: np.ndarray) -> Value:
    """The elements at these flat positions. Indexing goes beneath pointwise functions."""
    if isinstance(value, Computed):
        return replace(
            value, shape=index.shape, function=lambda point: value.function(point)[:, index.ravel()]
        )
    if isinstance(value, Affine):
        return value.take(index)
    if not isinstance(value, Pointwise):
        return np.ravel(value)[index]
    arguments = tuple(take(broadcast(a, value.shape), index) for a in value.arguments)
    return Pointwise(value.op, arguments, index.shape)


def positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(int(np.prod(shape))).reshape(shape)


def broadcast(value: Value, shape: tuple[int, ...]) -> Value:
    if value.shape == shape:
        return value
    return take(value, np.broadcast_to(positions(value.shape), shape))


def evaluate(value: Value, point: Point, latent: Latent | None = None) -> np.ndarray:
    """The elements for each row of `point`, as (batch, size)."""
    if not isinstance(value, Pointwise):
        return Affine.of(value).value(point, latent)
    if isinstance(value, Computed):
        return value.function(point)

    def leaf(argument: Value) -> np.ndarray:
        padding = (1,) * (len(value.shape) - len(argument.shape))
        return evaluate(argument, point, latent).reshape(len(point), *padding, *argument.shape)

    out = np.broadcast_to(value.replay(leaf), (len(point), *value.shape))
    return out.reshape(len(point), -1).astype(float)


def given_theta(
    value: Value, role: str, rewrite: Rewrite = Rewrite.ONE_PREDICTOR
) -> Callable[[Point], np.ndarray]:
    """The elements as a function of the hyperparameters, on which alone they must depend."""
    if blocks_of(value):
        raise Unsupported(f"{role} depends on {names(value)}", value, rewrite=rewrite)
    if is_constant(value):
        row = np.asarray(value, dtype=float).reshape(1, -1)
        return lambda point: row.repeat(len(point), axis=0)
    return lambda point: evaluate(value, point)


def as_affine(value: Value, role: str) -> Affine:
    if isinstance(value, Pointwise):
        what = names(value) or "the hyperparameters, differently in every row"
        raise Unsupported(f"{role} is not linear in {what}", value, rewrite=Rewrite.LINEAR)
    affine = Affine.of(value)
    for matrix in affine.terms.values():
        if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
            raise ValueError(f"The data behind {role} hold NaN or infinite values.")
    return affine


def as_scalar(value: Value, role: str) -> Scalar:
    function = given_theta(value, role)
    if np.prod(value.shape) != 1:
        raise Unsupported(f"{role} must be a single number, but has shape {value.shape}")
    return Scalar(lambda point: function(point)[:, 0], as_affine(value, role).axes)


def names(value: Value) -> str:
    return ", ".join(repr(block.name) for block in blocks_of(value))
