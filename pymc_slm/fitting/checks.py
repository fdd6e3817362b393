"""Faults in the posterior of the hyperparameters that neither back-end would report by itself."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_slm.common import warn
from pymc_slm.distributions.graphs import Interpreter
from pymc_slm.distributions.support import default_limits
from pymc_slm.distributions.variable import FieldRV
from pymc_slm.fields import Field
from pymc_slm.formula import find_design
from pymc_slm.inla import Options, Posterior, approximate
from pymc_slm.inla.mirrors import missed_mirror
from pymc_slm.joint import Joint
from pymc_slm.reader import UnreadableModel, read_model
from pymc_slm.results import marginal_of

# When the data point beyond a pole, the distance to it is a narrow gamma variable, whose mean is
# 1.4 sds on a connected map. Distances are shares of the bound.
NEAR_BOUND, SDS_FROM_BOUND, AT_BOUND = 0.05, 2.0, 0.002
# A parameter that is truly zero lies about 1.3 sds from a bound there, and is not held back.
SDS_FROM_ZERO = 1.15
# The same for the distance of a dynamic model's largest root from 1.
NEAR_UNIT_ROOT, SDS_FROM_UNIT_ROOT = 0.2, 2.2
# A mode with less of the posterior than this moves no interval much.
LEAST_MISSED = 0.02
_DRAWS_EVALUATED = 200


def pressed_against_bounds(result: xr.DataTree, model: pm.Model) -> list[str]:
    """A doubt for each parameter of a spatial filter that its bound holds back."""
    doubts = {}
    for field, role, value in _filter_parameters(model):
        moments = _mean_and_sd(result, model, value)
        if moments is None or moments[1] == 0:
            continue
        (mean, sd), is_free = moments, value in model.free_RVs
        name = value.name if is_free else f"{role} of {field.name}"
        for bound in (is_free and default_limits(value)) or field.bounds(role):
            if _is_pressed(mean, sd, float(bound)):
                doubts[name] = (
                    f"The posterior of {name} is pressed against its bound of {float(bound):.4g}, "
                    "so the data may call for a value beyond it. If the process is explosive, "
                    "neither the estimate nor the impacts can be trusted: look for a trend that "
                    "the covariates omit. If the bound is only the prior's, widen the prior"
                )
    return [*doubts.values(), *_pressed_against_stability(result, model)]


def _pressed_against_stability(result: xr.DataTree, model: pm.Model) -> list[str]:
    design = find_design(model)
    if design is None or design.dynamic is None:
        return []
    if not set(design.parameters) <= {*result["posterior"].variables, *design.fixed}:
        return []
    gap = 1 - design.dynamic.largest_root(Joint(result, design).values)
    if gap.mean() > min(NEAR_UNIT_ROOT, SDS_FROM_UNIT_ROOT * gap.std()):
        return []
    return [
        f"The posterior presses on the limit of stability: a shock shrinks by a factor of "
        f"{1 - gap.mean():.3f} in each period. The data may have a unit root, and long-run impacts "
        "then cannot be trusted. Add fe() of the periods, or model the response's differences"
    ]


def _is_pressed(mean: float, sd: float, bound: float) -> bool:
    if bound == 0:
        return abs(mean) < min(NEAR_BOUND, SDS_FROM_ZERO * sd)
    return abs(mean / bound - 1) < max(min(NEAR_BOUND, SDS_FROM_BOUND * sd / abs(bound)), AT_BOUND)


def _filter_parameters(model: pm.Model) -> Iterator[tuple[Field, str, TensorVariable]]:
    for variable in ancestors(model.basic_RVs):
        op = variable.owner.op if variable.owner else None
        if isinstance(op, FieldRV) and op.field.has_poles:
            shape = op.arguments(op.dist_params(variable.owner)).shape
            for role, value in zip(op.field.parameters, shape, strict=True):
                if value.ndim == 0:
                    yield op.field, role, value


def _mean_and_sd(
    result: xr.DataTree, model: pm.Model, value: TensorVariable
) -> tuple[float, float] | None:
    """None if the value is fixed, or if the result does not hold what it depends on."""
    reached, posterior = set(ancestors([value], model.basic_RVs)), result["posterior"]
    parents = [rv for rv in model.basic_RVs if rv in reached]
    if not parents or any(rv.name not in posterior for rv in parents):
        return None
    if parents == [value] and (marginal := marginal_of(result, value.name)) is not None:
        return marginal.mean[0], marginal.sd[0]
    columns = [np.concatenate(np.asarray(posterior[rv.name])) for rv in parents]
    function, step = Interpreter(parents, [value]), max(len(columns[0]) // _DRAWS_EVALUATED, 1)
    draws = [function(*row)[0] for row in zip(*(column[::step] for column in columns), strict=True)]
    return float(np.mean(draws)), float(np.std(draws))


def refuse_missed_mirror(posterior: Posterior) -> None:
    if name := missed_mirror(posterior.rule):
        raise UnreadableModel(
            f"INLA cannot read {name!r}: the data do not fix its sign, as when it is squared, so "
            'its posterior has two modes, and method="nuts" may find only one as well. Give it a '
            "prior on positive values, such as pm.HalfNormal."
        )


def warn_of_missed_modes(result: xr.DataTree, model: pm.Model) -> None:
    """Chains that all land in one of a SAC model's modes look converged. INLA sees both."""
    free = {value for _, _, value in _filter_parameters(model) if value in model.free_RVs}
    names = [rv.name for rv in model.free_RVs if rv in free and rv.name in result["posterior"]]
    has_jumps = "sample_stats" in result.children and "jumped" in result["sample_stats"]
    if len(names) < 2 or "modes" in result.children or has_jumps:
        return
    try:
        posterior = approximate(
            read_model(model), Options(draws=4, audited=False), np.random.default_rng(0)
        )
    except (ValueError, MemoryError):  # NUTS is the remedy when INLA fails
        return
    nodes = np.column_stack([posterior.at_nodes(name) for name in names])
    draws = np.column_stack([np.ravel(result["posterior"][name]) for name in names])
    margin = draws.std(axis=0)
    unseen = (nodes < draws.min(axis=0) - margin) | (nodes > draws.max(axis=0) + margin)
    missed = posterior.rule.weights * unseen.any(axis=1)
    if len(posterior.modes) > 1 and missed.sum() > LEAST_MISSED:
        centre = missed @ nodes / missed.sum()
        place = ", ".join(f"{name} = {x:.2f}" for name, x in zip(names, centre, strict=True))
        warn(
            f"The posterior has another mode, near {place}, which no chain visited. It holds "
            f'about {missed.sum():.0%} of the probability. method="inla" covers and weighs both.'
        )
