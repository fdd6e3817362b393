"""A result carries its model, so that no analysis has to be given it."""

import inspect
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.matching import check_fit_of, check_single_model
from pymc_slm.model.building.copies import can_be_copied, chosen_forms, copy_with, is_copy
from pymc_slm.model.design.design import FormulaModel
from pymc_slm.model.design.fingerprints import TOLERANCE, fingerprints
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.joining import JoinedModel, ResponseModel, members_of, with_forms
from pymc_slm.model.reading.meshes import AS_AT_FIRST
from pymc_slm.model.stored.group import stored_forms
from pymc_slm.model.stored.joined import group_of, group_of_member, model_from
from pymc_slm.results import check_result, finish, json_attr
from pymc_slm.results.completeness import list_groups
from pymc_slm.results.estimates import (
    Estimated,
    as_result,
    at_estimates,
    degrees_of,
    is_classical,
    wald_columns,
)
from pymc_slm.results.migration import is_format_1
from pymc_slm.results.responses import JOINED_AS, RESPONSES, chosen, takes_response, view_of
from pymc_slm.results.sums import with_sums

GROUP = "specification"
# By the identity of a specification's array, which shallow copies and selections of a result share.
# Nothing in a result refers to its model, so that neither a file nor a pickle can hold or forge it.
_MODELS: dict[int, pm.Model] = {}


def carry(result: xr.DataTree, model: pm.Model) -> None:
    """Add the specification of a formula model to its new result."""
    if isinstance(model, FormulaModel | JoinedModel):
        result[GROUP] = xr.DataTree(group_of(model))
        list_groups(result, keep=True)
        _remember(result, model)


def _remember(result: xr.DataTree, model: pm.Model) -> None:
    numbers = result.children[GROUP].variables["numbers"].values
    _MODELS[id(numbers)] = model
    weakref.finalize(numbers, _MODELS.pop, id(numbers), None)


def carries_model(result: xr.DataTree) -> bool:
    return GROUP in result.children


def model_of(result: xr.DataTree | Estimated, context: Context | None = None) -> pm.Model:
    """The formula model, or the joined one, that a result is the fit of.

    In the process that fitted it, that is the model itself. Otherwise it is rebuilt from the
    result's specification, with the columns that it uses and no others. A stored formula is run
    only if it holds nothing but columns, constants, arithmetic, comparisons and known functions.

    Parameters
    ----------
    result : from `fit`, `maximum_likelihood` or `load`
    context : dict, optional
        Your own functions that the formula calls, by name. The file decides what they are given.

    Examples
    --------
    >>> slm.save(result, "fit.nc")
    >>> model = slm.model_of(slm.load("fit.nc"))
    """
    if isinstance(result, Estimated):
        return result.model
    check_single_model(result)
    if (group := result.children.get(GROUP)) is None:
        why = "only a formula model's result from slm.fit or slm.maximum_likelihood does"
        why = "an earlier release saved it" if is_format_1(result) else why
        raise ValueError(f"This result does not carry its model: {why}. Pass the model after it.")
    numbers = group.variables.get("numbers")
    if numbers is None or context or (model := _MODELS.get(id(numbers.values))) is None:
        model = model_from(group, context or {})
        remedy = "context= must hold the functions of the fit." if context else "Pass the model."
        for member in members_of(model):
            if result.attrs.get(JOINED_AS) in (None, member.response):
                check_fit_of(view_of(result, member.response), member.design, remedy)
        if not context:
            _remember(result, model)
    return model


