"""How a maximum likelihood fit goes where a result goes."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtr

from pymc_slm.common import prefix_of
from pymc_slm.results.storage import json_attr

METHOD = "maximum_likelihood"
STATISTICS = ("log_likelihood", "n_parameters", "aic", "bic")


@runtime_checkable
class Estimated(Protocol):
    """A classical fit, which the layers below `classical` know only by this."""

    @property
    def model(self) -> Any: ...

    def as_result(self) -> xr.DataTree: ...


def is_classical(result: xr.DataTree) -> bool:
    return result.attrs.get("method") == METHOD


def as_result[T](given: T | Estimated) -> T | xr.DataTree:
    """The result of a classical fit, and anything else as it is."""
    return given.as_result() if isinstance(given, Estimated) else given


def as_results[T](given: T) -> T:
    """Likewise for a dict of them."""
    if isinstance(given, xr.DataTree) or not isinstance(given, Mapping):
        return as_result(given)  # type: ignore[return-value]
    return {name: as_result(each) for name, each in given.items()}  # type: ignore[return-value]


def at_estimates(result: xr.DataTree) -> xr.DataTree:
    """A classical fit's result with every draw at the estimates."""
    point, marginals = result.copy(), result.children["marginals"].variables
    for name, draws in result.children["posterior"].data_vars.items():
        own = marginals.get(f"{name}.mean")
        centre = draws.values.mean(axis=(0, 1)) if own is None else own.values
        point.children["posterior"][str(name)] = draws.copy(data=np.zeros(draws.shape) + centre)
    return point


def refuse_classical(result: xr.DataTree, function: str) -> None:
    if is_classical(result):
        raise ValueError(f"{function} needs a posterior, not maximum likelihood. Use slm.fit.")


def degrees_of(result: xr.DataTree, rows: pd.Index) -> np.ndarray:
    """Under clustering, each row of the summary has degrees of freedom of its own."""
    own = json_attr(result, "row_df", {})
    return np.array([own.get(row, result.attrs["df"]) for row in rows], dtype=float)


def are_sds(rows: pd.Index) -> np.ndarray:
    return np.array([row.removeprefix(prefix_of(row)).startswith("sigma") for row in rows], bool)


def wald_columns(estimate: pd.Series, se: pd.Series, df: ArrayLike) -> dict[str, pd.Series]:
    """z, and its two-sided p-value. A fixed value has none, nor has an sd, which cannot be zero."""
    z = estimate / se.where((se > 0) & ~are_sds(estimate.index))
    return {"z": z, "p_value": 2 * stdtr(df, -np.abs(z))}
