"""Attach pointwise log-likelihoods and information criteria to a result."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis import criteria
from pymc_slm.analysis.joint import draws_of, sample_shape
from pymc_slm.common import prefix_of, warn
from pymc_slm.inference.inla.criteria import Assessment, LeftOut, Scores
from pymc_slm.inference.lgm import LatentModel
from pymc_slm.inference.reader import read_model
from pymc_slm.inference.reader.model import is_covariate
from pymc_slm.model.design.design import ZEROS
from pymc_slm.model.joining import members_of
from pymc_slm.results import safe_labels
from pymc_slm.results.responses import view_of

WORST_PARETO_K = 0.7
# INLA's criteria need no draws, so it keeps the group `log_likelihood` only up to 64 MB.
MOST_LOG_LIKELIHOODS = 8_000_000


def add_criteria(
    result: xr.DataTree, model: pm.Model, latent: LatentModel, assessment: Assessment
) -> None:
    """INLA's criteria, and the log-likelihood of each draw unless that would be too large."""
    left_out = _by_row(model, criteria.by_response(assessment.left_out))
    posterior = result["posterior"]
    numbers = sum(len(each.pit) for each in left_out.values()) * np.prod(sample_shape(result))
    tied = [tie.block for tie in latent.ties]
    has_draws = all(b.name in posterior for b in latent.blocks if b not in (*tied, *latent.sums))
    if numbers <= MOST_LOG_LIKELIHOODS and has_draws:
        terms = _by_pymc(result, model) if tied else _from_draws(result, latent, is_full=False)[0]
        _add_log_likelihood(result, model, _by_row(model, terms))
    columns = {name: each._asdict() for name, each in left_out.items()}
    _add_table(result, model, columns, assessment.scores)


def add_sampled_criteria(result: xr.DataTree, model: pm.Model) -> None:
    """For NUTS all come from the draws, and the leave-one-out measures from weighting them."""
    terms, scores = _sampled(result, model)
    for member in (member for member in members_of(model) if member.is_coupled):
        # Only the last response's own terms are given all the others, and in its view each is last.
        last = _sampled(view_of(result, member.response), member.model)[0]
        terms |= {member.prefix + name: own for name, own in last.items() if not prefix_of(name)}
        scores = Scores({key: v for key, v in scores.items() if prefix_of(key) != member.prefix})
    columns, terms = {}, _by_row(model, terms)
    for name, term in terms.items():
        left_out, pareto_k = criteria.importance_left_out(term)
        _warn_of_pareto_k(pareto_k)
        scores.add_waic(name, *criteria.waic_parts(term.log_density))
        columns[name] = {"pareto_k": pareto_k, **left_out._asdict()}
    _add_log_likelihood(result, model, terms)
    _add_table(result, model, columns, scores)


def _sampled(
    result: xr.DataTree, model: pm.Model
) -> tuple[dict[str, criteria.PointwiseCriteria], Scores]:
    try:
        return _from_draws(result, read_model(model), is_full=True)
    except (ValueError, KeyError):  # INLA cannot read it, or needs values that are no variables
        return _by_pymc(result, model), Scores()


def _by_row[T: (criteria.PointwiseCriteria, LeftOut)](
    model: pm.Model, parts: dict[str, T]
) -> dict[str, T]:
    """With the two parts of a response that factorises as one."""
    parts = dict(parts)
    for own in (member for member in members_of(model) if member.design.factorises):
        if (name := own.name("y")) in parts:
            is_positive = own.design.response.y[own.design.response.known] > 0
            parts[name] = criteria.as_one(parts.pop(own.name(ZEROS)), parts[name], is_positive)
    return parts


def _from_draws(
    result: xr.DataTree, latent: LatentModel, is_full: bool
) -> tuple[dict[str, criteria.PointwiseCriteria], Scores]:
    count = int(np.prod(sample_shape(result)))
    draws = {str(name): draws_of(result, str(name)) for name in result["posterior"].data_vars}
    sums = latent.summed(count, lambda block: draws[block.name].reshape(count, -1))
    draws |= {block.name: values for block, values in sums.items()}
    with np.errstate(all="ignore"):
        return criteria.pointwise(latent, latent.theta_of(draws.__getitem__, count), draws, is_full)


