"""The scalar parameters of a formula model: their defaults, their ranges and their variables."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_slm.formula.design import Design, Effect
from pymc_slm.formula.families import FAMILIES, centre_and_unit, trials_of
from pymc_slm.formula.kinds import KINDS
from pymc_slm.formula.user_priors import Prior, fresh_copy, precision_name
from pymc_slm.priors import support
from pymc_slm.weights import Weights


class Layout(NamedTuple):
    """Which parts a model has."""

    field: bool  # a Gaussian field, which may be independent noise
    likelihood: bool  # a response that is drawn around the linear predictor
    observed: bool  # the field is itself the response, or has the response as its sign


def layout_of(design: Design) -> Layout:
    observed = design.has_own_noise and design.family in ("gaussian", "threshold_probit")
    return Layout(design.latent_noise, not observed, observed)


def roles_of(design: Design) -> dict[str, str]:
    layout = layout_of(design)
    names = KINDS[design.kind].parameters if layout.field else ()
    names += FAMILIES[design.family].parameters if layout.likelihood else ()
    return {name: name for name in names} | {e.name: f"sigma_{e.name}" for e in design.effects}


def fixed_values(design: Design, priors: dict[str, Any]) -> dict[str, float]:
    """The hyperparameters that are numbers, by the user's choice or for want of identification."""
    fixed = {}
    for name in design.hyperparameters.values():
        key = _key_of(name, priors)
        if isinstance(priors.get(key), float):
            _check_range(name, key, priors[key], priors[key], design)
            fixed[name] = priors[key] if key == name else priors[key] ** -0.5
    zero_one = FAMILIES[design.family].response == "binary" and trials_of(design).max() == 1
    if zero_one and design.has_own_noise and design.latent_noise and "sigma" not in fixed:
        fixed["sigma"] = 1.0
        if (key := _key_of("sigma", priors)) in priors:
            warnings.warn(
                f"The prior for {key} is not used: one 0/1 response for each area cannot tell the "
                "field's scale from that of the coefficients, so sigma is fixed at 1.",
                stacklevel=3,
            )
    return fixed


def _key_of(name: str, priors: dict[str, Any]) -> str:
    return precision_name(name) if precision_name(name) in priors else name


def add_hyperparameters(design: Design, priors: dict[str, Any]) -> dict[str, Any]:
    """Each hyperparameter by name, as a number or as a variable of the model in context."""
    values: dict[str, Any] = {}
    for name in design.hyperparameters.values():
        key = _key_of(name, priors)
        if name in design.fixed:
            values[name] = design.fixed[name]
        elif key in priors:
            dist = fresh_copy(Prior(key, priors[key]), ())
            _check_range(name, key, *support(dist), design)
            variable = pm.modelcontext(None).register_rv(dist, key)
            values[name] = variable if key == name else pm.Deterministic(name, variable**-0.5)
        else:
            values[name] = _default(name, design)
    return values


def _matrix_of(name: str, design: Design) -> Weights | None:
    return {"rho": design.W, "lam": design.M}.get(name)


def _check_range(name: str, key: str, lower: float, upper: float, design: Design) -> None:
    is_number = lower == upper
    what = f"{key} is fixed at {lower:g}" if is_number else (
        f"The prior for {key} covers ({lower:g}, {upper:g})"
    )  # fmt: skip
    if (matrix := _matrix_of(name, design)) is not None:
        # A prior may touch a bound, where the density vanishes, but a fixed value may not.
        stretch = 1 + 1e-7 * is_number
        if not matrix.curve.contains(min(lower * stretch, 0), max(upper * stretch, 0)):
            low, high = matrix.rho_bounds
            raise ValueError(
                f"{what}, which reaches past its bounds ({low:.10g}, {high:.10g}) for these "
                "weights: beyond them the spatial filter cannot be inverted. Stay inside them, "
                "for example with pm.Uniform.dist(*W.rho_bounds) or slm.ScaledBeta.dist(...)."
            )
    elif name in ("lam", "phi"):
        if lower < 0 or upper > 1 or (is_number and lower == 1):
            raise ValueError(
                f"{what}, but in kind={design.kind!r} it is a share, with bounds 0 and 1. Stay "
                "inside them, for example with pm.Beta.dist(2, 2). For 1 itself, use kind='icar'."
            )
    elif lower < 0 or upper <= 0:
        raise ValueError(
            f"{what}, but {key} must be positive. Use a prior that does not reach below zero, "
            "such as pm.HalfNormal.dist(1) or pm.Gamma.dist(2, 1)."
        )


def _default(name: str, design: Design) -> Any:
    if (matrix := _matrix_of(name, design)) is not None:
        radius = matrix.curve.radius
        if radius == 0:
            raise ValueError(
                f"No chain of links in the weights returns to its start, so {name} has no bounds "
                "and no default prior. Check the weights, or give it a prior."
            )
        return pm.Uniform(name, -1 / radius, 1 / radius)
    if name in ("lam", "phi"):
        return pm.Uniform(name, 0.0, 1.0)
    if name == "nu":
        return pm.Gamma(name, 2.0, 0.1)
    if name == "alpha":
        return pm.LogNormal(name, np.log(10), 1.0)

    unit = centre_and_unit(design)[1]
    effect = next((e for e in design.effects if name == f"sigma_{e.name}"), None)
    if effect is not None:
        return pm.HalfNormal(name, unit / _typical_sd(effect))
    weighted = name == "sigma_noise" or design.has_own_noise
    if weighted and design.case_weights is not None:
        unit *= np.sqrt(design.case_weights.mean())
    if name == "sigma_noise":
        # Its density falls to nothing at zero, where the field alone would fit every row.
        return pm.Gamma(name, 2.0, 4 / unit)
    is_real = FAMILIES[design.family].response == "real"
    return pm.HalfNormal(name, unit * (2.5 if is_real else 1.0))


def _typical_sd(effect: Effect) -> float:
    """Roughly the sd of an effect's values when its sigma is 1."""
    if effect.scale:
        return 1.0
    width = np.ptp(effect.levels)
    return np.sqrt(width / 6 if effect.kind == "rw1" else width**3 / 420)
