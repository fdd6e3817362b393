"""The PyMC model of a design."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.building.cutpoints import less_shift
from pymc_slm.model.building.hints import effect_hint, field_hint
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.model.design.design import ZEROS, Design, FormulaModel
from pymc_slm.model.design.hyperparameters import add_hyperparameters
from pymc_slm.model.distributions.flat import FlatEffects
from pymc_slm.model.distributions.indexing import taken
from pymc_slm.model.distributions.support import support
from pymc_slm.model.terms import Building


def write_model(design: Design, priors: Values) -> FormulaModel:
    coords: dict[str, Sequence | np.ndarray] = {"row": design.rows.ids}
    for term in (design.linear, *design.all_effects):
        coords |= term.coords
    if design.noise.names and not (design.sees_field and design.family.is_linear):
        coords |= {dim: own for dim, own in design.noise.coords.items() if dim not in coords}
    labelled = {dim: _labels(values) for dim, values in coords.items() if len(values)}

    with FormulaModel(coords=labelled, model=None) as model:
        model.design = design
        values = add_hyperparameters(design, priors)
        corrections = corrections_of(design, design.absorption, _limits(values.get("rho")))
        building = building_of(design, values)._replace(corrections=corrections)
        if corrections and design.fixed_effects is None:
            FlatEffects("correction_raw", count=0, corrections=corrections, values=values)
        mean: Tensor = np.zeros(len(design.rows))
        shift = None
        for term in design.terms:
            mean = term.add(mean, building)
            if term is design.linear and design.family.has_cutpoints:
                mean, shift = less_shift(design, values, mean)
        mean = pt.as_tensor_variable(mean)
        if design.sees_field:
            mean = _observe_field(design, values, mean)
        elif design.noise.names:
            mean = design.noise.add(mean, building)
        if mean is not None:
            eta = pm.Deterministic("eta", mean if shift is None else mean + shift, dims="row")
        if not design.sees_field:
            _observe(design, values, eta if shift is None else mean)
    model.written = frozenset(model.named_vars)
    for variable in model.basic_RVs:  # pm.do and pm.observe keep tags
        variable.tag.of_formula = True
    return model


def _limits(rho: Value) -> tuple[float, float] | None:
    if not isinstance(rho, pt.TensorVariable):
        return None if rho is None else (rho, rho)
    return support(rho) if rho in pm.modelcontext(None).free_RVs else (0.0, 0.0)


def building_of(design: Design, values: Values) -> Building:
    hints = partial(effect_hint, design, values), partial(field_hint, design, values)
    absorption = None if design.fixed_effects is None else design.fixed_effects.absorption
    dense = [term for term in design.terms if term.is_dense and term.variables]
    return Building(design.rows, design.response, design.family, values, *hints, absorption, dense)


def _labels(values: Sequence | np.ndarray) -> tuple:
    """Coordinates that a netCDF file can hold: numbers, or else text."""
    labels = pd.Index(values, tupleize_cols=False)
    plain = labels.dtype.kind in "iuf" or labels.inferred_type == "string"
    return tuple(labels.tolist() if plain else map(str, labels))


def _observe_field(design: Design, values: Values, mean: Tensor) -> Tensor | None:
    offset = design.response.offset
    if offset is not None and design.family.is_linear:  # the field is y, and holds the offset
        mean = mean + offset
        if design.lag is not None:
            mean = mean + values["rho"] * -design.rows.lag(offset)
    (part,) = design.noise.model_parts(values)
    return design.family.observe_field(part, mean, design.response, values, design.rows.field_dim)


def _observe(design: Design, values: Values, eta: Tensor) -> None:
    response, dim = design.response, "row"
    if response.offset is not None:
        eta = eta + response.offset
    if design.factorises:
        _observe_zeros(design, values)
        rows, dim = np.flatnonzero(response.y > 0), "positive_row"
        pm.modelcontext(None).add_coord(dim, _labels(design.rows.ids[rows]))
        eta, response = taken(eta, rows), replace(response.take(rows), zero=None)
    elif not (response.known.all() or (response.censoring and design.family.is_linear)):
        rows, dim = np.flatnonzero(response.known), "observed_row"
        if len(rows):
            pm.modelcontext(None).add_coord(dim, _labels(design.rows.ids[rows]))
        if response.censoring is None:
            eta, response = taken(eta, rows), response.take(rows)
    design.family.observe(eta, response, values, dim)


def _observe_zeros(design: Design, values: Values) -> None:
    zeros, dim = design.zeros, "row"
    odds = pt.dot(design.sides["zero"].linear.X, values["beta_zero"])
    for term in zeros.effects:
        odds = term.add(odds, building_of(zeros, values))
    if len(rows := np.flatnonzero(zeros.response.known)) < len(design.rows):
        pm.modelcontext(None).add_coord(dim := "observed_row", _labels(design.rows.ids[rows]))
    seen = pm.Bernoulli(ZEROS, logit_p=taken(odds, rows), observed=zeros.response.y[rows], dims=dim)
    seen.tag.is_gate = True
