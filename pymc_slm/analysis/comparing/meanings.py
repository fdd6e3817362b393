"""What a result's quantities mean, so that an average mixes only like with like."""

import json
from collections.abc import Callable, Hashable, Iterable, Sequence

import xarray as xr

from pymc_slm.model.families import Family, family_named
from pymc_slm.model.terms import KINDS
from pymc_slm.results import json_attr, migration, quantity, variable_names

SCALES = ("response", "link", "original", "elasticity")
# The roles that are the same on the scale of any link.
_FREE_OF_LINK = ("dependence", "response")


def _family(result: xr.DataTree) -> Family | None:
    return family_named(result.attrs["family"]) if "family" in result.attrs else None


def _link(result: xr.DataTree) -> str | None:
    family = _family(result)
    return result.attrs.get("link") if family is None else family.link


def has_link(result: xr.DataTree) -> bool:
    """Whether the response is known not to be on the scale of the linear predictor."""
    return _link(result) not in (None, "identity")


def _structure(result: xr.DataTree) -> str | None:
    """The name of the CAR field, or "autoregressive" if the noise is independent or filtered."""
    kind = result.attrs.get("kind")
    return result.attrs.get("structure") if kind is None else KINDS[kind].structure


def _roles(results: Sequence[xr.DataTree]) -> dict[str, str]:
    """Of the parameters, and of the response where it is imputed."""
    roles = dict.fromkeys(("y", "y_unobserved"), "response")
    for result in results:
        names = [*variable_names(result), *json_attr(result, "fixed", {})]
        roles |= json_attr(result, "roles") or migration.implied_roles(names)
    return roles


def shared_meanings(results: Sequence[xr.DataTree]) -> dict[str, object]:
    """The attributes by which an average of these can itself be averaged."""
    found = {"link": set(map(_link, results)), "structure": set(map(_structure, results))}
    shared: dict[str, object] = {
        key: v.pop() if len(v) == 1 else "mixed" for key, v in found.items()
    }
    return shared | {
        "roles": _roles(results),
        "covariates": {k: sorted(v) for r in results for k, v in covariates(r).items()},
        "varying": sorted({term for r in results for term in json_attr(r, "varying", [])}),
    }


def _differ(values: Iterable[Hashable]) -> bool:
    return len(set(values) - {None}) > 1


def conflict(name: str, results: Sequence[xr.DataTree], stated: bool) -> str | None:
    """Why a variable does not mean the same in all, unless the user has `stated` what it is."""
    if _differ(map(_link, results)) and _roles(results).get(name) not in _FREE_OF_LINK:
        return "the models' links put it on different scales"
    fixed = (json_attr(result, "fixed", {}) for result in results)
    owners = [
        r for r, own in zip(results, fixed, strict=True) if name in (*variable_names(r), *own)
    ]
    if name == "lam":
        # Errors without lam have lam = 0, but a CAR field without it is not a Leroux field at 0.
        if _differ(map(_structure, owners if stated else results)):
            return "it is the dependence of one kind of field, which not every model has"
    elif name == "sigma" and _differ(
        _structure(r) for r in owners if "kind" in r.attrs or "models" in r.children
    ):
        return "it scales a different kind of field in each model"
    elif name == "sigma_noise" and _differ(r.attrs.get("family") for r in owners):
        return "it is an sd in one family and a scale in another"
    elif name in ("alpha", "psi", "beta_zero") and _differ(r.attrs.get("family") for r in owners):
        return "it means another thing in each family"
    elif _differ(r.attrs.get(f"{name}_function") for r in owners):
        return "it is a power in some models and an exponential's rate in others"
    elif name == "field" and _differ(r.attrs.get("field_holds_mean") for r in owners):
        return "it includes the regression in some models only"
    return None


def covariates(result: xr.DataTree) -> dict[str, frozenset[str]]:
    """The table's columns behind each coefficient, effect and offset."""
    if (recorded := json_attr(result, "covariates")) is not None:
        return {term: frozenset(columns) for term, columns in recorded.items()}
    names = variable_names(result)
    labels = quantity(result, "beta").elements if "beta" in names else []
    return migration.implied_covariates(labels, names)


def _recorded(result: xr.DataTree, name: str) -> set[str]:
    return set(json_attr(result.children.get("impacts", result), name, []))


