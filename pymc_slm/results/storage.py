"""What makes a result safe to save and to read back: its format number, attributes and labels."""

import hashlib
import json
import os
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_slm.results.completeness import report_missing

FORMAT = 2


def check_result(result: object) -> None:
    """Refuse what is not a result, or was written in a format newer than this version reads.

    Every reader comes through here, so this is also where lost groups are reported.
    """
    if not isinstance(result, xr.DataTree):
        raise TypeError(
            "Expected a result of slm.fit or pm.sample (an xarray DataTree), not "
            f"{type(result).__name__}. {_advice_for(result)}".strip()
        )
    version = result.attrs.get("pymc_slm_format", FORMAT)
    if not isinstance(version, int | float | np.number) or version > FORMAT:
        raise ValueError(
            f"This result has pymc_slm_format {version}, but this version of pymc-slm reads "
            f"formats up to {FORMAT}. Upgrade pymc-slm to read it."
        )
    if "posterior" not in result.children:
        raise ValueError(
            "This DataTree has no posterior group. Pass the whole result of a fit, not one of its "
            "groups. If it is a whole file, saving it was interrupted: fit again."
        )
    report_missing(result)


def _advice_for(given: object) -> str:
    """What the user probably meant. Types of later layers are known by their attributes."""
    if isinstance(given, str | os.PathLike):
        return f"Open a saved result with slm.load({os.fspath(given)!r}) or xarray.open_datatree."
    if isinstance(given, xr.Dataset | xr.DataArray):
        return "Pass the whole result, not one of its groups, and open files with slm.load."
    if isinstance(given, pd.DataFrame | pd.Series):
        return "Pass the result itself, not a table."
    if isinstance(given, Mapping | list | tuple):
        return "Pass one of the results, or slm.average of a dict of them."
    advice = {
        "free_RVs": "Fit the model first, with slm.fit(model). Results come before models.",
        "aic": "This needs a posterior, from slm.fit. Maximum likelihood estimates are in .table.",
        "average": "Pass the selection's .result or .average().",
    }
    return next((text for name, text in advice.items() if hasattr(given, name)), "")


def finish(result: xr.DataTree, **attrs: object) -> xr.DataTree:
    """A copy of `result`, sharing its arrays, with `attrs` and the format number, fit for netCDF.

    Lists and dicts in attributes become JSON text, booleans become 0 or 1, and None is left out.
    """
    check_result(result)
    result = result.copy()
    result.attrs = {"pymc_slm_format": FORMAT, **result.attrs, **attrs}
    for node in result.subtree:
        data = node.to_dataset(inherit=False)
        safe = safe_dataset(data)
        if safe is not data:
            node.dataset = safe  # type: ignore[assignment]
        node.attrs = safe_attrs(node.attrs)
    return result


def json_attr(result: xr.DataTree, name: str, default: Any = None) -> Any:
    """A list or dict that a result keeps as JSON text, such as "latent" or "fixed"."""
    value = result.attrs.get(name)
    if value is None:
        return default
    return json.loads(value) if isinstance(value, str) else value


def response_digest(values: ArrayLike, ids: ArrayLike | None = None) -> str:
    """A hash of the observed values and their row ids, whatever the order of the rows."""
    numbers = np.asarray(values, dtype=float).ravel()
    labels = np.arange(len(numbers)) if ids is None else safe_labels(ids)
    if labels.shape != numbers.shape:
        raise ValueError(f"There are {len(labels)} ids for {len(numbers)} observed values.")
    # Rounding to ten digits lets log(y) from a formula match log(y) computed elsewhere.
    fraction, exponent = np.frexp(numbers)
    rounded = np.ldexp(np.round(fraction * 2.0**33), exponent - 33) + 0.0
    if labels.dtype.kind == "U":  # ids seldom repeat, so pooling equal ones would only cost time
        keys = pd.util.hash_array(labels.astype(object), categorize=False)
    else:
        keys = pd.util.hash_array(labels)
    rows = pd.util.hash_array(keys ^ rounded.view(np.uint64))[~np.isnan(numbers)]
    return hashlib.sha256(np.sort(rows).astype("<u8").tobytes()).hexdigest()[:32]


def safe_attrs(attrs: Mapping[Any, object]) -> dict[Hashable, object]:
    """Attributes in the types that netCDF stores and returns unchanged."""
    # ArviZ would misread the list `sample_dims` once it is text, and its default is the same.
    return {
        str(name): _safe_value(value)
        for name, value in attrs.items()
        if value is not None and name != "sample_dims"
    }


def _safe_value(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 2**63):
        return str(value)
    if isinstance(value, int | float | np.number):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _safe_value(value.item())
    if isinstance(value, Mapping | list | tuple | set | frozenset | np.ndarray):
        return json.dumps(value, default=_plain)
    return str(value)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value)
    return dict(value) if isinstance(value, Mapping) else str(value)


def safe_labels(labels: ArrayLike | Collection[Hashable]) -> np.ndarray:
    """Labels as numbers, dates or text. Text is never parsed, and a mixture becomes text."""
    if isinstance(labels, list | tuple):
        labels = np.fromiter(labels, dtype=object, count=len(labels))
    values = np.asarray(labels)
    if values.dtype.kind != "O":
        return values
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean"):
        numbers = np.array(values.tolist())
        if numbers.dtype.kind != "O":
            return numbers
    if kind in ("datetime", "datetime64") and getattr(values[0], "tzinfo", None) is None:
        return values.astype("datetime64[us]")
    return values.astype(str) if kind == "string" else np.array([*map(str, values)], dtype=str)


def safe_dataset(data: xr.Dataset) -> xr.Dataset:
    """`data` itself, or a copy without Python objects, pandas types or unsafe attributes."""
    stacked = [str(dim) for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    for dim in stacked:
        labels = safe_labels(data.indexes[dim].to_flat_index())
        data = data.drop_vars([dim, *data.indexes[dim].names]).assign_coords({dim: labels})
    for name, variable in list(data.variables.items()):
        plain = isinstance(variable.dtype, np.dtype) and variable.dtype.kind not in "OT"
        attrs = safe_attrs(variable.attrs)
        if plain and all(attrs.get(key, ...) is value for key, value in variable.attrs.items()):
            continue
        values = safe_labels(np.asarray(variable.values).ravel()).reshape(variable.shape)
        update = {name: (variable.dims, values, attrs)}
        data = data.assign_coords(update) if name in data.coords else data.assign(update)
    return data
