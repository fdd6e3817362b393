"""`join`: its arguments, and the steps from them to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm

from pymc_slm.common import FrozenDict, Value, Values, show
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.design.clusters import Refusal, is_automatic
from pymc_slm.model.design.design import Design, FormulaModel
from pymc_slm.model.design.hyperparameters import key_of
from pymc_slm.model.design.user_priors import checked_prior, read_priors
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.joining.identification import check_identified, check_nearby
from pymc_slm.model.joining.levels import on_common_levels
from pymc_slm.model.joining.ties import INNOVATIONS, Tie, read_ties
from pymc_slm.model.joining.writing import JoinedModel, Joining, ResponseModel, write_joined

type Names = str | Sequence[str] | None


def join(
    models: Mapping[str, pm.Model] | Mapping[int, pm.Model],
    *,
    shared: Names = None,
    correlated: Names = None,
    priors: Mapping[str, Value] | None = None,
) -> pm.Model:
    """Write one PyMC model for several responses, each with its own table, family and terms.

    A shared term u enters the first model that has it as it is, and each later one as loading * u.
    Correlated terms have the covariance corr[a, b] * sigma_a * sigma_b * K, with one K, and so one
    range or share. Correlated innovations have corr[a, b] in each area, and none between areas.

    Parameters
    ----------
    models : {name: model}
        From `build_model` or `point_pattern`. Their variables take the prefix "name::", and what
        follows a fit takes `response=name`. A name is text, or a whole number such as a year.
    shared : a name or a list of them, optional
        Random terms such as "bym2(id)"; covariates, whose coefficients are then equal; or
        parameters such as "rho". They have the priors of the first model that has them.
    correlated : a name or a list of them, optional
        Random terms, or "innovations" for those of autoregressive kinds on the same areas.
    priors : dict, optional
        A `.dist()` or a number for a loading, as "women::loading_bym2_id", and for "corr" or its
        like, as "corr_bym2_id". For more than two responses the latter is a number or a matrix.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> models = {y: slm.build_model(f"log({y}) ~ RM", data, W, "sem") for y in ("CMEDV", "LSTAT")}
    >>> slm.impacts(slm.fit(slm.join(models, correlated="innovations")), response="CMEDV")
    """
    return joined(_members(models), shared, correlated, priors, keeps_forms=False)


def joined(
    members: Mapping[str, FormulaModel],
    shared: Names,
    correlated: Names,
    priors: Values | None,
    keeps_forms: bool,
) -> JoinedModel:
    """If it `keeps_forms`, the members have the common meshes already."""
    designs = {name: model.design for name, model in members.items()}
    names = _listed(shared, "shared"), _listed(correlated, "correlated")
    ties = read_ties(designs, *names)
    given = _read_priors(priors, ties)
    for tie in (tie for tie in ties if tie.is_of_term):
        check_nearby(tie, designs)
    with single_threaded_blas():
        designs = on_common_levels(designs, ties, keeps_forms)
    for tie in ties:
        if tie.is_of_term:
            check_identified(tie, designs, given)
        designs |= {name: _following(tie, name, designs, given) for name in tie.responses[1:]}
    cells = {name: model.cells for name, model in members.items()}
    return write_joined(Joining(FrozenDict(designs), cells, *names, FrozenDict(given), ties))


def _members(models: Mapping[Any, pm.Model]) -> dict[str, FormulaModel]:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError('join takes a dict of two or more models, as {"men": a, "women": b}.')
    members = {}
    for key, model in models.items():
        name = str(key) if isinstance(key, Integral) else key
        if not (isinstance(name, str) and name and name == name.strip()) or {*":/"} & {*name}:
            raise ValueError(
                "A response's name is a whole number, or text with no colon, slash or outer space, "
                f"unlike {name!r}."
            )
        if name in members:
            raise ValueError(f"Two responses are named {name!r}. Rename one.")
        if isinstance(model, JoinedModel | ResponseModel):
            raise TypeError(f"{name!r} is joined already. Pass all the single models in one call.")
        if not isinstance(model, FormulaModel) or set(model.named_vars) - model.written:
            raise TypeError(
                f"{name!r} must be a model from build_model or point_pattern, with nothing added. "
                "By hand, one pm.Model may observe several variables."
            )
        if model.design.family.is_quasi:
            raise model.design.family.refusal("joint model")
        if not (model.design.given.cluster is False or is_automatic(model.design)):
            raise Refusal(f"a joined model, as in {name!r}")
        members[name] = model
    return members


def _listed(names: Names, argument: str) -> list[str]:
    found = [names] if isinstance(names, str) else [] if names is None else names
    if not (isinstance(found, list | tuple) and all(isinstance(each, str) for each in found)):
        raise TypeError(f"{argument} must be a name such as 'bym2(id)', or a list, not {names!r}.")
    return list(found)


def _read_priors(priors: Mapping[str, Value] | None, ties: Sequence[Tie]) -> dict[str, Value]:
    if not isinstance(priors, Mapping | None):
        raise TypeError("priors must be a dict, such as {'corr': 0.5}.")
    loadings = [f"{r}::{t.loading}" for t in ties if t.kind == "loading" for r in t.responses[1:]]
    matrices = [t.correlation for t in ties if t.kind in ("correlation", INNOVATIONS)]
    found = {}
    for key, value in (priors or {}).items():
        if key not in loadings + matrices:
            raise ValueError(
                f"priors has the unknown name {key!r}. Those of join are "
                f"{show(loadings + matrices, 12) or 'none here'}. Give others to build_model."
            )
        is_matrix = key in matrices and isinstance(value, list | tuple | np.ndarray)
        found[key] = np.array(value) if is_matrix else checked_prior(key, value)
    return found


def _following(tie: Tie, name: str, designs: Mapping[str, Design], priors: Values) -> Design:
    """The design of a later response, with those of the tied values fixed that the first fixes."""
    first, design = designs[tie.responses[0]], designs[name]
    fixed, loading = dict(design.fixed), priors.get(f"{name}::{tie.loading}")
    for each in tie.taken(design):
        own = _prior_of(each, design)
        if own is not None and not _are_alike(own, _prior_of(each, first)):
            raise ValueError(
                f"{name!r} takes {each} from {tie.responses[0]!r}, so its own prior or value would "
                f"have no effect. Give that to {tie.responses[0]!r}, or put {name!r} first."
            )
        scale = loading if tie.kind == "loading" and each == tie.sigma else 1.0
        fixed.pop(each, None)
        if each in first.fixed and isinstance(scale, float):
            fixed[each] = abs(scale) * first.fixed[each]
    return replace(design, fixed=fixed)


def _prior_of(name: str, design: Design) -> Value:
    if name in design.fixed:
        return design.fixed[name]
    if name in (rows := design.linear.coefficients):
        return getattr(design.linear.priors[rows.index(name)], "value", None)
    return (given := read_priors(design)).get(key_of(name, given))


def _are_alike(a: Value, b: Value) -> bool:
    if a is b or b is None or isinstance(a, float) or isinstance(b, float):
        return a is b or (isinstance(a, float) and isinstance(b, float) and a == b)
    pairs: Value = zip(*(map(fixed_value, each.owner.inputs) for each in (a, b)), strict=True)
    return type(a.owner.op) is type(b.owner.op) and all(np.array_equal(*pair) for pair in pairs)
