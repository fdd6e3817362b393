"""A fit of either back-end, under the sandwich that `cluster=` asks for."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.impacts import fit_impacts
from pymc_slm.analysis.joint import draws_of
from pymc_slm.analysis.joint.priors import log_priors
from pymc_slm.analysis.sandwich import (
    Spread,
    dependence_of,
    is_wanted,
    sandwich,
    warn_of_serial_errors,
)
from pymc_slm.analysis.sandwich.moving import Clustered, scattered
from pymc_slm.analysis.sandwich.residuals import Nuisance
from pymc_slm.analysis.sandwich.spread import GROUP
from pymc_slm.common import warn
from pymc_slm.model.design import Design, clusters
from pymc_slm.model.distributions.support import support
from pymc_slm.numerics.panel.absent import Sandwich
from pymc_slm.results import Marginal, build_result, marginal_of, quantity, variable_names
from pymc_slm.results.completeness import list_groups
from pymc_slm.results.layout import set_marginals


def clustered(result: xr.DataTree, model: pm.Model, design: Design) -> xr.DataTree | None:
    """The result with the sandwich's draws, marginals and impacts. None if it takes no sandwich."""
    if (posterior := _posterior(result, model, design)) is None:
        return None
    spread, even = posterior.spread, posterior.even
    before = result["posterior"].to_dataset()[dependence_of(design)]
    result[GROUP] = xr.DataTree(posterior.as_group().merge(before))
    result.attrs.update(spread.attrs)
    list_groups(result, keep=True)
    stored = {str(name): draws_of(result, str(name)) for name in result["posterior"].data_vars}
    new = posterior.moved(stored)
    for name, values in new.items():
        old = result["posterior"].variables[name]
        result["posterior"][name] = old.copy(data=values.reshape(old.shape))
    result = fit_impacts(result, model)
    if "marginals" not in result.children:
        return result

    own = scattered(design, spread.names, even)
    noise = {
        name: np.resize(stored[name], len(even)) for name in design.parameters if name in stored
    }
    many = build_result(
        {name: values[None] for name, values in (noise | own).items()},
        dims=model.named_vars_to_dims,
        coords=model.coords,
    )
    marginals = {name: quantity(many, name).tabulated() for name in own}
    changes = {n: new[n].var(axis=0) / (stored[n].var(axis=0) + 1e-300) for n in new.keys() - own}
    changes |= _ratios_without_draws(result, design, spread, even)
    for name, ratio in changes.items():
        if (plain := marginal_of(result, name, "posterior")) is not None:
            scale, mean = np.sqrt(np.ravel(ratio)), plain.mean[:, None]
            x = mean + (plain.x - mean) * scale[:, None]
            marginals[name] = Marginal(plain.mean, plain.sd * scale, x, plain.cdf)
    set_marginals(result, "posterior", marginals)
    if design.family.is_linear and "impacts" in result.children:
        many = fit_impacts(many, model)
        names = variable_names(many, "impacts")
        result["impacts"] = (
            result["impacts"]
            .to_dataset()
            .assign(
                {f"{name}_moments": many["impacts"].variables[f"{name}_moments"] for name in names}
            )
        )
        set_marginals(
            result, "impacts", {n: quantity(many, n, "impacts").tabulated() for n in names}
        )
    return result


