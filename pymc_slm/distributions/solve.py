"""(I - rho W)^-1 @ vector for a constant sparse W, as one PyTensor operation."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_slm.distributions.internals import register_kernel
from pymc_slm.distributions.product import csr_arrays, sparse_product

TOLERANCE = 1e-11


def filter_solve(
    matrix: sparse.sparray, rho: TensorVariable, vector: TensorVariable
) -> TensorVariable:
    """W must be non-negative, and |rho| times its largest eigenvalue well below one."""
    _register_kernel()
    return FilterSolve()(*csr_arrays(matrix), rho, pt.specify_shape(vector, matrix.shape[1]))


class FilterSolve(Op):
    """Takes the three arrays of a CSR matrix, rho and the vector."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        arrays = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, arrays, [pt.tensor(dtype="float64", shape=arrays[-1].type.shape)])

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        *parts, rho, vector = inputs
        matrix = sparse.csr_array(tuple(parts), (len(vector), len(vector)))
        outputs[0][0] = spsolve(sparse.eye_array(len(vector)) - rho * matrix, vector)

    def infer_shape(self, *arguments: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [arguments[-1][-1]]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        *parts, rho, vector = inputs
        matrix = sparse.csr_array(tuple(part.data for part in parts), vector.type.shape * 2)
        adjoint = filter_solve(matrix.T, rho, cotangents[0])
        constants = [grad_undefined(self, place, part) for place, part in enumerate(parts)]
        return [*constants, (adjoint * sparse_product(matrix, outputs[0])).sum(), adjoint]


def _gauss_seidel(
    data: np.ndarray,
    indices: np.ndarray,
    starts: np.ndarray,
    rho: np.ndarray,
    vector: np.ndarray,
) -> np.ndarray:
    out, gain, change, size = vector.copy(), rho.item(), np.inf, 0.0
    while change > TOLERANCE * size:  # a NaN ends it too
        change, size = 0.0, 0.0
        for row in range(len(out)):
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += data[entry] * out[indices[entry]]
            value = vector[row] + gain * total
            change, size = change + abs(value - out[row]), size + abs(value)
            out[row] = value
    return out


@cache
def _register_kernel() -> None:
    register_kernel(FilterSolve, _gauss_seidel)
