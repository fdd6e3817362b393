"""The PyMC model of a design."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_slm import distributions
from pymc_slm.distributions.conditional import Independent
from pymc_slm.formula.coefficients import regression_mean
from pymc_slm.formula.design import Design, Effect
from pymc_slm.formula.families import (
    FAMILIES,
    centre_and_unit,
    noise_sd,
    offset_of,
)
from pymc_slm.formula.hints import effect_hint, field_hint
from pymc_slm.formula.hyperparameters import add_hyperparameters, layout_of
from pymc_slm.formula.kinds import KINDS
from pymc_slm.formula.user_priors import Prior


def write_model(design: Design, priors: dict[str, Any], chosen: list[Prior | None]) -> pm.Model:
    layout = layout_of(design)
    is_response = layout.observed and design.family == "gaussian"
    coords: dict[str, Any] = {"row": design.ids, "term": design.terms, "lag_term": design.lag_terms}
    coords |= {effect.dim: effect.levels for effect in design.effects}
    if layout.field and not is_response:
        coords["area"] = design.W.ids
    coords = {dim: _labels(values) for dim, values in coords.items() if len(values)}

    with pm.Model(coords=coords, model=None) as model:
        parameters = add_hyperparameters(design, priors)
        offset = design.offset if is_response else None
        mean = regression_mean(design, chosen, parameters.get("rho"), offset)
        for effect in design.effects:
            mean = mean + _add_effect(effect, design, parameters)[effect.index]
        if is_response:
            _observe_field(design, parameters, mean)
        elif layout.observed:
            pm.Deterministic("eta", _observe_signs(design, parameters, mean), dims="row")
        else:
            eta = _add_field(design, parameters, mean) if layout.field else mean
            _observe(design, parameters, pm.Deterministic("eta", eta, dims="row"))
    return model


def _labels(values: Any) -> tuple:
    """Coordinates that a netCDF file can hold: numbers, or else text."""
    labels = pd.Index(values, tupleize_cols=False)
    plain = labels.dtype.kind in "iuf" or labels.inferred_type == "string"
    return tuple(labels.tolist() if plain else map(str, labels))


def _add_effect(effect: Effect, design: Design, parameters: dict[str, Any]) -> Any:
    sigma, hint = parameters[f"sigma_{effect.name}"], effect_hint(design, effect, parameters)
    options = {"sigma": sigma, "hint": hint, "dims": effect.dim}
    if effect.kind == "iid":
        return Independent(effect.name, n=len(effect.levels), **options)
    options |= {"locations": effect.levels, "scale": effect.scale}
    if effect.kind == "rw1":
        return distributions.RW1(effect.name, **options)
    width = 10.0 if FAMILIES[design.family].response == "real" else 2.5
    return distributions.RW2(effect.name, trend_sigma=width * centre_and_unit(design)[1], **options)


def _field(design: Design, parameters: dict[str, Any], mean: Any) -> tuple[Any, dict[str, Any]]:
    """The field's distribution and its arguments."""
    kind = KINDS[design.kind]
    weights = design.case_weights if design.has_own_noise else None
    options = {name: parameters[name] for name in kind.parameters} | {"mu": mean}
    if kind.field == "Normal":
        sigma = noise_sd(options["sigma"], weights)
        return pm.Normal, {"mu": mean, "sigma": sigma, "shape": design.W.n}
    options["W"] = design.M if kind.field == "SpatialError" else design.W
    if kind.field == "SAC":
        options["M"] = design.M
    if weights is not None:
        options["case_weights"] = weights
    return getattr(distributions, kind.field), options


def _observe_field(design: Design, parameters: dict[str, Any], mean: Any) -> None:
    field, options = _field(design, parameters, mean)
    if design.censoring is not None:
        distributions.IntervalObserved("y", field.dist(**options), *design.censoring, dims="row")
    elif np.isnan(design.y).any():
        # PyMC warns of imputation, which here is the documented way to ask for predictions.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
            field("y", **options, observed=design.y, dims="row")
    else:
        field("y", **options, observed=design.y, dims="row")


def _observe_signs(design: Design, parameters: dict[str, Any], mean: Any) -> Any:
    field, options = _field(design, parameters, mean)
    threshold = 0.0 - offset_of(design)
    lower = np.where(design.y == 1, threshold, -np.inf)
    upper = np.where(design.y == 0, threshold, np.inf)
    return distributions.IntervalObserved("field", field.dist(**options), lower, upper, dims="area")


def _add_field(design: Design, parameters: dict[str, Any], mean: Any) -> Any:
    """Add the latent field, and return the linear predictor."""
    field, options = _field(design, parameters, 0.0 if design.grouped else mean)
    if field is pm.Normal:  # only a field can take a hint
        options = {"mu": options["mu"], "sigma": parameters["sigma"]}
        if design.case_weights is None or design.grouped:
            field, options = Independent, options | {"n": design.W.n}
        else:
            field = distributions.SpatialError
            options |= {"lam": 0.0, "W": design.W, "case_weights": design.case_weights}
    values = field("field", **options, hint=field_hint(design, parameters), dims="area")
    return mean + values[design.area] if design.grouped else values


def _observe(design: Design, parameters: dict[str, Any], eta: Any) -> None:
    if design.offset is not None:
        eta = eta + design.offset
    y, trials, weights, dim = design.y, design.trials, design.case_weights, "row"
    if design.censoring is not None:
        dist = pm.Normal.dist(eta, noise_sd(parameters["sigma_noise"], weights), shape=len(y))
        distributions.IntervalObserved("y", dist, *design.censoring, dims=dim)
        return
    if np.isnan(y).any():
        rows, dim = np.flatnonzero(~np.isnan(y)), "observed_row"
        pm.modelcontext(None).add_coord(dim, _labels(design.ids[rows]))
        eta, y = eta[rows], y[rows]
        trials, weights = (v if v is None else v[rows] for v in (trials, weights))
    family = FAMILIES[design.family]
    observed = y if family.response == "real" else y.astype(np.int64)
    family.observe(eta, trials, weights, parameters, observed=observed, dims=dim)
