"""What both back-ends record about a model."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_slm.common import prefix_of
from pymc_slm.fitting.measure import measure_of
from pymc_slm.model.design import Design, find_design
from pymc_slm.model.design.covariates import covariates_of
from pymc_slm.model.design.fingerprints import fingerprints
from pymc_slm.model.distributions.flat import FlatEffectsRV
from pymc_slm.model.distributions.graphs import fixed_value, stored_value
from pymc_slm.model.distributions.interval import Limits
from pymc_slm.model.distributions.variable import FieldRV, fields_of
from pymc_slm.model.joining import JoinedModel, members_of
from pymc_slm.model.terms import PanelRows
from pymc_slm.model.terms.control import Control
from pymc_slm.model.terms.flows import FlowRows
from pymc_slm.numerics.panel import NickellCorrection
from pymc_slm.results import response_digest
from pymc_slm.results.responses import RESPONSES
from pymc_slm.weights.checksum import weights_checksum
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.schemes import Fading

# Variables longer than this appear in summaries only on request.
LONGEST_LISTED = 100


def observed_data(model: pm.Model) -> dict[str, np.ndarray]:
    return {rv.name: np.array(fixed_value(model.rvs_to_values[rv])) for rv in model.observed_RVs}


def constant_data(model: pm.Model) -> dict[str, np.ndarray]:
    """Copies of the values of `pm.Data`, but for those that are observed."""
    observed = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    values = {v.name: stored_value(v) for v in model.data_vars if v not in observed}
    return {name: np.array(own) for name, own in values.items() if not sparse.issparse(own)}


def model_attributes(model: pm.Model, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """Root attributes of a result, given the shape of each variable in it."""
    if isinstance(model, JoinedModel):
        return _of_joined(model, shapes)
    design, observed = find_design(model), observed_data(model)
    observed = {name: y for name, y in observed.items() if design is None or not prefix_of(name)}
    values = [array.ravel() for array in observed.values()]
    for transform in model.rvs_to_transforms.values():
        if isinstance(transform, Limits):
            values += [np.arctan(transform.lower), np.arctan(transform.upper)]
    attributes: dict[str, Any] = {
        "latent": _latent(model, shapes, design, [array.size for array in values]),
        "improper_priors": _improper(model, design),
        "measure": measure_of(model, observed),
    }
    if design is None:
        attributes["response_digest"] = response_digest(np.concatenate([np.zeros(0), *values]))
        attributes["structure"] = _structure(model)
    else:
        y, ids = design.observed.response.y, design.observed.rows.ids
        if design.response.censoring is not None:
            lower, upper = design.response.censoring
            y = np.where(design.response.limited, np.arctan(lower) + np.pi * np.arctan(upper), y)
        attributes["response_digest"] = response_digest(y, ids)
        attributes |= {
            "kind": design.kind,
            "family": design.family.name,
            "fixed": dict(design.fixed),
            "roles": {name: parameter.role for name, parameter in design.parameters.items()},
        }
        attributes["fingerprints"] = fingerprints(design)
        attributes |= _of_weights(design)
        attributes["covariates"] = covariates_of(design)
        attributes["table_digest"] = response_digest(
            y, design.observed.response.labels.to_flat_index()
        )
        attributes["varying"] = [name for name, _ in design.varying]
        attributes["field_holds_mean"] = design.rows.are_areas
        attributes["n_observations"] = int(np.count_nonzero(~np.isnan(y)))
        if design.arguments.subject is not None:
            attributes["n_observations"] = len(design.observations[0])
        attributes["response"] = design.response.name
        attributes["effects"] = [term.text for term in design.effects if term.text.endswith(")")]
        attributes["effects"] += [f"zeros: {term.text}" for term in design.zero_effects]
        if isinstance(rows := design.rows, PanelRows):
            keys = (design.arguments.id, rows.by_area), (design.arguments.time, rows.by_period)
            attributes["panel_effects"] = [
                f"fe({key})" for key, own in keys if isinstance(key, str) and design.spans(own)
            ]
        for term in (term for term in design.effects if isinstance(term, Control)):
            attributes["first_stage_f"] = term.strength
    return attributes


def _of_weights(design: Design) -> dict[str, Any]:
    is_fixed = design.rows.has_map and not isinstance(design.rows.W, Estimated)
    found: dict[str, Any] = {
        "weights_checksum": weights_checksum(design.rows.W) if is_fixed else 0.0
    }
    for key, W in design.estimated.items():
        if isinstance(W.scheme, Fading):
            found[f"{key}_function"] = W.scheme.function
    return found | ({"flows": 1} if isinstance(design.rows, FlowRows) else {})


def _of_joined(model: JoinedModel, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """Each response's own under its prefix, and what tells whether two such fits compare."""
    found: dict[str, Any] = {RESPONSES: model.bare, "latent": [], "improper_priors": []}
    data = []
    for member in members_of(model):
        names = {name: member.name(name) for name in member.model.named_vars}
        own = model_attributes(
            member.model, {a: shapes[b] for a, b in names.items() if b in shapes}
        )
        found |= {member.prefix + key: value for key, value in own.items()}
        taken = [t for t in model.joining.ties if member.response in t.responses[1:]]
        copies = [name for tie in taken for name in tie.common(member.design)]
        found["latent"] += map(member.name, [*own["latent"], *copies])
        found["improper_priors"] += map(member.name, own["improper_priors"])
        data.append((own["response_digest"], own["measure"]))
    digests, measures = zip(*sorted(data), strict=True)
    return found | {"response_digest": "+".join(digests), "measure": " and ".join(measures)}


