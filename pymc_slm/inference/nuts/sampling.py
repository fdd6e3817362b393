"""Fit by NUTS, with jumps, or chains started apart, where the posterior may have two modes."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_slm.common import warn
from pymc_slm.common.memory import require_memory
from pymc_slm.files.writing import holding_interrupts
from pymc_slm.inference.inla import Posterior
from pymc_slm.inference.nuts.interruption import INTERRUPTED, check_finished, keeping_draws
from pymc_slm.inference.nuts.jumps import jumping_steps
from pymc_slm.inference.nuts.loadings import loadings_of, with_signed_loadings
from pymc_slm.inference.nuts.pilot import hinted_fields, meshed_fields, rival_modes, survey
from pymc_slm.inference.nuts.scales import LEAST_DEPTH, compete_over_a_large_field, competing_scales
from pymc_slm.inference.reader.ambiguities import refuse_ambiguities
from pymc_slm.inference.reader.plain import has_named_axes, plain_model
from pymc_slm.linalg.threads import using_cores
from pymc_slm.model.distributions.filtering import filtered
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.internals import (
    quiet_draws,
    with_safe_transforms,
    with_transforms,
)
from pymc_slm.model.distributions.support import default_limits
from pymc_slm.model.distributions.variable import FieldRV, arguments_of, filter_parameters
from pymc_slm.results import CHAINS

# Chains whose means differ by more than this many sds within chains are in different modes.
APART = 3.0
# Beyond this many unknowns, learning a metric with correlations takes nutpie minutes.
LARGEST_LOW_RANK = 120
# A mode with less of the posterior than this moves no interval much.
LEAST_MISSED = 0.02
_BESIDE_JUMPS = {"tune", "chains", "cores", "target_accept", "var_names", "quiet"}


def sample(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    progressbar: bool,
    arguments: dict[str, Any],
) -> xr.DataTree:
    refuse_ambiguities(model)
    # Jumps need PyMC's own NUTS, so they give way to any choice of a sampler or of its settings.
    given_model, may_jump = model, set(arguments) <= _BESIDE_JUMPS and not model.discrete_value_vars
    arguments = _with_defaults(model, arguments)
    arguments.setdefault("quiet", not progressbar)
    chains = arguments.pop("chains", None) or CHAINS
    _check_names(model, arguments.get("var_names"))
    variables = (*model.free_RVs, *model.deterministics)
    numbers = sum(int(np.prod([size or 1 for size in v.type.shape])) for v in variables)
    steps = chains * (draws + arguments["tune"])
    require_memory(16 * numbers * steps, "the draws", "Lower `draws`, or use INLA.")

    surveyed = cache(lambda: survey(given_model))
    # A step method has already compiled the model as it is.
    if "step" not in arguments and not has_named_axes(model):
        with using_cores(arguments.get("cores")):
            model = with_safe_transforms(model)
            model = with_transforms(model, _better_transforms(model, arguments))
            model = with_signed_loadings(model, surveyed()) if loadings_of(model) else model
    rivals, start = _rivals(model), arguments.pop("initvals", None)
    is_joinable = arguments.get("return_inferencedata", True) and "trace" not in arguments

    def run(chains: int, start: Any, arguments: dict[str, Any]) -> xr.DataTree:
        seed = int(rng.integers(2**31))
        own = {"chains": chains, "initvals": start, "random_seed": seed, "progressbar": progressbar}
        with holding_interrupts(INTERRUPTED), quiet_draws():
            found = pm.sample(draws, model=model, **own, **arguments)
        if isinstance(found, xr.DataTree):
            check_finished(found, chains, draws, "callback" in arguments)
        return found

    def run_with_jumps(starts: list[dict[str, float]]) -> xr.DataTree:
        settings = {"target_accept": arguments["nuts"]["target_accept"]}
        with holding_interrupts(INTERRUPTED), quiet_draws():
            seed = int(rng.integers(2**31))
            steps = jumping_steps(model, starts, settings, seed, arguments.get("cores"))
        others = {k: v for k, v in arguments.items() if k != "nuts"}
        return run(chains, [starts[k % 2] for k in range(chains)], others | {"step": steps})

    if not (rivals and start is None and is_joinable):
        result = run(chains, start, arguments)
        if not isinstance(result, xr.DataTree):
            return result
    elif may_jump and (modes := rival_modes(surveyed(), rivals)):
        result = run_with_jumps(modes)
    else:
        # nutpie takes one start for a whole run, so each start is a run of its own.
        starts = [{name: _along(model[name], name == high) for name in rivals} for high in rivals]
        shares = [len(share) for share in np.array_split(range(chains), len(starts))]
        result = _join_chains(
            [run(*own, arguments) for own in zip(shares, starts, strict=True) if own[0]]
        )
        if may_jump and _modes(result, rivals) is not None:
            result = run_with_jumps(starts)
    with keeping_draws("Checking convergence"):
        if rivals and (apart := _modes(result, rivals)) is not None:
            result["modes"] = apart
            _warn_of_modes(apart, rivals)
        else:
            _warn_of_trouble(result, model)
            _warn_of_missed_modes(result, plain_model(given_model), surveyed)
    return result


def _check_names(model: pm.Model, names: Sequence[str] | None) -> None:
    if unknown := [name for name in names or () if name not in model.named_vars]:
        known = ", ".join(variable.name for variable in model.unobserved_RVs)
        raise ValueError(f"var_names has {unknown[0]!r}, but the model's variables are {known}.")


def _better_transforms(
    model: pm.Model, arguments: dict[str, Any]
) -> dict[TensorVariable, Transform]:
    own = {rv: model.rvs_to_transforms[rv] for rv in model.free_RVs}
    chosen = own | hinted_fields(model) | competing_scales(model)
    if not _may_use_jax(arguments):
        chosen = {rv: filtered(rv, transform) for rv, transform in chosen.items()}
        chosen |= meshed_fields(model)
    return {rv: transform for rv, transform in chosen.items() if transform is not own[rv]}


def _may_use_jax(arguments: dict[str, Any]) -> bool:
    """JAX has no form of the sparse solve."""
    by_jax = arguments.get("nuts_sampler") in ("numpyro", "blackjax")
    return by_jax or "backend" in arguments or "compile_kwargs" in arguments


def _with_defaults(model: pm.Model, given: dict[str, Any]) -> dict[str, Any]:
    """Small steps for latent fields and curved ridges, and a dense metric for few parameters."""
    given = {name: value for name, value in given.items() if value is not None}
    if "nuts_sampler_kwargs" in given and "nuts" not in given:
        given["nuts"] = given.pop("nuts_sampler_kwargs")
    arguments: dict[str, Any] = {"tune": 1000, "compute_convergence_checks": False} | given
    if "step" in given or not any(rv.dtype.startswith("float") for rv in model.free_RVs):
        return arguments
    nuts = dict(arguments.get("nuts") or {})
    has_field = any(isinstance(rv.owner.op, FieldRV) for rv in model.free_RVs)
    # PyMC would move it into `nuts` itself, in place, and refuse a second run for having it twice.
    if "target_accept" not in nuts:
        usual = 0.95 if has_field or _rivals(model) else 0.85
        nuts["target_accept"] = arguments.pop("target_accept", usual)
    by_nutpie = given.get("nuts_sampler", "nutpie") == "nutpie" and not (
        {"callback", "trace", "backend", "compile_kwargs"} & set(given)
        or (given.get("init", "auto"), given.get("return_inferencedata", True)) != ("auto", True)
        or not isinstance(given.get("initvals", {}), dict)
        or not all(rv.dtype.startswith("float") for rv in model.free_RVs)
    )
    if by_nutpie and (not has_field or _level_is_shared(model)) and _is_small(model):
        nuts.setdefault("adaptation", "low_rank")
    limits_depth = {"maxdepth", "max_treedepth"} & {*nuts, *given}
    if by_nutpie and not limits_depth and compete_over_a_large_field(model):
        nuts.setdefault("mindepth", LEAST_DEPTH)
    return arguments | {"nuts": nuts}


def _level_is_shared(model: pm.Model) -> bool:
    """Whether a hand-written field has a free level, which an intercept beside it rivals."""
    fields = [rv for rv in model.free_RVs if isinstance(rv.owner.op, FieldRV)]
    if len(fields) != 1 or fixed_value(arguments_of(fields[0]).mu) is None:
        return False
    return fields[0].owner.op.field.constraints is None and not fields[0].owner.op.hinted


def _is_small(model: pm.Model) -> bool:
    shapes = [rv.type.shape for rv in model.free_RVs]
    if any(None in shape for shape in shapes):
        evaluated = model.eval_rv_shapes()
        shapes = [evaluated[rv.name] for rv in model.free_RVs]
    return sum(np.prod(shape) for shape in shapes) <= LARGEST_LOW_RANK


def _rivals(model: pm.Model) -> list[str]:
    """rho and lam of one field, which can trade places."""
    for _, own in filter_parameters(model):
        names = {v.name: None for v in own.values() if v in model.free_RVs and default_limits(v)}
        if len(names) == 2:
            return list(names)
    return []


def _along(rv: TensorVariable, high: bool) -> float:
    lower, upper = default_limits(rv) or (-1.0, 1.0)
    return float(lower + (upper - lower) * (0.95 if high else 0.4))


def _join_chains(runs: list[xr.DataTree]) -> xr.DataTree:
    result = runs[0].copy()
    for name, group in runs[0].children.items():
        if "chain" in group.dims:
            joined = xr.concat([run[name].to_dataset() for run in runs], "chain")
            result[name] = joined.assign_coords(chain=np.arange(joined.sizes["chain"]))
    return result


def _modes(result: xr.DataTree, names: list[str]) -> xr.Dataset | None:
    """Where the chains have settled, if that is apart."""
    if not all(name in result["posterior"] for name in names):
        return None
    draws = np.stack([np.asarray(result["posterior"][name]) for name in names], axis=-1)
    # A chain that crossed between modes has its mean in neither. Its `chain_mode` is -1.
    sds = draws.std(axis=1)
    widths = np.linalg.norm(sds, axis=1)
    settled = widths <= APART * np.quantile(widths, 0.25)
    means, within = draws[settled].mean(axis=1), np.median(sds[settled], axis=0)
    near = (np.abs(means[:, None] - means) < APART * within).all(axis=-1)
    _, own, counts = np.unique(near.argmax(axis=1), return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return None
    centres = np.array([means[own == mode].mean(axis=0) for mode in range(len(counts))])
    chain_mode = np.full(len(draws), -1)
    chain_mode[settled] = own
    return xr.Dataset(
        {name: ("mode", values) for name, values in zip(names, centres.T, strict=True)}
        | {"mass": ("mode", counts / counts.sum()), "chain_mode": ("chain", chain_mode)}
    )


def _warn_of_modes(modes: xr.Dataset, names: list[str]) -> None:
    centres = modes[names].to_dataframe().to_dict("records")
    places = [", ".join(f"{name} = {x:.2f}" for name, x in centre.items()) for centre in centres]
    warn(
        f"The chains settled in different modes ({'; '.join(places)}), so pooled summaries are "
        "arbitrary. With the default sampler and settings, NUTS tries jumps between them, and "
        'method="inla" weighs them.'
    )


def _warn_of_missed_modes(
    result: xr.DataTree, model: pm.Model, surveyed: Callable[[], Posterior | None]
) -> None:
    """Chains that all land in one of a SAC model's modes, or at one sign, look converged."""
    free = {value for _, own in filter_parameters(model) for value in own.values()}
    names = [rv.name for rv in model.free_RVs if rv in free and rv.name in result["posterior"]]
    names *= len(names) > 1 and "jumped" not in result["sample_stats"]
    names += [rv.name for rv in loadings_of(model) if rv.name in result["posterior"]]
    if not names or (posterior := surveyed()) is None:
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


def _warn_of_trouble(result: xr.DataTree, model: pm.Model) -> None:
    import arviz as az

    problems = []
    stats, posterior = result["sample_stats"], result["posterior"].to_dataset()
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} transitions diverged")
    sample_size = posterior.sizes["chain"] * posterior.sizes["draw"]
    short = [rv.name for rv in model.free_RVs if rv.name in posterior]
    short = [name for name in short if posterior[name].size <= 100 * sample_size]
    if short and posterior.sizes["chain"] > 1 and posterior.sizes["draw"] >= 10:
        r_hat = az.rhat(posterior[short])
        worst = max(short, key=lambda name: float(r_hat[name].max()))
        if (value := float(r_hat[worst].max())) > 1.02:
            problems.append(f"R-hat of {worst} is {value:.2f}")
    if problems:
        warn(
            f"NUTS may not have converged: {' and '.join(problems)}. Raise target_accept, tune "
            "or draws, or tighten the priors."
        )
