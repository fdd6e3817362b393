"""A joined model as a group of a result: its members' groups end to end, and what ties them."""

import json
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.common import SlmWarning
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.joining import JoinedModel, joined, members_of
from pymc_slm.model.stored import plain_data
from pymc_slm.model.stored.group import as_group, from_group


def group_of(model: pm.Model) -> xr.Dataset:
    """As `as_group`, for a formula model or a joined one."""
    if not isinstance(model, JoinedModel):
        return as_group(model)
    numbers, ties = bytearray(1), model.joining
    try:
        own = ties.shared, ties.correlated, ties.priors
        record: dict[str, Any] = {"ties": [plain_data.written(each, numbers) for each in own]}
    except Exception as error:
        record = {"obstacle": str(error)}
    record["members"] = {}
    for member in members_of(model):
        group, start = as_group(member.model), len(numbers)
        numbers += group["numbers"].values.tobytes()
        record["members"][member.response] = [group.attrs["json"], start, len(numbers)]
    return _group(json.dumps(record), np.frombuffer(numbers, dtype=np.uint8))


def _group(text: str, numbers: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"numbers": ("byte", numbers)}, attrs={"json": text})


def group_of_member(group: xr.DataTree, response: str | None) -> xr.DataTree:
    if response is None:
        return group
    text, start, end = json.loads(group.attrs["json"])["members"][response]
    return xr.DataTree(_group(text, group.variables["numbers"].values[start:end].copy()))


def model_from(group: xr.DataTree, context: Context) -> pm.Model:
    """As `from_group`, which also says what is wrong with a record that cannot be read here."""
    try:
        record, numbers = json.loads(group.attrs["json"]), group.variables["numbers"].values
        shared, correlated, priors = (plain_data.read(own, numbers) for own in record["ties"])
        groups = {name: group_of_member(group, name) for name in record["members"]}
    except (KeyError, IndexError, AttributeError, TypeError, ValueError):
        return from_group(group, context)
    members = {name: from_group(own, context) for name, own in groups.items()}
    with warnings.catch_warnings(action="ignore", category=SlmWarning):  # they were heard before
        return joined(members, shared, correlated, priors, keeps_forms=True)  # type: ignore[arg-type]