def _latent(
    model: pm.Model, shapes: dict[str, tuple[int, ...]], design: Design | None, rows: list[int]
) -> list[str]:
    """Fields, and other variables with a value for each row or area."""
    fields = {
        rv.name: rv.owner.op.field.n for rv in model.basic_RVs if isinstance(rv.owner.op, FieldRV)
    }
    long = {size for size in (*rows, *fields.values()) if size > 15}
    sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}
    if design is not None:
        listed = ("beta", "gamma", *design.parameters)
        return [name for name in sizes if shapes[name] and name not in listed]
    return [
        name
        for name, size in sizes.items()
        if name in fields
        or name.endswith("_unobserved")
        or f"{name}_unobserved" in sizes
        or size in long
        or size > LONGEST_LISTED
    ]


def _improper(model: pm.Model, design: Design | None) -> list[str]:
    flat = [rv.name for rv in model.free_RVs if _is_improper(rv)]
    if design is None:
        return flat
    flat = [name for name in flat if not prefix_of(name)]
    named = [name for name in flat if name not in ("flat_raw", "me_flat_raw", "fe_raw")]
    if design.fixed_effects is not None:
        named += design.fixed_effects.variables
    if design.spillovers is not None:
        named.append(design.spillovers.text)
    # The height of this correction is arbitrary, and differs with its parameters.
    for correction in (c for rv in model.free_RVs for c in getattr(rv.owner.op, "corrections", ())):
        if isinstance(correction, NickellCorrection):
            named.append(f"the dynamics of {'/'.join(correction.parameters)}")
    return named + _flat_coefficients(design)


def _is_improper(rv: Variable) -> bool:
    """A walk may have a flat start, and `pm.ICAR` is not normalised."""
    parts = [rv, *(each for each in rv.owner.inputs if each.owner and each.name is None)]
    kinds = FlatRV | HalfFlatRV | FlatEffectsRV | pm.ICAR.rv_type
    return any(isinstance(part.owner.op, kinds) for part in parts)


def _flat_coefficients(design: Design) -> list[str]:
    pairs = zip(design.linear.coefficients, design.linear.priors, strict=True)
    return [name for name, prior in pairs if prior is not None and prior.is_flat]


def _structure(model: pm.Model) -> str:
    """The names of a hand-written model's CAR fields, which decide what its `lam` can mean."""
    names = {field.name for field, _ in fields_of(model) if not field.filters}
    return "+".join(sorted(names - {"IID", "RW1", "RW2"})) or "autoregressive"
