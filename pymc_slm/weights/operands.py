"""What `Weights` does with a value. `distributions` registers the same for PyTensor's values."""

from functools import singledispatch

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.linalg import LogDet
from pymc_slm.weights import values


@singledispatch
def log_determinant(rho: ArrayLike, curve: LogDet) -> float | np.ndarray:
    return curve(rho)


@singledispatch
def lag(x: values.Variable, matrix: sparse.csr_array, ids: pd.Index, id: object) -> values.Variable:
    return values.lag(matrix, ids, x, id)  # type: ignore[arg-type]
