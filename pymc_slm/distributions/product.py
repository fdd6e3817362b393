"""A constant sparse matrix times a vector, as one PyTensor operation.

PyTensor's own sparse product takes three times as long to compile, and its rewrites print
tracebacks when they meet a sparse constant.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_slm.distributions.internals import register_kernel


def sparse_product(matrix: sparse.sparray, vector: TensorVariable) -> TensorVariable:
    _register_kernel()
    return SparseProduct()(*csr_arrays(matrix), pt.specify_shape(vector, matrix.shape[1]))


def csr_arrays(matrix: sparse.sparray) -> tuple[np.ndarray, ...]:
    stored = sparse.csr_array(matrix)
    return stored.data.astype(float), stored.indices.astype("u4"), stored.indptr.astype("u4")


class SparseProduct(Op):
    """Takes the three arrays of a CSR matrix, and the vector."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        arrays = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, arrays, [pt.tensor(dtype="float64", shape=(_rows(arrays),))])

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        *parts, vector = inputs
        outputs[0][0] = sparse.csr_array(tuple(parts), (len(parts[2]) - 1, len(vector))) @ vector

    def infer_shape(self, *arguments: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [(arguments[-1][2][0] - 1,)]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        *parts, vector = inputs
        shape = (_rows(inputs), vector.type.shape[0])
        matrix = sparse.csr_array(tuple(part.data for part in parts), shape)
        constants = [grad_undefined(self, place, part) for place, part in enumerate(parts)]
        return [*constants, sparse_product(matrix.T, cotangents[0])]


def _rows(inputs: Sequence[TensorVariable]) -> int:
    return inputs[2].type.shape[0] - 1


def _product(
    data: np.ndarray, indices: np.ndarray, starts: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    out = np.empty(len(starts) - 1)
    for row in range(len(out)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += data[entry] * vector[indices[entry]]
        out[row] = total
    return out


@cache
def _register_kernel() -> None:
    register_kernel(SparseProduct, _product)


@node_rewriter([SparseProduct])
def _by_scattering(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """JAX has no form of the product, but it can add entries up by their row."""
    data, indices, starts, vector = node.inputs
    size = _rows(node.inputs)
    rows = np.repeat(np.arange(size), np.diff(starts.data))
    return [pt.zeros(size)[rows].inc(data * vector[indices.data.astype(int)])]


optdb.register("pymc_slm_sparse_product", in2out(_by_scattering), "jax", position=100)
