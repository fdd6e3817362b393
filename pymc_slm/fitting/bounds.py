"""Faults in the posterior of the hyperparameters that neither back-end would report by itself."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.by_hand.regression import draws_of_scalar
from pymc_slm.analysis.joint import draws_of
from pymc_slm.inference.inla import Posterior
from pymc_slm.inference.inla.integration.mirrors import missed_mirror
from pymc_slm.inference.reader import UnreadableModel
from pymc_slm.model.distributions.support import default_limits
from pymc_slm.model.distributions.variable import filter_parameters
from pymc_slm.model.joining import Member, members_of
from pymc_slm.results import marginal_of

# When the data point beyond a pole, the distance to it is a narrow gamma variable, whose mean is
# 1.4 sds on a connected map. Distances are shares of the bound.
NEAR_BOUND, SDS_FROM_BOUND, AT_BOUND = 0.05, 2.0, 0.002
# A parameter that is truly zero lies about 1.3 sds from a bound there, and is not held back.
SDS_FROM_ZERO = 1.15
# The same for the distance of a dynamic model's largest root from 1.
NEAR_UNIT_ROOT, SDS_FROM_UNIT_ROOT = 0.2, 2.2


def pressed_against_bounds(result: xr.DataTree, model: pm.Model) -> list[str]:
    """A doubt for each parameter of a spatial filter that its bound holds back."""
    doubts = {}
    found = ((field, *each) for field, own in filter_parameters(model) for each in own.items())
    for field, role, value in found:
        if (draws := draws_of_scalar(result, model, value)) is None or not np.ptp(draws):
            continue
        mean, sd, is_free = draws.mean(), draws.std(), value in model.free_RVs
        if is_free and (marginal := marginal_of(result, value.name)) is not None:
            mean, sd = marginal.mean[0], marginal.sd[0]
        name = value.name if is_free else f"{role} of {field.name}"
        for bound in (is_free and default_limits(value)) or field.bounds(role):
            if _is_pressed(mean, sd, float(bound)):
                doubts[name] = (
                    f"The posterior of {name} is pressed against its bound of {float(bound):.4g}, "
                    "so the data may call for a value beyond it. If the process is explosive, "
                    "neither the estimate nor the impacts can be trusted: look for a trend that "
                    "the covariates omit. If the bound is only the prior's, widen the prior"
                )
    unstable = [_pressed_against_stability(result, member) for member in members_of(model)]
    return [*doubts.values(), *filter(None, unstable)]


def _pressed_against_stability(result: xr.DataTree, member: Member) -> str | None:
    if (design := member.design).dynamic is None:
        return None
    free = {name: member.name(name) for name in design.parameters if name not in design.fixed}
    if not {*free.values()} <= {*result["posterior"].variables}:
        return None
    values = design.fixed | {name: draws_of(result, own) for name, own in free.items()}
    gap = np.atleast_1d(1 - design.dynamic.largest_root(values))
    if gap.mean() > min(NEAR_UNIT_ROOT, SDS_FROM_UNIT_ROOT * gap.std()):
        return None
    return (
        f"The posterior presses on the limit of stability: a shock shrinks by a factor of "
        f"{1 - gap.mean():.3f} in each period. The data may have a unit root, and long-run impacts "
        "then cannot be trusted. Add fe() of the periods, or model the response's differences"
    )


def _is_pressed(mean: float, sd: float, bound: float) -> bool:
    if bound == 0:
        return abs(mean) < min(NEAR_BOUND, SDS_FROM_ZERO * sd)
    return abs(mean / bound - 1) < max(min(NEAR_BOUND, SDS_FROM_BOUND * sd / abs(bound)), AT_BOUND)


def refuse_missed_mirror(posterior: Posterior) -> None:
    if name := missed_mirror(posterior.rule):
        raise UnreadableModel(
            f"INLA cannot read {name!r}: the data do not fix its sign, as when it is squared, so "
            'its posterior has two modes, and method="nuts" may find only one as well. Give it a '
            "prior on positive values, such as pm.HalfNormal."
        )