def as_fitted(result: xr.DataTree, model: pm.Model) -> pm.Model:
    """The model, or its copy with the meshes and cells that the result was fitted on."""
    members = (
        members_of(model) if can_be_copied(model) and not isinstance(model, ResponseModel) else []
    )
    if not any(chosen_forms(member.design) for member in members):
        return model
    if is_format_1(result):
        return copy_with(model, {AS_AT_FIRST: True})
    if (group := result.children.get(GROUP)) is None:
        return model
    numbers = group.variables.get("numbers")
    known = None if numbers is None else _MODELS.get(id(numbers.values))
    if known is not None and is_copy(members_of(known)[0].design, members[0].design):
        return known
    then = json_attr(result, "fingerprints", {})
    for now in (
        fingerprints(m.design) for m in members if m.response == result.attrs.get(JOINED_AS)
    ):
        if all(abs(now.get(name, np.nan) - own) < TOLERANCE for name, own in then.items()):
            return model
    try:
        changes = []
        for member in members:
            forms, cells = stored_forms(group_of_member(group, member.response))
            own = member.model.cells
            parts = own.grid.step[0] / cells.grid.step[0] if cells and own and own.can_split else 1
            changes.append((forms, round(parts)))
        return with_forms(model, changes)
    except (ValueError, KeyError):  # they are of other data, as the comparison will say
        return model


def model_in(given: Any, response: Hashable = None) -> Any:
    """The model of a result or of a classical fit, and anything else as it is.

    A joined one is that of the `response`, or of the result's if that is a view of one.
    """
    if isinstance(given, xr.DataTree):
        response = given.attrs.get(JOINED_AS) if response is None else response
    model = model_of(given) if isinstance(given, xr.DataTree | Estimated) else given
    if response is None:
        return model
    known = model.joining.designs if isinstance(model, JoinedModel) else ()
    return model.view(chosen(known, response))


def with_model[T](function: Callable[..., T], needed: bool = True) -> Callable[..., T]:
    """Let function(result, model, ...) be called without the model, and with a classical fit.

    Positional arguments then move up. Of a joined model it is given one `response`, as if that
    stood alone. For a classical fit, a table's `mean` is the value at the estimates, and its other
    columns come from draws of their sampling distribution.
    """
    kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
    takes_more = kinds[2:3] == [inspect.Parameter.POSITIONAL_OR_KEYWORD]

    def wrapped(result: xr.DataTree | Estimated, *rest: object, **named: Any) -> T:
        model, response = named.pop("model", None), named.pop("response", None)
        if model is None and rest and (not takes_more or isinstance(rest[0], pm.Model | None)):
            model, rest = rest[0], rest[1:]
        check_result(draws := as_result(result))
        if model is None and (needed or isinstance(result, Estimated)):
            model = model_of(result)
        if isinstance(model, JoinedModel) and "pymc_slm_format" not in draws.attrs:
            draws = finish(draws, **{RESPONSES: model.bare})  # it is from pm.sample
        draws = view_of(draws, response)
        if model is not None:
            _check_model(model)
            model = as_fitted(draws, model)
        if isinstance(model, JoinedModel):
            model = model.view(chosen(model.joining.designs, draws.attrs.get(JOINED_AS)))
        found = function(draws := with_sums(draws), model, *rest, **named)
        if is_classical(draws) and isinstance(found, pd.DataFrame) and "mean" in found:
            found["mean"] = function(at_estimates(draws), model, *rest, **named)["mean"]  # type: ignore[index]
            if "z" in found:
                tests = wald_columns(found["mean"], found["sd"], degrees_of(draws, found.index))
                found[["z", "p_value"]] = pd.DataFrame(tests)
        return found

    return takes_response(function, wrapped)


# For a function that may do without one, and is then given None.
with_any_model = partial(with_model, needed=False)


def _check_model(model: object) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be the pm.Model that was fitted, not {type(model).__name__}. Give other "
            "arguments by name, as in W=W."
        )
    variables = () if members_of(model) else model.basic_RVs
    if any(hasattr(variable.tag, "of_formula") for variable in variables):
        raise ValueError(
            "This model was made from a formula's by pm.do, pm.observe or their like, so the "
            "formula no longer describes it. Use pm.sample_posterior_predictive with it. To change "
            "covariates pass data= to predict, and to fix a parameter priors= to build_model."
        )
