"""A NumPy function from a few numbers to a vector, as a PyTensor operation with a gradient."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor.blockwise import Blockwise

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.internals import register_python

type Function = Callable[..., np.ndarray]

_STEP = 1e-5  # a slope that is a little off costs a sampler speed, and no accuracy


class Called(Op):
    """Takes a vector of the arguments, of which the first is a range."""

    __props__ = ("function",)

    def __init__(self, function: Function) -> None:
        self.function = function

    def make_node(self, *inputs: Tensor) -> Apply:
        register_python(Called)
        return Apply(self, [pt.as_tensor_variable(each) for each in inputs], [pt.dvector()])

    def compute(self, values: np.ndarray, pull: np.ndarray) -> np.ndarray:
        return self.function(*values)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        outputs[0][0] = self.compute(inputs[0], inputs[-1])

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [_Slopes(self.function)(inputs[0], cotangents[0])]


class _Slopes(Called):
    """Those of `pull` times the function."""

    def compute(self, values: np.ndarray, pull: np.ndarray) -> np.ndarray:
        steps = _STEP * np.append(values[0], np.ones(len(values) - 1))
        if not np.isfinite(level := self.function(*values)).all():  # which the sampler rejects
            return np.zeros(len(values))
        return (
            np.array([pull @ (self.function(*at) - level) for at in values + np.diag(steps)])
            / steps
        )


def called(function: Function, values: Sequence[Tensor]) -> Tensor:
    table = pt.stack(pt.broadcast_arrays(*map(pt.as_tensor, values)), axis=-1).astype("float64")
    op = Called(function)
    return op(table) if table.ndim == 1 else Blockwise(op, signature="(d)->(n)")(table)
