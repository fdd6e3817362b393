"""A sparse matrix with short rows times a vector, in a form that both back-ends take."""

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Tensor


def taken(values: Tensor, index: np.ndarray) -> Tensor:
    """values[index]. PyTensor would look through a bare array one element at a time."""
    return values[pt.constant(index.astype(np.int64))]


def projected(matrix: sparse.csr_array, values: Tensor) -> Tensor:
    """matrix @ values by indexing, which needs no sparse operation."""
    lengths = np.diff(matrix.indptr)
    if (lengths == 1).all():
        picked = taken(values, matrix.indices)
        return picked if (matrix.data == 1).all() else picked * matrix.data
    filled = np.arange(lengths.max()) < lengths[:, None]
    index, weights = np.zeros(filled.shape, dtype=int), np.zeros(filled.shape)
    index[filled], weights[filled] = matrix.indices, matrix.data
    return (taken(values, index) * weights).sum(axis=1)
