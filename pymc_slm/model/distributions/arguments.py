"""The types of what distributions take."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_slm.weights import Weights

# Numbers, or an expression in a model's variables and data.
type Parameter = TensorVariable | ArrayLike
type Matrix = sparse.sparray | ArrayLike
# `Weights` also takes the graphs of other libraries, which are not imported for their types.
type WeightsSource = Weights | Matrix
type Dims = str | Sequence[str | None] | None
type Size = int | Sequence[int] | TensorVariable | None
type Hint = tuple[TensorVariable | np.ndarray | float, Parameter]


class FieldKeywords(TypedDict, total=False):
    """What every field takes. `FieldDistribution` describes them."""

    mu: Parameter
    sigma: Parameter | None
    tau: Parameter | None
    constraint: tuple[Matrix, Parameter] | None
    hint: Hint | None
    shape: Size
    size: Size