def _add_log_likelihood(
    result: xr.DataTree, model: pm.Model, terms: dict[str, criteria.PointwiseCriteria]
) -> None:
    posterior = result["posterior"]
    coords: dict[Hashable, object] = {dim: posterior[dim].values for dim in ("chain", "draw")}
    variables: dict[Hashable, object] = {}
    shape = *sample_shape(result), -1
    observed = result["observed_data"].to_dataset() if "observed_data" in result.children else {}
    for name, term in terms.items():
        name, dim, order, labels = _rows(model, name, term.log_density.shape[1])
        values = term.log_density[:, order].reshape(shape)
        # ArviZ pairs the groups by name and dimension, so these are those of the data.
        like = observed.get(name, observed.get(f"{name}_observed"))
        if like is None or like.size != values.shape[-1]:
            variables[name], coords[dim] = (("chain", "draw", dim), values), labels
            continue
        variables[like.name] = (
            ("chain", "draw", *like.dims),
            values.reshape(*shape[:2], *like.shape),
        )
        coords |= {own: like[own].values for own in like.dims if own in like.coords}
        if like.name != name:  # as a coordinate, the whole response is no second likelihood
            coords |= {name: (("chain", "draw", dim), values), dim: labels}
    result["log_likelihood"] = xr.Dataset(variables, coords)


def _add_table(
    result: xr.DataTree,
    model: pm.Model,
    columns: dict[str, dict[str, np.ndarray]],
    scores: Scores,
) -> None:
    table: dict[str, tuple[str, np.ndarray]] = {}
    coords = {}
    for name, own in columns.items():
        name, dim, order, coords[dim] = _rows(model, name, len(own["pit"]))
        own = {"cpo": np.exp(own["log_cpo"])} | own
        table |= {f"{name}_{key}": (dim, values[order]) for key, values in own.items()}
        scores.add(name, log_cpo=own["log_cpo"].sum())
    result["criteria"] = xr.Dataset(table, coords)
    result.attrs.update(scores)


def _rows(model: pm.Model, name: str, size: int) -> tuple[str, str, np.ndarray | slice, np.ndarray]:
    """A response's name and dimension, and the order and labels of its observations."""
    prefix = prefix_of(name)
    for design in (member.design for member in members_of(model) if member.prefix == prefix):
        response, ids = design.observed.response, design.observed.rows.ids
        if design.arguments.subject is not None:
            return (
                prefix + "y",
                prefix + "subject",
                slice(None),
                safe_labels(design.observations[1]),
            )
        rows = np.r_[np.flatnonzero(response.known), np.flatnonzero(response.limited)]
        rows = rows if response.follow_up is None else np.sort(rows)  # one variable holds both
        dim = "row" if len(rows) == len(design.rows) else "observed_row"
        return (
            prefix + "y",
            prefix + dim,
            np.argsort(rows),
            safe_labels(ids[np.sort(rows)]),
        )
    dims = model.named_vars_to_dims.get(name) or (None,)
    labels = (
        model.coords.get(dims[0]) if len(dims) == 1 and model[name] in model.basic_RVs else None
    )
    if labels is None or len(labels) != size:
        return name, f"{name}_observation", slice(None), np.arange(size)
    return name, str(dims[0]), slice(None), safe_labels(labels)


def _by_pymc(result: xr.DataTree, model: pm.Model) -> dict[str, criteria.PointwiseCriteria]:
    names = [rv.name for rv in model.observed_RVs if not is_covariate(rv)]
    group = pm.compute_log_likelihood(
        result, var_names=names, model=model, extend_inferencedata=False, progressbar=False
    )
    terms = {}
    for name, variable in group.data_vars.items():
        values = variable.values.reshape(variable.shape[0] * variable.shape[1], -1)
        terms[str(name)] = criteria.PointwiseCriteria(values, np.full((1, values.shape[1]), np.nan))
    return criteria.by_response(list(terms.items())) if members_of(model) else terms


def _warn_of_pareto_k(pareto_k: np.ndarray) -> None:
    if bad := int((pareto_k > WORST_PARETO_K).sum()):
        warn(
            f"Pareto k exceeds {WORST_PARETO_K} for {bad} of {len(pareto_k)} observations, so "
            'their CPO and PIT are unreliable. method="inla" does without weighting draws, except '
            "for an observed field with unequal variances."
        )
