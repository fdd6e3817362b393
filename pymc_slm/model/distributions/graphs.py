"""Evaluate PyTensor graphs in NumPy, which spares the seconds that compiling costs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from operator import mul
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Op
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast, ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from scipy import special

_WITHOUT_UFUNC: dict[type, Callable[..., np.ndarray]] = {
    ps.Softplus: lambda x: np.logaddexp(0, x),
    ps.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.Reciprocal: lambda x: np.true_divide(1.0, x),
    ps.Second: lambda x, y: np.broadcast_arrays(x, y)[1],
    ps.Identity: lambda x: x,
    # Not np.clip: PyMC passes x itself as the limit of an open side, which the other may cross.
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ps.Add: lambda *terms: sum(terms[1:], terms[0]),
    ps.Mul: lambda *factors: reduce(mul, factors[::-1]),
}
# The node that a batched one runs for each of its rows.
_CORES: WeakKeyDictionary[Apply, Apply] = WeakKeyDictionary()


def elementwise(scalar_op: ScalarOp) -> Callable[..., np.ndarray]:
    """The NumPy function of a PyTensor scalar operation."""
    if type(scalar_op) in _WITHOUT_UFUNC:
        return _WITHOUT_UFUNC[type(scalar_op)]
    if isinstance(scalar_op, Cast):
        return lambda x: np.asarray(x).astype(scalar_op.o_type.dtype)
    spec = getattr(scalar_op, "nfunc_spec", None)
    if spec is None:
        return np.vectorize(scalar_op.impl, otypes=[float])
    module, _, function = spec[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, function)


def core_op(node: Apply) -> Op:
    """What a node does to each element of a batch."""
    return node.op.core_op if isinstance(node.op, Blockwise) else node.op


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one node."""
    op = node.op
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        dtype = node.outputs[0].dtype
        if dtype.startswith("float"):
            # PyTensor stores small constants in few bits, which NumPy would then compute in.
            dtype, inputs = float, [np.asarray(value, dtype=float) for value in inputs]
        return [np.asarray(elementwise(op.scalar_op)(*inputs), dtype=dtype)]
    if isinstance(op, DimShuffle):
        return [shuffle(op, np.asarray(inputs[0]))]
    if isinstance(op, Blockwise):
        return _blockwise(node, inputs)
    if isinstance(op, OpFromGraph):
        return Interpreter(op.inner_inputs, op.inner_outputs)(*inputs)
    if isinstance(op, CheckAndRaise):
        if all(np.all(condition) for condition in inputs[1:]):
            return [inputs[0]]
        if getattr(op, "can_be_replaced_by_ninf", False):
            return [np.full(np.shape(inputs[0]), -np.inf)]
        raise ValueError(op.msg)
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _blockwise(node: Apply, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """PyTensor's own loop would compile its core."""
    op, depth = node.op, node.op.batch_ndim(node)
    if isinstance(op.core_op, Dot):
        return [np.matmul(*inputs)]
    if node not in _CORES:
        blanks = [pt.tensor(dtype=v.dtype, shape=v.type.shape[depth:]) for v in node.inputs]
        _CORES[node] = op.core_op.make_node(*blanks)
    batch = np.broadcast_shapes(*(np.shape(value)[:depth] for value in inputs))
    arrays = [np.broadcast_to(value, batch + np.shape(value)[depth:]) for value in inputs]
    rows = [perform(_CORES[node], [a[*i, ...].copy() for a in arrays]) for i in np.ndindex(batch)]
    return [np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*rows, strict=True)]


def shuffle(op: DimShuffle, array: np.ndarray) -> np.ndarray:
    shape = [1 if axis == "x" else array.shape[axis] for axis in op.new_order]
    return array.transpose([*op.shuffle, *op.drop]).reshape(shape)


def stored_value(variable: Variable) -> Any:
    """The value of a constant, or the current value of `pm.Data`."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


class Interpreter:
    """A function from values of `inputs` to values of `outputs`."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        given = set(inputs)
        self.nodes = [
            node for node in toposort(outputs, blockers=inputs) if not given >= set(node.outputs)
        ]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = dict(zip(self.inputs, arguments, strict=True))

        def value(variable: Variable) -> Any:
            return values[variable] if variable in values else stored_value(variable)

        with np.errstate(all="ignore"):
            for node in self.nodes:
                results = perform(node, [value(variable) for variable in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return [value(variable) for variable in self.outputs]


def at_many(
    varying: Sequence[Variable],
    fixed: Sequence[Variable],
    output: Variable,
    rng: np.random.Generator | None = None,
) -> Callable[[int, Sequence[np.ndarray], Sequence[np.ndarray]], np.ndarray]:
    """A function of a count, so many rows of each of `varying`, and the values of `fixed`."""
    above = ancestors([output], [*varying, *fixed])
    seeds = [v for v in above if isinstance(v.type, RandomType) and not v.owner]
    single, whole = Interpreter([*varying, *fixed, *seeds], [output]), None
    # A random output may be batched in its parameters but not in its noise, so it goes by rows.
    if varying and not seeds:
        batches = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in varying]
        with suppress(Exception):  # not every operation can be batched
            batched = vectorize_graph(output, dict(zip(varying, batches, strict=True)))
            whole = (
                Interpreter([*batches, *fixed], [batched]) if batched.ndim > output.ndim else None
            )

    def generators() -> list[np.random.Generator]:
        return np.random.default_rng(rng).spawn(len(seeds))

    def function(
        count: int, rows: Sequence[np.ndarray], values: Sequence[np.ndarray]
    ) -> np.ndarray:
        if whole is not None:
            return np.asarray(whole(*rows, *values)[0])
        found = [
            single(*(own[i] for own in rows), *values, *generators())[0]
            for i in range(count if varying or seeds else 1)
        ]
        return np.broadcast_to(found, (count, *np.shape(found[0])))

    return function


def parents_of(outputs: Sequence[Variable], among: Sequence[Variable]) -> list[Variable]:
    """Those of `among` on which the outputs depend with no other of them between, in order."""
    reached = set(ancestors(outputs, among))
    return [variable for variable in among if variable in reached]


def is_random(variable: Variable) -> bool:
    """Whether a variable is the draw of a distribution."""
    return variable.owner is not None and any(
        isinstance(parent.type, RandomType) for parent in variable.owner.inputs
    )


def is_distribution(variable: Variable) -> bool:
    """As `is_random`, but also for one that only wraps another, as `pm.Censored` does."""
    op = variable.owner and variable.owner.op
    return is_random(variable) or isinstance(op, SymbolicRandomVariable)


def fixed_value(variable: Variable | ArrayLike) -> np.ndarray | None:
    """The value of an expression in constants and data, or None if it involves anything else."""
    if not isinstance(variable, Variable):
        return np.asarray(variable)
    for parent in ancestors([variable]):
        if isinstance(parent.type, RandomType):
            return None
        if parent.owner is None and not isinstance(parent, Constant | SharedVariable):
            return None
    return np.asarray(Interpreter([], [variable])()[0])
