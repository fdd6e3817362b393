"""Tables, weights, meshes and priors as JSON and raw numbers, and back.

Each value is a JSON scalar, or a list of the name of its form and then its parts. Reading calls
nothing but the constructors that are written here. Saved results hold these forms: add to them,
and change none.
"""

import datetime
from collections.abc import Callable
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_slm.common import Tensor
from pymc_slm.model.design.aggregate import Membership
from pymc_slm.model.design.cluster_argument import Conley, FreePanel
from pymc_slm.model.design.places import Covariate, Places
from pymc_slm.model.distributions.graphs import fixed_value, is_distribution
from pymc_slm.model.priors import ScaledBeta
from pymc_slm.model.priors.complexity import MixingCurve, PCMixingRV
from pymc_slm.model.reading.forms import Sites
from pymc_slm.numerics.mesh import Mesh, Plane
from pymc_slm.numerics.mesh.cells import Cells, Grid
from pymc_slm.numerics.mesh.elements import Elements
from pymc_slm.numerics.mesh.lattices import Frame
from pymc_slm.weights import Blend, Decay, Weights
from pymc_slm.weights.pairs import Pairs


def written(value: Any, numbers: bytearray) -> Any:
    """What `json.dumps` takes. Arrays go to the end of `numbers`. TypeError if it has no form."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufMmU":
        numbers += value.tobytes()
        return ["numbers", value.dtype.str, value.shape, len(numbers) - value.nbytes]
    for kind in type(value).__mro__:  # by name, so that the optional packages are not imported
        if (name := f"{kind.__module__.partition('.')[0]}.{kind.__name__}") in _FORMS:
            parts = _FORMS[name][0](value)  # ids are many, and are spared a call each
            return [name, *[p if type(p) is str else written(p, numbers) for p in parts]]
    raise TypeError(f"a {type(value).__name__} is not plain data")


def read(value: Any, numbers: np.ndarray) -> Any:
    if not isinstance(value, list):
        return value
    name, *parts = value
    if name == "numbers":
        dtype, shape, start = parts
        return np.frombuffer(numbers, dtype, np.prod(shape, dtype=int), start).reshape(shape).copy()
    return _FORMS[name][1](*(read(part, numbers) for part in parts))


def _values(column: pd.Series | pd.Index) -> Any:
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
        return column.array.__arrow_array__().to_pandas().array
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _named(dtype: Any) -> str:
    if pd.api.types.pandas_dtype(str(dtype)).kind != dtype.kind:  # or the name is not understood
        raise TypeError(f"{dtype} is not plain data")
    return str(dtype)


def _coded(values: Any) -> tuple:
    codes, levels = values.factorize()
    return codes, np.asarray(levels), _named(values.dtype)


def _weights(data: Any, indices: Any, starts: Any, ids: pd.Index, style: str) -> Weights:
    links = sparse.csr_array((data, indices, starts), shape=(len(ids),) * 2)
    links.check_format()  # compiled kernels trust the indices
    return Weights._from_checked(links, ids, style)


_MESH = ("plane", "elements", "max_edge", "points", "boundary", "barriers")
_MESH += ("_frame", "_border", "_fine", "has_nugget")  # type: ignore[assignment]


def _mesh(*parts: Any) -> Mesh:
    mesh = Mesh.__new__(Mesh)
    vars(mesh).update(zip(_MESH, parts, strict=False))
    return mesh


_DISTRIBUTIONS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*vars(pm.distributions).values(), ScaledBeta)
    if isinstance(kind, type)
    and issubclass(kind, pm.Continuous | pm.Truncated | pm.Censored | pm.Mixture | pm.ZeroSumNormal)
}
_DISTRIBUTION_OF = {kind.rv_type: name for name, kind in _DISTRIBUTIONS.items()}


def _prior_parts(prior: Tensor) -> tuple:
    """The name of its distribution, its size, and its parameters."""
    if not is_distribution(prior):
        raise TypeError("a PyTensor expression is not plain data")
    op, given = prior.owner.op, prior.owner.inputs
    name = "LogitNormal" if type(op).__name__ == "LogitNormal" else _DISTRIBUTION_OF.get(type(op))
    if isinstance(op, PCMixingRV):
        return "PCMixing", None, *op.curve
    if name is None:
        raise TypeError(f"the prior {op.name} is not among PyMC's own distributions")
    size = None if isinstance(op, TruncatedRV) else op.size_param(prior.owner)
    if isinstance(op, TruncatedRV):
        given = [op.base_rv_op.make_node(*given[:-2]).default_output(), *given[-2:], op.max_n_steps]
    given = [
        p for p in given if p is not size and not isinstance(getattr(p, "type", 0), RandomType)
    ]
    parameters = (p if (own := fixed_value(p)) is None else own for p in given)
    return name, size if size is None else fixed_value(size).tolist(), *parameters  # type: ignore[union-attr]


def _prior(name: str, size: list[int] | None, *parameters: Any) -> Tensor:
    if name == "PCMixing":
        return PCMixingRV(MixingCurve(*parameters)).prior(size)
    if name == "LogitNormal":
        return pm.LogitNormal.dist(*parameters, size=size)
    parameters = tuple(pt.as_tensor(p) if isinstance(p, np.ndarray) else p for p in parameters)
    # Each class's own dist() takes other parameters than those that it keeps.
    return vars(pm.Distribution)["dist"].__func__(_DISTRIBUTIONS[name], parameters, size=size)


def _attributes(build: Callable, *names: str) -> tuple[Callable, Callable]:
    return lambda value: [getattr(value, name) for name in names], build


# By type: how a value is taken apart, and how it is put together.
_FORMS: dict[str, tuple[Callable, Callable]] = {
    "builtins.list": (iter, lambda *items: list(items)),
    "builtins.tuple": (iter, lambda *items: items),
    "builtins.set": (iter, lambda *items: set(items)),
    "builtins.range": _attributes(range, "start", "stop", "step"),
    "builtins.dict": (dict.items, lambda *items: dict(items)),
    "decimal.Decimal": (lambda v: [str(v)], Decimal),
    "datetime.date": (lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "datetime.datetime": (lambda v: [pd.array([v])], lambda values: values[0]),
    "numpy.generic": (lambda v: [np.asarray(v)], lambda values: values[()]),
    "numpy.ndarray": (
        lambda v: (v.shape, *v.flat),
        lambda shape, *items: np.fromiter(items, object).reshape(shape),
    ),
    "pandas.NAType": _attributes(lambda: pd.NA),
    "pandas.NaTType": _attributes(lambda: pd.NaT),
    "pandas.Period": (lambda v: [pd.array([v])], lambda values: values[0]),
    "pandas.Interval": _attributes(pd.Interval, "left", "right", "closed"),
    "pandas.Categorical": _attributes(pd.Categorical.from_codes, "codes", "categories", "ordered"),
    "pandas.DatetimeArray": (
        lambda v: (v.asi8, _named(v.dtype)),
        lambda counts, dtype: pd.DatetimeIndex(counts, dtype=dtype).array,
    ),
    "pandas.PeriodArray": (
        lambda v: (v.asi8, _named(v.dtype)),
        lambda counts, dtype: pd.arrays.PeriodArray(counts, dtype=dtype),
    ),
    "pandas.ExtensionArray": (
        _coded,
        lambda codes, levels, dtype: pd.Series(levels, dtype=dtype).array.take(
            codes, allow_fill=True
        ),
    ),
    "pandas.RangeIndex": (
        lambda v: (range(v.start, v.stop, v.step), v.name),
        lambda span, name: pd.RangeIndex(span, name=name),
    ),
    "pandas.MultiIndex": (
        lambda v: map(v.get_level_values, range(v.nlevels)),
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "pandas.Index": (
        lambda v: (_values(v), v.name),
        lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    ),
    "pandas.Series": (lambda v: (_values(v), v.index, v.name), _series),
    "pandas.DataFrame": (
        lambda v: (v.index, *((name, _values(column)) for name, column in v.items())),
        lambda index, *columns: pd.DataFrame({n: _series(c) for n, c in columns}).set_axis(index),
    ),
    "pyproj.CRS": (lambda v: [v.to_wkt()], lambda text: import_module("pyproj").CRS.from_wkt(text)),
    "shapely.BaseGeometry": (
        lambda v: [v.wkb_hex],
        lambda text: import_module("shapely").from_wkb(text),
    ),
    "geopandas.GeometryArray": (
        lambda v: (import_module("shapely").to_wkb(np.asarray(v), hex=True), v.crs),
        lambda texts, crs: import_module("geopandas.array").from_wkb(texts, crs),
    ),
    "pytensor.TensorVariable": (_prior_parts, _prior),
    "pymc_slm.Weights": (
        lambda W: (W.links.data, W.links.indices, W.links.indptr, W.ids, W.style),
        _weights,
    ),
    "pymc_slm.Blend": (lambda W: [dict(W.matrices)], Blend._of),
    "pymc_slm.Decay": (lambda W: W.parts, Decay._of),
    "pymc_slm.Pairs": (lambda W: W.parts, Pairs),
    "pymc_slm.Places": (iter, Places),
    "pymc_slm.Covariate": (iter, Covariate),
    "pymc_slm.Mesh": _attributes(_mesh, *_MESH),
    "pymc_slm.Plane": _attributes(Plane, "crs", "projection", "is_assumed", "meridian"),
    "pymc_slm.Sites": (iter, Sites),
    "pymc_slm.Elements": _attributes(Elements, "vertices", "triangles"),
    "pymc_slm.Conley": _attributes(Conley, "coordinates", "radius", "great_circle"),
    "pymc_slm.Membership": (iter, Membership),
    "pymc_slm.FreePanel": (iter, FreePanel),
    "pymc_slm.Frame": (iter, Frame),
    "pymc_slm.Grid": (iter, Grid),
    "pymc_slm.Cells": _attributes(Cells, "plane", "window", "grid", "index", "points", "areas"),
}
