"""The PyMC model of a design."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import matmul

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.building.cutpoints import less_shift
from pymc_slm.model.building.hints import effect_hint, field_hint
from pymc_slm.model.building.regions import observe_regions
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.model.design.design import ZEROS, Design, FormulaModel
from pymc_slm.model.design.hyperparameters import add_hyperparameters
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.flat import FlatEffects
from pymc_slm.model.distributions.indexing import projected, taken
from pymc_slm.model.distributions.support import support
from pymc_slm.model.distributions.varied import unit_sds
from pymc_slm.model.terms import Building, Random, Term
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.weights.estimated import Bound


def write_model(design: Design, priors: Values) -> FormulaModel:
    return Draft(design, partial(add_hyperparameters, design, priors)).finish({})


class Draft:
    """A design's model with its terms, and as yet without its field and its observations.

    Among the values that `add_values` returns may be those of a term, from another response.
    """

    def __init__(self, design: Design, add_values: Callable[[], Values]) -> None:
        coords: dict[str, Sequence | np.ndarray] = {"row": design.rows.ids}
        for term in (design.linear, *design.all_effects):
            coords |= term.coords
        if design.noise.names and not (design.sees_field and design.family.is_linear):
            coords |= {dim: own for dim, own in design.noise.coords.items() if dim not in coords}
        labelled = {dim: _labels(values) for dim, values in coords.items() if len(values)}

        with FormulaModel(coords=labelled, model=None) as self.model:
            self.model.design = self.design = design
            self._values = values = dict(add_values())
            if design.flow_lag is not None:  # the level and the effects are centred by their sum
                values["rho"] = sum(values[name] for name in design.flow_lag.lags)
            for key, W in design.estimated.items():  # corrections take one number at a time
                values |= W.scheme.split(key, values[key])
            corrections = corrections_of(design, design.absorption, _limits(values.get("rho")))
            building = building_of(design, values)._replace(corrections=corrections)
            if corrections and design.fixed_effects is None:
                FlatEffects("correction_raw", count=0, corrections=corrections, values=values)
            mean: Tensor = np.zeros(len(design.rows))
            self._shift = None
            for term in design.terms:
                mean = _added(term, mean, building)
                if term is design.linear and design.family.has_cutpoints:
                    mean, self._shift = less_shift(design, values, mean)
            self._mean = pt.as_tensor_variable(mean)

    def finish(self, changes: Values) -> FormulaModel:
        """With these changes to the values that its field is given."""
        design, values, shift, mean = (
            self.design,
            {**self._values, **changes},
            self._shift,
            self._mean,
        )
        with self.model as model:
            if design.sees_field:
                (part,) = design.noise.model_parts(values)
                dim = design.rows.field_dim
                mean = design.family.observe_field(
                    part, self._input(), design.response, values, dim
                )
            elif design.noise.names:
                mean = design.noise.add(mean, building_of(design, values))
            if mean is not None:
                eta = pm.Deterministic("eta", mean if shift is None else mean + shift, dims="row")
            if not design.sees_field:
                _observe(design, values, eta if shift is None else mean)
        model.written = frozenset(model.named_vars)
        for variable in model.basic_RVs:  # pm.do and pm.observe keep tags
            variable.tag.of_formula = True
        return model

    def _input(self) -> Value:
        """The mean that its field filters. Where that is y, it holds the offset."""
        design, offset = self.design, self.design.response.offset
        if not design.rows.are_areas:
            return 0.0
        if offset is None or not (design.sees_field and design.family.is_linear):
            return self._mean
        if design.flow_lag is not None:
            return self._mean + offset - design.flow_lag.lagged(offset, self._values, matmul)
        if design.lag is None:
            return self._mean + offset
        if design.lag_settings is None:
            return self._mean + offset + self._values["rho"] * -design.rows.lag(offset)
        W = Bound(design.lag, self._values[design.lag_settings])  # type: ignore[arg-type]
        return self._mean + offset - self._values["rho"] * W.lag(offset, False)

    def innovations(self) -> Tensor:
        """Those of its finished field, each with the sd sigma."""
        (part,), is_y = self.design.noise.parts(self._values), FIELD not in self.model.named_vars
        x, mu = self.model["y" if is_y else FIELD], self._input() + np.zeros(part.field.n)
        return part.field.residual(x, mu, part.shape, sparse_dot) / unit_sds(part.field)


def _added(term: Term, mean: Tensor, building: Building) -> Tensor:
    if isinstance(term, Random) and term.name in building.values:
        return mean + projected(term.projector, building.values[term.name])
    return term.add(mean, building)


def _limits(rho: Value) -> tuple[float, float] | None:
    if not isinstance(rho, pt.TensorVariable):
        return None if rho is None else (rho, rho)
    return support(rho) if rho in pm.modelcontext(None).free_RVs else (0.0, 0.0)


def building_of(design: Design, values: Values) -> Building:
    hints = partial(effect_hint, design, values), partial(field_hint, design, values)
    absorption = None if design.fixed_effects is None else design.fixed_effects.absorption
    dense = [term for term in design.terms if term.is_dense and term.variables]
    response = design.observed.response
    return Building(design.rows, response, design.family, values, *hints, absorption, dense)


def _labels(values: Sequence | np.ndarray) -> tuple:
    """Coordinates that a netCDF file can hold: numbers, or else text."""
    labels = pd.Index(values, tupleize_cols=False)
    plain = labels.dtype.kind in "iuf" or labels.inferred_type == "string"
    return tuple(labels.tolist() if plain else map(str, labels))


def _observe(design: Design, values: Values, eta: Tensor) -> None:
    response, dim = design.response, "row"
    if response.offset is not None:
        eta = eta + response.offset
    if design.regions is not None:
        ids = design.observed.rows.ids[design.observed.response.known]
        pm.modelcontext(None).add_coord(dim := "observed_row", _labels(ids))
        return observe_regions(design, values, eta, dim)
    if design.factorises:
        _observe_zeros(design, values)
        rows, dim = np.flatnonzero(response.y > 0), "positive_row"
        pm.modelcontext(None).add_coord(dim, _labels(design.rows.ids[rows]))
        eta, response = taken(eta, rows), replace(response.take(rows), zero=None)
    elif response.follow_up is not None:
        if len(rows := np.flatnonzero(response.known | response.limited)) < len(design.rows):
            pm.modelcontext(None).add_coord(dim := "observed_row", _labels(design.rows.ids[rows]))
            eta, response = taken(eta, rows), response.take(rows)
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
        odds = _added(term, odds, building_of(zeros, values))
    if len(rows := np.flatnonzero(zeros.response.known)) < len(design.rows):
        pm.modelcontext(None).add_coord(dim := "observed_row", _labels(design.rows.ids[rows]))
    seen = pm.Bernoulli(ZEROS, logit_p=taken(odds, rows), observed=zeros.response.y[rows], dims=dim)
    seen.tag.is_gate = True
