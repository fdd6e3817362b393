"""Products and solves with a constant sparse matrix, each as one PyTensor operation.

PyTensor's own sparse product takes three times as long to compile, and its rewrites print
tracebacks when they meet a sparse constant.
"""

from collections.abc import Sequence
from operator import matmul

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_slm.common import Tensor, Value
from pymc_slm.model.distributions.internals import register_kernel

_TOLERANCE = 1e-11


class KernelOp(Op):
    """A linear map of its last input, a vector. Its first three are the arrays of a CSR matrix.

    A subclass gives `compute` in SciPy, the same as loops in `kernel` for numba, and `adjoint`,
    the gradients of its last inputs.
    """

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        register_kernel(self)
        arrays = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, arrays, [pt.tensor(dtype="float64", shape=(_rows(arrays),))])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        data, indices, starts, *others = inputs
        parts = data, indices.astype("i4"), starts.astype("i4")
        matrix = sparse.csr_array(parts, (len(starts) - 1, len(others[-1])))
        outputs[0][0] = self.compute(matrix, *others)

    def infer_shape(self, *arguments: Sequence[Tensor]) -> list[Tensor]:
        return [(arguments[-1][2][0] - 1,)]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        own = self.adjoint(inputs, outputs[0], cotangents[0])
        return [grad_undefined(self, *each) for each in enumerate(inputs[: -len(own)])] + own


def csr_arrays(matrix: sparse.sparray) -> tuple[np.ndarray, ...]:
    stored = sparse.csr_array(matrix)
    return stored.data.astype(float), stored.indices.astype("u4"), stored.indptr.astype("u4")


def _rows(inputs: Sequence[Tensor]) -> int:
    return inputs[2].type.shape[0] - 1


def _matrix(inputs: Sequence[Tensor]) -> sparse.csr_array:
    parts = tuple(part.data for part in inputs[:3])
    return sparse.csr_array(parts, (_rows(inputs), inputs[-1].type.shape[0]))


def sparse_product(matrix: sparse.sparray, vector: Tensor) -> Tensor:
    return SparseProduct()(*csr_arrays(matrix), pt.specify_shape(vector, matrix.shape[1]))


class SparseProduct(KernelOp):
    compute = staticmethod(matmul)

    @staticmethod
    def kernel(
        data: np.ndarray, indices: np.ndarray, starts: np.ndarray, vector: np.ndarray
    ) -> np.ndarray:
        out = np.empty(len(starts) - 1)
        for row in range(len(out)):
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += data[entry] * vector[indices[entry]]
            out[row] = total
        return out

    def adjoint(self, inputs: Sequence[Tensor], output: Tensor, pull: Tensor) -> list[Tensor]:
        return [sparse_product(_matrix(inputs).T, pull)]


@node_rewriter([SparseProduct])
def _by_scattering(graph: FunctionGraph, node: Apply) -> list[Tensor]:
    """JAX has no form of the product, but it can add entries up by their row."""
    data, indices, starts, vector = node.inputs
    size = _rows(node.inputs)
    rows = np.repeat(np.arange(size), np.diff(starts.data))
    return [pt.zeros(size)[rows].inc(data * vector[indices.data.astype(int)])]


optdb.register("pymc_slm_sparse_product", in2out(_by_scattering), "jax", position=100)


def filter_solve(matrix: sparse.sparray, rho: Tensor, vector: Tensor) -> Tensor:
    """(I - rho W)^-1 @ vector, for W >= 0 with |rho| times its radius well below one."""
    return FilterSolve()(*csr_arrays(matrix), rho, pt.specify_shape(vector, matrix.shape[1]))


class FilterSolve(KernelOp):
    def compute(self, matrix: sparse.csr_array, rho: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return spsolve(sparse.eye_array(len(vector)) - rho * matrix, vector)

    @staticmethod
    def kernel(
        data: np.ndarray, indices: np.ndarray, starts: np.ndarray, rho: Value, vector: np.ndarray
    ) -> np.ndarray:
        """Gauss and Seidel's iteration."""
        out, gain, change, size = vector.copy(), rho.item(), np.inf, 0.0
        while change > _TOLERANCE * size:  # a NaN ends it too
            change, size = 0.0, 0.0
            for row in range(len(out)):
                total = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    total += data[entry] * out[indices[entry]]
                value = vector[row] + gain * total
                change, size = change + abs(value - out[row]), size + abs(value)
                out[row] = value
        return out

    def adjoint(self, inputs: Sequence[Tensor], output: Tensor, pull: Tensor) -> list[Tensor]:
        back = filter_solve((matrix := _matrix(inputs)).T, inputs[3], pull)
        return [(back * sparse_product(matrix, output)).sum(), back]
