"""A formula model's specification as a group of a result, and the model from that group."""

import json
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from formulaic.errors import FormulaicError

from pymc_slm.common import PerRow, SlmWarning
from pymc_slm.model.building.build import build_model
from pymc_slm.model.building.copies import chosen_forms
from pymc_slm.model.changes.new_data import column_digests
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design, FormulaModel
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.between import Between
from pymc_slm.model.formula.expressions import CHOSEN_MESHES, OTHER_COLUMNS, Context, column_called
from pymc_slm.model.reading.forms import Form
from pymc_slm.model.stored import plain_data
from pymc_slm.model.stored.vetting import unknown_code
from pymc_slm.numerics.mesh.cells import Cells
from pymc_slm.weights import Weights, align
from pymc_slm.weights.pairs import Pairs

_PASS_IT = "Build the model again as it was fitted, and pass it after the result."


def as_group(model: FormulaModel) -> xr.Dataset:
    """The specification, or else why it cannot be stored. No fit fails on that account."""
    numbers = bytearray(1)  # netCDF has no empty dimension
    try:
        record = _record(model, numbers)
    except Exception as error:
        numbers = bytearray(1)
        record = {"obstacle": str(error), "cells": plain_data.written(model.cells, numbers)}
        record["context"] = {CHOSEN_MESHES: plain_data.written(chosen_forms(model.design), numbers)}
    content = {"numbers": ("byte", np.frombuffer(numbers, dtype=np.uint8))}
    return xr.Dataset(content, attrs={"json": json.dumps(record)})


def _record(model: FormulaModel, numbers: bytearray) -> dict[str, Any]:
    if added := set(model.named_vars) - model.written:
        raise TypeError(f"{min(added)!r} was added to it by hand")
    given, context, lacking = _essentials(model), {}, []
    for name, value in given.context.items():
        try:
            context[name] = plain_data.written(value, numbers)
        except TypeError:
            lacking += [name] * (not isinstance(value, Between))
    parts = vars(given) | {"context": None, "cells": model.cells}
    record = {name: plain_data.written(value, numbers) for name, value in parts.items()}
    return record | {"context": context, "lacking": lacking}


def _essentials(model: FormulaModel) -> Specification:
    """Without the columns that the model does not use, and with the meshes that it chose."""
    design, given = model.design, model.design.given
    table, context = given.data, dict(given.context)
    names = {*design.recipe.columns, *design.recipe.response_columns}
    names |= {*given.W.places.keys[:2]} & {*table.columns} if isinstance(given.W, Pairs) else set()
    names |= {*table.columns[:2]} if model.cells else set()
    for value in given.by_row:
        if isinstance(value, str) and value not in (*table.columns, *table.index.names):
            names |= columns_in([syntax.translate(value, table.columns)])
        elif isinstance(value, str):
            names.add(value)
        elif (name := getattr(value, "name", None)) in table and np.array_equal(table[name], value):
            names.add(str(name))
    is_used = table.columns.isin([column_called(name, table) for name in names])
    if any(map(np.ndim, given.by_row)):
        context.setdefault(OTHER_COLUMNS, column_digests(table.loc[:, ~is_used]))
    table = table.loc[:, is_used].set_axis(_index(design))
    if VALUE_LABELS in context:
        context[VALUE_LABELS] = {n: own for n, own in context[VALUE_LABELS].items() if n in table}  # type: ignore[attr-defined]
    if forms := chosen_forms(design):
        context[CHOSEN_MESHES] = forms

    def plain(value: PerRow) -> PerRow:
        if np.ndim(value) == 0 or isinstance(value, pd.Index | pd.Categorical | list | tuple):
            return value
        values = value.array if isinstance(value, pd.Series) else np.asarray(value)
        return pd.Series(values, table.index, name=value.name) if hasattr(value, "name") else values

    per_row = (
        "id",
        "area",
        "time",
        "case_weights",
        "offset",
        "trials",
        "event",
        "known_sd",
        "entry",
    )
    changes = {name: plain(getattr(given, name)) for name in per_row}
    if (own := given.aggregate) is not None:
        changes["aggregate"] = own._replace(table=own.table[list(own.response)])
    limits = given.censoring and tuple(map(plain, given.censoring))
    return given.but(data=table, context=context, censoring=limits, **changes)


def _index(design: Design) -> pd.Index:
    """The table's own, if it only numbers the rows, or labels or matches them."""
    given, index = design.given, design.given.data.index
    keys = [key for key in (given.id, given.time) if isinstance(key, str)]
    arrays = given.by_row if given.time is not None else [given.id]
    maps = [W for W in (given.W, *given.context.values()) if isinstance(W, Weights)]
    if not design.rows.are_areas or given.kind == "none" or any(map(np.ndim, arrays)):
        return index
    if any(W.ids.equals(index) for W in maps) or (index.name is None and index.dtype.kind == "i"):
        return index
    if levels := [key for key in keys if key not in given.data]:
        return index.droplevel([i for i, name in enumerate(index.names) if name not in levels])
    return pd.RangeIndex(len(index))


def stored_forms(group: xr.DataTree) -> tuple[dict[str, Form], Cells | None]:
    """Those of the Matérn fields, and a pattern's cells. They are kept even if the rest is not."""
    record, numbers = json.loads(group.attrs["json"]), group.variables["numbers"].values
    parts = record.get("context", {}).get(CHOSEN_MESHES), record.get("cells")
    forms, cells = (plain_data.read(own, numbers) for own in parts)
    return forms or {}, cells


def from_group(group: xr.DataTree, context: Context) -> FormulaModel:
    """`context` supplies those of the caller's functions that the formula used."""
    try:
        record, numbers = json.loads(group.attrs["json"]), group.variables["numbers"].values
        obstacle, lacking = record.pop("obstacle", None), record.pop("lacking", [])
        if obstacle is None:
            kept = {n: plain_data.read(own, numbers) for n, own in record.pop("context").items()}
            parts: dict[str, Any] = {n: plain_data.read(own, numbers) for n, own in record.items()}
            cells, own = parts.pop("cells"), {n: context[n] for n in lacking if n in context}
            given = Specification(**parts, context=kept | own)
            unknown: str | None = given.formula
            with suppress(ValueError, FormulaicError):  # text that cannot be read is not known
                unknown = unknown_code(given, lacking)
    except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"The result's specification is damaged ({error!r}). {_PASS_IT}") from None
    if obstacle is not None:
        raise ValueError(f"The result could not store its model: {obstacle}. {_PASS_IT}")
    if unknown is not None:
        raise ValueError(
            f"The result's model holds the code {unknown!r}, and code from a file is run only if "
            f"it is arithmetic on columns with known functions. {_PASS_IT} For functions of your "
            "own, slm.model_of(result, context={'name': function}) does that too."
        )
    if absent := [name for name in lacking if name not in context]:
        raise ValueError(
            f"The result's formula uses {', '.join(absent)}, which a file cannot hold. Pass the "
            f"model after the result, as from slm.model_of(result, context={{{absent[0]!r}: ...}})."
            " That takes Python: the command cannot."
        )
    with warnings.catch_warnings():  # they were heard when it was first built
        warnings.simplefilter("ignore", SlmWarning)
        if given.id is None and given.area is None and given.kind != "none":
            try:
                align(given.data, given.W)
            except ValueError:  # the column that showed the rows to be in W's order is gone
                given = given.but(data=given.data.set_axis(given.W.ids))  # type: ignore[union-attr]
        model = build_model(**vars(given))
    model.cells = cells
    return model
