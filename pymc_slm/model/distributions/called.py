"""A NumPy function from a few numbers to a vector, as a PyTensor operation with a gradient."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.graph import Apply, Op
from pytensor.tensor.blockwise import Blockwise

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.internals import register_python

type Function = Callable[..., np.ndarray]

# Panels in the log of a range, which give a density to about 1e-6 for each value.
_WIDTH, _TERMS = 1.0, 9
_FARTHEST = 100.0  # in that log
_STEP = 1e-5  # a slope that is a little off costs a sampler speed, and no accuracy


class _Function:
    """If a range is its only argument, polynomials stand in for it, each made when first needed."""

    def __init__(self, exact: Function) -> None:
        self.exact, self._panels = exact, dict[float, np.ndarray]()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self.exact == other.exact

    def __hash__(self) -> int:
        return hash(self.exact.__name__)

    @np.errstate(all="ignore")
    def __call__(self, *values: float) -> np.ndarray:
        if len(values) > 1 or not abs(t := np.log(values[0])) < _FARTHEST:
            return self.exact(*values)
        number, share = divmod(t / _WIDTH, 1)
        if number not in self._panels:
            x = chebyshev.chebpts2(_TERMS)
            found = [self.exact(at) for at in np.exp(_WIDTH * (number + (1 + x) / 2))]
            self._panels[number] = np.linalg.inv(np.vander(x, increasing=True)) @ found
        return (2 * share - 1) ** np.arange(_TERMS) @ self._panels[number]


class Called(Op):
    """Takes a vector of the arguments, of which the first is a range."""

    __props__ = ("function",)

    def __init__(self, function: _Function) -> None:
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
        level = self.function(*values)
        return (
            np.array([pull @ (self.function(*at) - level) for at in values + np.diag(steps)])
            / steps
        )


def called(function: Function, values: Sequence[Tensor]) -> Tensor:
    table = pt.stack(pt.broadcast_arrays(*map(pt.as_tensor, values)), axis=-1).astype("float64")
    op = Called(_Function(function))
    return op(table) if table.ndim == 1 else Blockwise(op, signature="(d)->(n)")(table)
