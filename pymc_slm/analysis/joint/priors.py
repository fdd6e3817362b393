"""The log density of each prior at the draws of a result."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_slm.analysis.joint.draws import draws_of
from pymc_slm.analysis.joint.migration import refuse_changed_priors
from pymc_slm.common import Tensor, prefix_of
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader.hyperpriors import graph_density
from pymc_slm.model.design import Design, find_design
from pymc_slm.model.distributions.graphs import Interpreter
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.results import json_attr, quantity

# A longer variable's prior is scaled as a whole.
_MOST_ELEMENTS = 50


def log_priors(result: xr.DataTree, model: pm.Model) -> dict[str, np.ndarray]:
    """By the name of what each is the prior of. Fields and effects count as the model."""
    design = find_design(model)
    if design is not None:
        refuse_changed_priors(result, design)
    found: dict[str, np.ndarray] = {}
    labelled = _by_hand(result, model) if design is None else _of_formula(model, design)
    for rv, labels in labelled.items():
        terms = _log_density(result, model, rv)
        if len(labels) != terms.shape[1]:
            terms, labels = terms.sum(axis=1, keepdims=True), labels[:1]
        for label, own in zip(labels, terms.T, strict=True):
            found[label] = found.get(label, 0) + own
    return found


def _parents(model: pm.Model, variable: Tensor) -> list[Tensor]:
    reached = set(ancestors(variable.owner.inputs, model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in reached]


def _of_formula(model: pm.Model, design: Design) -> dict[Tensor, list[str]]:
    coefficients = design.linear.coefficients
    found = {
        rv: [coefficients[j] for j in rv.tag.columns]
        for rv in model.free_RVs
        if hasattr(rv.tag, "columns") and not prefix_of(rv.name)
    }
    found |= {rv: [rv.tag.tie] for rv in model.free_RVs if hasattr(rv.tag, "tie")}
    free = [model[name] for name in design.parameters if name not in design.fixed]
    found |= {rv: [rv.name] for rv in free if rv in model.free_RVs}
    for variable in (variable for variable in free if variable not in found):
        found |= {rv: [variable.name] for rv in _parents(model, variable) if rv not in found}
    return found


def _by_hand(result: xr.DataTree, model: pm.Model) -> dict[Tensor, list[str]]:
    """Variables with no random parameter, other than those with a value for each row."""
    found, latent = {}, json_attr(result, "latent", [])
    for rv in model.free_RVs:
        if not (isinstance(rv.owner.op, FieldRV) or rv.name in latent or _parents(model, rv)):
            draws_of(result, rv.name)  # which refuses another model's result
            labels = quantity(result, rv.name).labels
            is_whole = len(labels) > _MOST_ELEMENTS or getattr(rv.owner.op, "ndim_supp", 0) > 0
            found[rv] = [rv.name] if is_whole else labels
    return found


def _log_density(result: xr.DataTree, model: pm.Model, rv: Tensor) -> np.ndarray:
    """(draws, terms)."""
    draws, parents = draws_of(result, rv.name), _parents(model, rv)
    if not parents:
        values = pt.tensor(dtype=rv.dtype, shape=draws.shape)
        terms = Interpreter([values], [pm.logp(rv, values, warn_rvs=False)])(draws)[0]
        return terms.reshape(len(draws), -1)
    others = [draws_of(result, parent.name) for parent in parents]
    given = [(p, x.shape[1:], lambda _, x=x: x) for p, x in zip(parents, others, strict=True)]
    return graph_density(rv, draws.shape[1:], lambda _: draws, given)(
        Point(np.empty((len(draws), 0)))
    )
