"""How a maximum likelihood fit goes where a result goes."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

METHOD = "maximum_likelihood"
STATISTICS = ("log_likelihood", "n_parameters", "aic", "bic")


@runtime_checkable
class Estimated(Protocol):
    """A classical fit, which the layers below `classical` know only by this."""

    @property
    def model(self) -> object: ...

    def as_result(self, *, point: bool = False) -> xr.DataTree: ...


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


def takes_estimates[T](function: Callable[..., T]) -> Callable[..., T]:
    """Let function(result, model, ...) take a classical fit, which knows its own model.

    A table's `mean` is then the value at the estimates. Its other columns come from draws of the
    estimates' sampling distribution.
    """
    signature = inspect.signature(function)

    @wraps(function)
    def wrapped(*positional: object, **named: object) -> T:
        fit = positional[0] if positional else named.get("result")
        if not isinstance(fit, Estimated):
            return function(*positional, **named)
        bound = signature.bind_partial(*positional, **named)
        given = bound.arguments
        given |= {"result": fit.as_result(), "model": given.get("model") or fit.model}
        found = function(*bound.args, **bound.kwargs)
        if isinstance(found, pd.DataFrame) and "mean" in found:
            given["result"] = fit.as_result(point=True)
            found["mean"] = function(*bound.args, **bound.kwargs)["mean"]  # type: ignore[index]
            if "z" in found:
                df = given["result"].attrs["df"]
                found[["z", "p_value"]] = pd.DataFrame(wald_columns(found["mean"], found["sd"], df))
        return found

    return wrapped


def wald_columns(estimate: pd.Series, se: pd.Series, df: float) -> dict[str, pd.Series]:
    """z, and its two-sided p-value. A fixed value has none, nor has an sd, which cannot be zero."""
    z = estimate / se.where((se > 0) & ~estimate.index.str.startswith("sigma"))
    return {"z": z, "p_value": 2 * stdtr(df, -np.abs(z))}