def shared_record(results: Sequence[xr.DataTree]) -> dict[str, str]:
    """Which impacts of an average of these are not those of one regressor."""
    return {
        key: json.dumps(sorted({name for result in results for name in _recorded(result, key)}))
        for key in ("merged", "rowless", "contrasts")
    }


def _behind_impacts(result: xr.DataTree) -> dict[str, frozenset[str]]:
    found = {name: migration.columns_in(name) for name in _recorded(result, "merged")}
    found |= covariates(result)
    rowless = _recorded(result, "rowless")
    return {name: columns for name, columns in found.items() if name not in rowless}


def unmatched_terms(
    results: Sequence[xr.DataTree],
    terms: Iterable[str],
    behind: Callable[[xr.DataTree], dict[str, frozenset[str]]] = covariates,
) -> set[str]:
    """Terms that are not zero in a model that lacks them: it has their columns in another form.

    `x` is zero in `y ~ z`, and `x:z` in `y ~ x + z`, but `x` is not zero in `y ~ rw2(x)`.
    """
    distinct = [dict(items) for items in {frozenset(behind(r).items()) for r in results}]
    found = set()
    for term in terms:
        owners = [own for own in distinct if term in own]
        columns = owners[0][term] if owners else {term}
        for lacking in (own for own in distinct if term not in own):
            related = {other for other, used in lacking.items() if used & columns}
            if related and not any(related <= own.keys() for own in owners):
                found.add(term)
    return found


def impact_scales(result: xr.DataTree) -> tuple[str, ...]:
    """The scales on which a result's stored impacts are right."""
    scale = result.children["impacts"].attrs.get("scale", "response")
    return SCALES[:2] if scale in SCALES[:2] and _link(result) == "identity" else (scale,)


def common_scale(results: Sequence[xr.DataTree]) -> str | None:
    """A scale on which the stored impacts of all these are, and measure one thing."""
    holders = [result for result in results if "impacts" in result.children]
    families = [family for family in map(_family, holders) if family is not None]
    apart = {
        "response": _differ(family.bounded for family in families),  # probabilities and counts
        "link": _differ(map(_link, holders)),
    }
    fitting = (
        s for s in SCALES if not apart.get(s) and all(s in impact_scales(r) for r in holders)
    )
    return next(fitting, None)


def unmatched_impacts(results: Sequence[xr.DataTree], terms: Sequence[str]) -> set[str]:
    """Terms whose impacts cannot be averaged, since they mean different things in the models."""
    holders = [result for result in results if "impacts" in result.children]
    held = [set(result["impacts"].variables["term"].values.tolist()) for result in holders]
    found = _in_other_forms(results, terms)
    if any(result["impacts"].attrs.get("at") for result in holders):
        found |= set(terms) - set.intersection(*held)
    contrasts = {name for result in results for name in _recorded(result, "contrasts")}
    for result, own in zip(holders, held, strict=True):  # a derivative beside a contrast
        if has_link(result) or "original" in impact_scales(result):
            found |= own & (contrasts - _recorded(result, "contrasts"))
    return found


def _in_other_forms(results: Sequence[xr.DataTree], terms: Sequence[str]) -> set[str]:
    """Unmatched terms, or a column's impact beside a term's."""
    by_column = [bool(r["impacts"].attrs.get("wrt")) for r in results if "impacts" in r.children]
    if not any(by_column):
        found = unmatched_terms(results, terms, _behind_impacts)
        # An average effect beside one that holds the same column's other terms still.
        rowless = {name for result in results for name in _recorded(result, "rowless")}
        averaged = {name for result in results for name in _recorded(result, "merged")}
        for result in results:
            own = _behind_impacts(result)
            for term in averaged - _recorded(result, "merged"):
                others = (used for name, used in own.items() if name != term and name in terms)
                found |= {term} if any(own.get(term, set()) & used for used in others) else set()
        return found | (rowless & set(terms))
    found = set()
    for result in results:
        group = result.children.get("impacts")
        whole = (
            list(group.variables["term"].values)
            if group is not None and group.attrs.get("wrt")
            else []
        )
        for term in set(terms) - set(whole):
            if any(
                term in used and other != term for other, used in _behind_impacts(result).items()
            ):
                found.add(term)
    return found