def _posterior(result: xr.DataTree, model: pm.Model, design: Design) -> Clustered | None:
    is_needed = is_wanted(design)
    if not (is_needed or design.dynamic):
        return None
    names = dependence_of(design)
    point, sds = dict[str, float](), dict[str, float]()
    for name in (
        *design.linear.variables,
        *(n for n in design.parameters if n not in design.fixed),
    ):
        own = quantity(result, name)
        for label, (mean, sd, median) in zip(own.labels, own.statistics([0.5]), strict=True):
            point[label], sds[label] = median if np.isnan(mean) else mean, sd
    covariance = np.outer(spreads := [sds[name] for name in names], spreads)
    draws = np.array([draws_of(result, name) for name in names])
    varies = not names or np.linalg.matrix_rank(draws - draws[:, :1]) == len(names)
    if len(names) > 1 and varies:
        covariance *= np.corrcoef(draws)
    for correction in (c for rv in model.free_RVs for c in getattr(rv.owner.op, "corrections", ())):
        if isinstance(correction, Sandwich):  # the curvature is wanted as it was before that
            covariance *= correction.power
    if design.dynamic is not None and varies:
        warn_of_serial_errors(design, point, covariance)
    if not is_needed:
        return None
    if not varies and clusters.is_automatic(design):  # the user asked for a conditional fit
        warn(
            "The residuals call for clustering by area, which cannot go with an integration= that "
            "holds a parameter of dependence still. The intervals are the model's own."
        )
        return None

    try:
        if not varies:
            raise clusters.Refusal("an integration= that holds a parameter of dependence still")
        if (
            "modes" in result.children
            and (result["modes"].variables["mass"].values > 5e-3).sum() > 1
        ):
            raise clusters.Refusal("a posterior that has several modes")
        if model.potentials or len(model.observed_RVs) > 1:
            raise clusters.Refusal("a Potential or an observed variable that was added by hand")
        spread = sandwich(design, point, covariance, _prior_precisions(result, model, design))
        lower, upper = np.array([_bounds(model, design, name) for name in spread.names]).T
        return Clustered(design, spread, np.array([point[n] for n in spread.names]), lower, upper)
    except clusters.Refusal as refusal:
        raise refusal.of(design) from None


def _prior_precisions(result: xr.DataTree, model: pm.Model, design: Design) -> dict[str, float]:
    """The curvature of each of the user's priors of dependence, where the posterior lies."""
    names = [name for name in dependence_of(design) if name in (design.given.priors or {})]
    heights = log_priors(result, model) if names else {}
    return {n: max(-2 * np.polyfit(draws_of(result, n), heights[n], 2)[0], 0.0) for n in names}


def _bounds(model: pm.Model, design: Design, name: str) -> tuple[float, float]:
    W, is_free = design.noise.matrices.get(name), name in design.parameters
    low, high = (-np.inf, np.inf) if W is None else W.rho_bounds
    own = support(model[name]) if is_free and model[name] in model.free_RVs else (low, high)
    return max(low, own[0]), min(high, own[1])


def _ratios_without_draws(
    result: xr.DataTree, design: Design, spread: Spread, even: np.ndarray
) -> dict[str, np.ndarray]:
    """Of the variances of effects and predictors that were too many to keep their draws."""
    fixed, response = design.fixed_effects, design.response
    names = ["eta", *(() if fixed is None else fixed.variables)]
    lacking = [name for name in names if name not in result["posterior"].variables]
    marginals = {name: own for name in names if (own := marginal_of(result, name, "posterior"))}
    if not marginals.keys() & lacking:
        return {}
    lags = {"rho": design.rows.lag(response.filled)}
    if design.dynamic is not None:
        lags |= dict(zip(design.dynamic.names, design.dynamic.columns.T, strict=True))
    others = [lags.get(name, 0 * response.filled) for name in dependence_of(design)]
    slopes = {"eta": np.column_stack([design.linear.projector[:, design.is_free], *others])}
    if fixed is not None:
        weights = design.row_weights * response.known
        if not design.family.is_linear:  # a count's information is about its size
            weights = weights * (np.nan_to_num(response.y) + 0.5)
        sds = [marginals[name].sd for name in fixed.variables]
        is_free, root = np.concatenate(sds) > 0, np.sqrt(weights)[:, None]
        effects = np.zeros((len(is_free), len(spread.names)))
        columns = sparse.csr_array(fixed.projector[:, is_free] * root)
        effects[is_free] = Nuisance(columns).coefficients(root * slopes["eta"])
        slopes["eta"] = slopes["eta"] - fixed.projector @ effects
        ends = np.cumsum([len(sd) for sd in sds])[:-1]
        slopes |= dict(zip(fixed.variables, np.split(effects, ends), strict=True))
    roots = np.linalg.qr(even - even.mean(axis=0), mode="r") / np.sqrt(len(even)), spread.own_root
    found = {}
    for name in marginals.keys() & lacking:
        after, before = (((slopes[name] @ root.T) ** 2).sum(axis=1) for root in roots)
        variance = marginals[name].sd ** 2 + 1e-300
        found[name] = ((variance - before).clip(0) + after) / variance
    return found
