"""Names for what users may pass, and for what models are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# A pandas, polars, GeoPandas or Arrow table, or a dict of columns. `as_table` checks it.
type Table = object
# `Weights`, or anything that `Weights` takes.
type WeightsLike = object
# A column's name, an expression, an array with a value for each row, or one number.
type PerRow = Any
type Seed = int | Sequence[int] | np.random.Generator | None
# A PyTensor variable. PyTensor's own annotations reject valid code, so they are not used.
type Tensor = Any
# A parameter: a fixed number, a variable of a model, or the array of its draws.
type Value = Any
type Values = Mapping[str, Value]
