"""A joined result as that of one of its responses, by nothing but a change of names."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial, wraps
from typing import Any, Literal

import xarray as xr

from pymc_slm.common import prefix_of, show
from pymc_slm.results.completeness import list_groups
from pymc_slm.results.estimates import STATISTICS, Estimated, as_result
from pymc_slm.results.layout import SAMPLE_DIMS
from pymc_slm.results.storage import json_attr, safe_attrs
from pymc_slm.results.sums import with_sums

# The attribute that lists the responses, each with those of its variables that have no prefix.
RESPONSES = "responses"
JOINED_AS = "joined_as"  # that which names the response of a view
# These describe all the data, and would pass for one response's beside another model's.
_OF_ALL = (RESPONSES, "log_marginal_likelihood", *STATISTICS)
# The groups in which a view keeps the other responses, because its model has them too.
_JOINT = ("posterior", "marginals", "grid", "modes")
_ENDING = re.compile(r"(\.(mean|sd|x|cdf|knot)|_dim_\d+)$")


def responses_of(result: object) -> list[str]:
    """None at all unless it is the whole result of a joined model."""
    return [*json_attr(result, RESPONSES, {})] if isinstance(result, xr.DataTree) else []


def chosen(responses: Iterable[str], response: Hashable) -> Any:
    """The name among these, or None if there are none and none is asked for."""
    if str(response) in (known := list(responses)) or (response is None and not known):
        return str(response) if known else None
    if not known:
        raise ValueError("response= is for a model from slm.join, and this is not one.")
    fault = "Choose one" if response is None else f"None is {response!r}. Choose one"
    raise ValueError(f"This model has the responses {show(known, 12)}. {fault} with response=.")


def view_of(result: xr.DataTree, response: Hashable) -> xr.DataTree:
    """Its own names lose their prefix, and all those of the other responses have theirs."""
    if JOINED_AS in result.attrs and result.attrs[JOINED_AS] == str(response):
        return result
    if (response := chosen(responses_of(result), response)) is None:
        return result
    prefix, result = f"{response}::", with_sums(result)
    owners = {n: f"{r}::" for r, names in json_attr(result, RESPONSES).items() for n in names}

    def renamed(name: str) -> str:
        return (owners.get(_ENDING.sub("", name), "") + name).removeprefix(prefix)

    def attributes(attrs: Mapping) -> dict:
        own = {key.removeprefix(prefix): v for key, v in attrs.items() if key.startswith(prefix)}
        return {k: v for k, v in attrs.items() if not prefix_of(k) and k not in _OF_ALL} | own

    children = {}
    for group, node in result.children.items():
        data = _renamed(node.to_dataset(inherit=False), renamed)
        if group not in _JOINT:
            data = data.drop_vars([name for name in data.variables if prefix_of(str(name))])
        if data.data_vars:
            data.attrs = attributes(data.attrs)
            children[group] = xr.DataTree(data)
    view = xr.DataTree(xr.Dataset(attrs=attributes(result.attrs)), children=children)
    stored = (name for group in _JOINT[:2] for name in children.get(group, ()))
    others = dict.fromkeys(_ENDING.sub("", name) for name in stored if prefix_of(name))
    latent = [*json_attr(view, "latent", []), *others]
    view.attrs.update(safe_attrs({JOINED_AS: response, "latent": latent}))
    list_groups(view)
    return view


def _renamed(data: xr.Dataset, renamed: Callable[[str], str]) -> xr.Dataset:
    """All at once, since one name may take another's place."""
    variables = {
        renamed(str(name)): xr.Variable(
            [renamed(str(dim)) for dim in own.dims], own.data, own.attrs
        )
        for name, own in data.variables.items()
    }
    coords = {name: variables.pop(name) for name in map(renamed, map(str, data.coords))}
    return xr.Dataset(variables, coords, data.attrs)


def with_own_impacts(
    result: xr.DataTree, response: str | None, add: Callable[[xr.DataTree], xr.DataTree]
) -> xr.DataTree:
    """With the impacts that `add` gives to the view of one response, or else to the result."""
    own, prefix = add(view_of(result, response)), f"{response}::"
    if response is None:
        return own
    for group in (group for group in ("impacts", "impact_marginals") if group in own.children):
        data = _renamed(own[group].to_dataset(), lambda n: prefix * (n not in SAMPLE_DIMS) + n)
        data.attrs = {prefix + key: value for key, value in data.attrs.items()}
        others = [result[group].to_dataset()] if group in result.children else []
        result[group] = xr.DataTree(
            xr.merge([*others, data], compat="override", combine_attrs="no_conflicts")
        )
    list_groups(result, keep=True)
    return result


def takes_response[T](function: Callable[..., T], wrapper: Callable[..., T]) -> Callable[..., T]:
    """The wrapper, with the function's name and docstring, and its signature with `response`."""
    signature = inspect.signature(function)
    own = inspect.Parameter("response", inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*signature.parameters.values(), own], key=lambda each: each.kind)
    wrapper = wraps(function)(wrapper)
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return wrapper


def by_response[T](
    function: Callable[..., T], otherwise: Literal["whole", "each", "refuse"] = "whole"
) -> Callable[..., T]:
    """Let a function of results, or of a dict of them, take `response=` for those that are joined.

    Without it, it is given such a result whole, or each response as an entry of the dict.
    """

    def wrapped(*given: Any, response: Hashable = None, **named: Any) -> T:
        arguments = inspect.signature(function).bind(*given, **named).arguments
        found = {key: fits for key, value in arguments.items() if (fits := _joined_among(value))}
        if not found:
            chosen([], response)
        for key, fits in found.items():
            is_lone = isinstance(arguments[key], xr.DataTree | Estimated)
            if response is None and otherwise == "each":
                arguments[key] = _spread(fits, is_lone)
            elif response is not None or otherwise == "refuse":
                fits = {n: view_of(f, response) if responses_of(f) else f for n, f in fits.items()}
                arguments[key] = fits[""] if is_lone else fits
        return function(**arguments)

    return takes_response(function, wrapped)


side_by_side = partial(by_response, otherwise="each")
of_one_response = partial(by_response, otherwise="refuse")


def _joined_among(value: Any) -> dict[Hashable, Any]:
    """By name, the results that an argument holds, if any is joined."""
    fits = {"": value} if isinstance(value, xr.DataTree | Estimated) else value
    fits = {name: as_result(fit) for name, fit in fits.items()} if isinstance(fits, dict) else {}
    return fits if any(map(responses_of, fits.values())) else {}


def _spread(fits: dict[Hashable, Any], is_lone: bool) -> dict[Hashable, Any]:
    found: dict[Hashable, Any] = {}
    for name, fit in fits.items():
        labels: dict[Hashable, str] = {
            own if is_lone else f"{name}: {own}": own for own in responses_of(fit)
        }
        found |= {label: view_of(fit, own) for label, own in labels.items()} or {name: fit}
    return found
