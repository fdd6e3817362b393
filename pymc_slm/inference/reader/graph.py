"""Interpret the deterministic part of a graph, with affine maps in place of arrays."""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Add, Sub
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

from pymc_slm.inference.lgm import Affine, Derived, Latent, LatentModel, Point
from pymc_slm.inference.reader.computed import MOST_TIED, computed, linear_in, tied
from pymc_slm.inference.reader.long_sums import with_named_sums
from pymc_slm.inference.reader.operations import operate
from pymc_slm.inference.reader.values import (
    Pointwise,
    Unsupported,
    Value,
    blocks_of,
    evaluate,
    is_constant,
)
from pymc_slm.model.distributions.graphs import Interpreter, is_random, perform, stored_value
from pymc_slm.model.distributions.variable import FieldRV


def _refuse_huge(node: Apply, inputs: list[Value]) -> None:
    """A matrix over all pairs of many points, before it is formed."""
    shapes: list[tuple[int, ...]] = [getattr(value, "shape", ()) for value in inputs]
    if isinstance(node.op, Elemwise):
        shape = np.broadcast_shapes(*shapes)
    elif isinstance(node.op, Dot) and all(len(each) == 2 for each in shapes):
        shape = shapes[0][0], shapes[1][1]
    else:
        return
    if len(shape) == 2 and min(shape) > 2 * MOST_TIED and shape not in shapes:
        raise Unsupported(
            f"it needs a dense matrix of {shape[0]:,} by {shape[1]:,} values. Use pm.gp.HSGP, or a "
            "sparse field such as slm.Matern or slm.SpatialLag"
        )


class GraphReader:
    """Gives each variable a value. A subclass says what the `named` random variables are."""

    def __init__(self, named: set[Variable], out: LatentModel, may_tie: bool = False) -> None:
        self.named, self.out, self.may_tie = named, out, may_tie
        # Whether a dense matrix of hyperparameters would have let a node be read as affine.
        self.could_tie = False
        self.may_sum = False  # whether a long sum may become a latent value
        self.known: dict[Variable, Value] = {}

    def random_variable(self, rv: Variable) -> None:
        """Put the value of a named random variable in `known`."""
        raise NotImplementedError

    def value(self, variable: Variable) -> Value:
        if variable in self.known:
            return self.known[variable]
        if variable in self.named:
            self.random_variable(variable)
        elif variable.owner is None:
            if not hasattr(variable, "data") and not hasattr(variable, "get_value"):
                raise Unsupported(f"it depends on {variable}, which has no value")
            stored = stored_value(variable)
            self.known[variable] = np.asarray(stored) if np.isscalar(stored) else stored
        else:
            # In topological order, so that a long chain of sums cannot exhaust the stack.
            for node in toposort([variable], blockers=[*self.named, *self.known]):
                if not all(out in self.known or out in self.named for out in node.outputs):
                    self.known.update(zip(node.outputs, self._outputs(node), strict=True))
        return self.known[variable]

    def _outputs(self, node: Apply) -> list[Value]:
        if is_random(node.outputs[-1]):
            raise Unsupported(f"it depends on {node.op}, which is not a variable of the model")
        inputs = [self.value(parent) for parent in node.inputs]
        _refuse_huge(node, inputs)
        if isinstance(node.op, AllocEmpty):
            return [np.zeros([int(np.asarray(length)) for length in inputs])]
        if all(is_constant(value) for value in inputs):
            return perform(node, inputs)
        if isinstance(node.op, OpFromGraph):
            inner = GraphReader(set(), self.out, self.may_tie)
            inner.known = dict(zip(node.op.inner_inputs, inputs, strict=True))
            return [inner.value(output) for output in node.op.inner_outputs]
        if any(map(blocks_of, inputs)):
            if self.may_sum and isinstance(getattr(node.op, "scalar_op", None), Add | Sub):
                inputs = with_named_sums(inputs, self.out)
            return self._of_latent(node, inputs)
        try:
            return operate(node, inputs)
        except Unsupported:
            if (outputs := computed(node, inputs, self.out)) is None:
                raise
            return outputs

    def _of_latent(self, node: Apply, inputs: list[Value]) -> list[Value]:
        if (which := linear_in(node, inputs)) is None:
            return operate(node, inputs)
        with suppress(Unsupported):
            if isinstance((outputs := operate(node, inputs))[0], Affine):
                return outputs
        self.could_tie = True
        return [tied(node, inputs, which, self.out)] if self.may_tie else operate(node, inputs)

    def parameters(self, rv: Variable) -> list[Value]:
        op = rv.owner.op
        params = list(op.dist_params(rv.owner))
        # A sampler's hint has no bearing on the density, and need not be readable.
        unread: list[int] = []
        if isinstance(op, FieldRV) and op.hinted:
            unread += [2 + len(op.field.parameters), 3 + len(op.field.parameters)]
        if "sds" in getattr(op, "extras", ()):  # its one sigma is then such a hint
            unread.append(1)
        return [
            np.array(np.nan) if i in unread else self.value(param) for i, param in enumerate(params)
        ]

    def parents(self, variable: Variable) -> list[Variable]:
        """The named random variables on which a variable depends directly."""
        inputs = variable.owner.inputs if variable.owner else []
        return [v for v in ancestors(inputs, blockers=self.named) if v in self.named]

    def shape(self, rv: Variable) -> tuple[int, ...]:
        if None not in rv.type.shape:
            return rv.type.shape
        op = rv.owner.op
        size = op.size_param(rv.owner) if getattr(op, "signature", None) else None
        core = rv.type.shape[rv.ndim - getattr(op, "ndim_supp", 0) :]
        if isinstance(size, pt.TensorVariable) and None not in core:
            shape = (*np.asarray(self.value(size)).tolist(), *core)
            if len(shape) == rv.ndim:
                return shape
        # Let PyTensor infer the shape, with stand-ins so that it cannot look past the parents.
        stand_ins = {p: pt.zeros(self.value(p).shape, dtype=p.dtype) for p in self.parents(rv)}
        shape = graph_replace(rv.shape, stand_ins, strict=False) if stand_ins else rv.shape
        inferred = rewrite_graph(shape, include=("ShapeOpt", "canonicalize"), clone=True)
        return tuple(Interpreter([], [inferred])()[0].tolist())

    def derived(self, variable: Variable, value: Pointwise | None) -> Derived:
        """A Deterministic that is not affine: all draws at once if pointwise, else one by one."""
        if value is not None:
            return Derived(value.shape, blocks_of(value), lambda p, u: evaluate(value, p, u))
        parents = self.parents(variable)
        values = [self.value(parent) for parent in parents]
        function = Interpreter(parents, [variable])

        def draws(point: Point, latent: Latent) -> np.ndarray:
            columns = [evaluate(v, point, latent).reshape(-1, *v.shape) for v in values]
            return np.array([function(*row)[0] for row in zip(*columns, strict=True)])

        example = function(*(np.full(value.shape, 0.5) for value in values))[0]
        blocks = list(dict.fromkeys(block for value in values for block in blocks_of(value)))
        return Derived(np.shape(example), blocks, draws)
