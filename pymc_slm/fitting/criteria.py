"""Attach pointwise log-likelihoods and information criteria to a result."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis import criteria
from pymc_slm.formula import find_design
from pymc_slm.inla import Posterior
from pymc_slm.inla.memory import require_memory
from pymc_slm.lgm import LatentModel
from pymc_slm.reader import UnreadableModel, read_model
from pymc_slm.results import safe_labels

WORST_PARETO_K = 0.7


def check_room(latent: LatentModel, draws: int, most_stored: float) -> None:
    """Criteria keep a number for every draw and observation: refuse early if that cannot be."""
    largest = max((block.size for block in latent.blocks), default=0)
    if largest * draws > most_stored:
        raise ValueError(
            f"criteria=True needs draws of all {largest:,} latent values, which are too many to "
            f"store. Pass draws={max(int(most_stored / largest / 4), 1)} or fewer."
        )
    rows = sum(s.eta.size for s in latent.sites) + sum(r.value.size for r in latent.responses)
    require_memory(24 * rows * draws, "the pointwise log-likelihood", "Lower `draws`.")


def add_criteria(result: xr.DataTree, model: pm.Model, posterior: Posterior | None) -> None:
    """INLA brings its own leave-one-out integrals. For NUTS they come from weighting draws."""
    group = result["posterior"]
    chains, length = group.sizes["chain"], group.sizes["draw"]
    draws = {
        str(name): values.values.reshape(chains * length, *values.shape[2:])
        for name, values in group.data_vars.items()
    }
    scores: dict[str, float] = {}
    try:
        latent = read_model(model) if posterior is None else posterior.rule.target.model
    except UnreadableModel:
        terms = _by_pymc(result, model)
    else:
        columns = [draws[hyper.name].reshape(chains * length, -1) for hyper in latent.hypers]
        theta = np.hstack([np.zeros((chains * length, 0)), *columns])
        with np.errstate(all="ignore"):
            terms, scores = criteria.pointwise(latent, theta, draws, with_cdf=posterior is None)
    integrated = {} if posterior is None else criteria.by_response(posterior.left_out)

    table: dict[str, Any] = {}
    log_likelihood, coords, log_cpo = {}, {}, 0.0
    for name, term in terms.items():
        columns_by_name = {}
        if name in integrated:
            left_out = integrated[name]
        else:
            left_out, columns_by_name["pareto_k"] = criteria.importance_left_out(term)
            _warn_of_pareto_k(columns_by_name["pareto_k"])
        columns_by_name |= {"cpo": np.exp(left_out.log_cpo), **left_out._asdict()}
        log_cpo += left_out.log_cpo.sum()
        name, dim, order, coords[dim] = _rows(model, name, len(left_out.pit))
        values = term.log_density[:, order].reshape(chains, length, -1)
        log_likelihood[name] = (("chain", "draw", dim), values)
        table |= {f"{name}_{key}": (dim, value[order]) for key, value in columns_by_name.items()}
    sample = {dim: group[dim].values for dim in ("chain", "draw")}
    result["log_likelihood"] = xr.Dataset(log_likelihood, sample | coords)
    result["criteria"] = xr.Dataset(table, coords)
    scores |= criteria.waic([term.log_density for term in terms.values()]) | {"log_cpo": log_cpo}
    result.attrs.update({key: float(value) for key, value in scores.items()})


def _rows(model: pm.Model, name: str, size: int) -> tuple[str, str, Any, np.ndarray]:
    """A response's name and dimension, and the order and labels of its observations."""
    design = find_design(model)
    if design is not None:
        rows = np.flatnonzero(~np.isnan(design.y))
        if design.censoring is not None:
            limited = np.isnan(design.y) & np.isfinite(design.censoring).any(axis=0)
            rows = np.append(rows, np.flatnonzero(limited))
        dim = "row" if len(rows) == len(design.y) else "observed_row"
        return "y", dim, np.argsort(rows), safe_labels(design.ids[np.sort(rows)])
    dims = model.named_vars_to_dims.get(name) or (None,)
    labels = (
        model.coords.get(dims[0]) if len(dims) == 1 and model[name] in model.basic_RVs else None
    )
    if labels is None or len(labels) != size:
        return name, f"{name}_observation", slice(None), np.arange(size)
    return name, str(dims[0]), slice(None), safe_labels(labels)


def _by_pymc(result: xr.DataTree, model: pm.Model) -> dict[str, criteria.Pointwise]:
    group = pm.compute_log_likelihood(
        result, model=model, extend_inferencedata=False, progressbar=False
    )
    terms = {}
    for name, variable in group.data_vars.items():
        values = variable.values.reshape(variable.shape[0] * variable.shape[1], -1)
        terms[str(name)] = criteria.Pointwise(values, np.full((1, 1), np.nan))
    return terms


def _warn_of_pareto_k(pareto_k: np.ndarray) -> None:
    if bad := int((pareto_k > WORST_PARETO_K).sum()):
        warnings.warn(
            f"Pareto k exceeds {WORST_PARETO_K} for {bad} of {len(pareto_k)} observations, so "
            'their CPO and PIT are unreliable. method="inla" does without weighting draws.',
            stacklevel=4,
        )
