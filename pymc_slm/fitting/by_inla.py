"""Fit by INLA, and lay the posterior out as `pm.sample` would."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.common import warn
from pymc_slm.fitting.describe import constant_data, observed_data
from pymc_slm.inference.inla import Posterior
from pymc_slm.inference.lgm import Point
from pymc_slm.results import CHAINS, build_result


def inla_result(model: pm.Model, posterior: Posterior) -> xr.DataTree:
    rule = posterior.rule
    order = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    draws = {name: by_chain(posterior.draws[name]) for name in order if name in posterior.draws}
    marginals = {name: posterior.marginals[name] for name in order if name in posterior.marginals}
    groups = {"grid": _grid(posterior), "modes": _modes(posterior)}
    if posterior.divergences:
        groups["divergence"] = _divergences(model, posterior)
    attrs = {
        "method": "inla",
        "strategy": posterior.strategy,
        "integration": rule.name,
        "integration_error": rule.error,
        "approximation_error": posterior.error,
        "log_marginal_likelihood": rule.log_marginal_likelihood,
        "doubts": (doubts := [*dict.fromkeys(rule.doubts)]),
    }
    for doubt in doubts:
        warn(f'{doubt}. method="nuts" gives an independent check.')
    _announce_modes(groups["modes"], rule.space.labels)
    return build_result(
        draws,
        dims=model.named_vars_to_dims,
        coords=model.coords,
        marginals=marginals,
        observed=observed_data(model),
        constant=constant_data(model),
        groups=groups,
        attrs=attrs | posterior.description.counts,
    )


def by_chain(values: np.ndarray) -> np.ndarray:
    return values.reshape(CHAINS, len(values) // CHAINS, *values.shape[1:])


def _hyperparameters(posterior: Posterior, theta: np.ndarray, dim: str) -> dict[str, Any]:
    """Each axis of theta, and each scalar Deterministic of them, such as sigma beside tau."""
    target, point = posterior.rule.target, Point(theta)
    columns = dict(zip(target.space.labels, theta.T, strict=True))
    for name, value in target.model.affine.items():
        if not value.blocks and value.shape == ():
            columns[name] = value.value(point)[:, 0]
    return {name: (dim, values) for name, values in columns.items()}


def _grid(posterior: Posterior) -> xr.Dataset:
    rule, target = posterior.rule, posterior.rule.target
    jacobian = rule.space.log_jacobian(rule.t)[:, target.free].sum(axis=1)
    density = target.log_density[rule.index] - jacobian - rule.log_marginal_likelihood
    return xr.Dataset(
        _hyperparameters(posterior, rule.theta, "point")
        | {
            "weight": ("point", rule.weights),
            "log_density": ("point", density),
            "log_evidence": ("point", target.log_evidence[rule.index]),
        }
    )


def _modes(posterior: Posterior) -> xr.Dataset:
    rule, modes = posterior.rule, posterior.modes
    # Each node goes to the mode whose Gaussian approximation is highest there.
    owner = np.argmax([mode.log_density - mode.distance2(rule.t) / 2 for mode in modes], axis=0)
    mass = np.bincount(owner, rule.weights, len(modes))
    kept = [number for number in np.argsort(-mass) if mass[number] > 1e-3]
    theta = rule.space.natural(np.array([modes[number].t for number in kept]))
    return xr.Dataset(_hyperparameters(posterior, theta, "mode") | {"mass": ("mode", mass[kept])})


def _divergences(model: pm.Model, posterior: Posterior) -> xr.Dataset:
    layout = build_result(
        {},
        dims=model.named_vars_to_dims,
        coords=model.coords,
        observed={name: gap for name, gap in posterior.divergences.items() if gap.ndim},
    )
    vectors = layout.children.get("observed_data")
    scalars = {name: gap for name, gap in posterior.divergences.items() if not gap.ndim}
    return (xr.Dataset() if vectors is None else vectors.to_dataset()).assign(scalars)


def _announce_modes(modes: xr.Dataset, names: list[str]) -> None:
    mass = modes.variables["mass"].values
    if (mass > 5e-3).sum() > 1:
        places = [
            f"{share:.0%} near "
            + ", ".join(f"{name} = {modes[name].values[number]:.3g}" for name in names)
            for number, share in enumerate(mass)
        ]
        warn(
            f"The posterior has {len(mass)} modes: {'; '.join(places)}. The result covers them "
            "all, so a mean may lie between them. See slm.plot_joint."
        )
