"""The scalar parameters of a formula model: fixed, under the user's prior or under the default."""

from collections.abc import Collection

import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.user_priors import precision_name
from pymc_slm.model.distributions.internals import default_transform
from pymc_slm.model.distributions.support import support
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.priors.parameters import Dispersion, Parameter, Vector


def fixed_values(design: Design, priors: Values) -> dict[str, float]:
    """The parameters that are numbers, by the user's choice or for want of identification."""
    fixed, response = {}, design.observed.response
    for name, parameter in design.parameters.items():
        key = key_of(name, priors)
        if isinstance(priors.get(key), float):
            _check_range(parameter, key, priors[key], priors[key])
            fixed[name] = priors[key] if key == name else priors[key] ** -0.5
    unidentified = design.noise.is_row_noise and not design.family.identifies_scale(response)
    if unidentified and "sigma" not in fixed:
        fixed["sigma"] = 1.0
        if (key := key_of("sigma", priors)) in priors:
            raise ValueError(
                f"The prior for {key} cannot be used: one category for each area cannot tell the "
                "field's scale from that of the coefficients, so sigma is fixed at 1. Remove it."
            )
    for name, prior in zip(design.linear.coefficients, design.linear.priors, strict=True):
        if prior is not None and prior.is_fixed:
            fixed[name] = prior.value
    return fixed


def key_of(name: str, priors: Values) -> str:
    return precision_name(name) if precision_name(name) in priors else name


def add_hyperparameters(
    design: Design, priors: Values, only: Collection[str] | None = None, given: Values | None = None
) -> dict[str, Value]:
    """Each parameter by name, as a number or as a variable of the model in context.

    Those that are `given` have been added already.
    """
    values = dict(given or {})
    parameters = {name: p for name, p in design.parameters.items() if only is None or name in only}
    for name, parameter in parameters.items():
        key = key_of(name, priors)
        if name in values:
            continue
        if name in design.fixed:
            values[name] = design.fixed[name]
        elif key in priors and isinstance(parameter, Vector):
            values[name] = parameter.under(Prior(key, priors[key]))
        elif key in priors:
            variable = under_prior(parameter, key, priors[key], key)
            values[name] = variable if key == name else pm.Deterministic(name, variable**-0.5)
    for term in (design.noise, *design.terms):
        values |= term.joint_prior(values, list(parameters))
    for name, parameter in parameters.items():
        if name not in values and isinstance(parameter, Dispersion):
            rough = design.rough_fit(len(design.observed.rows) / 2)
            values[name] = parameter.default(name, rough, values)
        elif name not in values:
            values[name] = parameter.default(name)
    return {name: values[name] for name in parameters}


def under_prior(parameter: Parameter, key: str, prior: Tensor, name: str) -> Tensor:
    """Add the variable `name` to the model in context, with the user's prior of that `key`."""
    dist = Prior(key, prior).fresh(())
    _check_range(parameter, key, *support(dist))
    transform = default_transform(dist.owner.op, dist)
    return pm.modelcontext(None).register_rv(dist, name, default_transform=transform)


def _check_range(parameter: Parameter, key: str, lower: float, upper: float) -> None:
    if fault := parameter.fault(lower, upper):
        if lower == upper:
            raise ValueError(f"{key} is fixed at {lower:g}, {fault}.")
        raise ValueError(f"The prior for {key} covers ({lower:g}, {upper:g}), {fault}.")
