"""Choose and build the integration rule."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.axes import SUBDIVISIONS, GivenAxes
from pymc_slm.inference.inla.integration.composite import Composite
from pymc_slm.inference.inla.integration.lattice import TooManyNodes, grow
from pymc_slm.inference.inla.integration.quasi_random import QuasiRandom
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.integration.search import Mode, find_modes
from pymc_slm.inference.inla.integration.target import Space, Target
from pymc_slm.inference.inla.solver import Progress, Solver, silent
from pymc_slm.inference.lgm import LatentModel, Point
from pymc_slm.numerics.likelihoods.base import LOG_2PI

RULES = ("auto", "grid", "ccd", "qmc", "mode")


class Search(NamedTuple):
    """The modes, and the rule that is asked for with the axes that it is given."""

    target: Target
    modes: list[Mode]
    name: str
    given: dict[int, GivenAxes]


def search(
    model: LatentModel,
    solver: Solver,
    integration: str | Mapping[str, ArrayLike],
    progress: Progress = silent,
) -> Search:
    space = Space(model)
    name, given = (
        (integration, {})
        if isinstance(integration, str)
        else ("grid", _given_axes(integration, space))
    )
    if name == "grid" and len(space) > limit.MOST_GRID_AXES:
        raise ValueError(
            f"A grid takes at most {limit.MOST_GRID_AXES} hyperparameters, and this model has "
            f'{len(space)}. Use integration="auto", "qmc" or "ccd".'
        )
    fixed = {axis: grid.points[0] for axis, grid in given.items() if len(grid.points) == 1}
    target = Target(model, solver, fixed, progress)
    modes = find_modes(
        target, limit.AT_MODE if name == "mode" and solver.exact else limit.NEAR_MODE
    )
    _refuse_noiseless(target, modes[0])
    return Search(target, modes, name, given)


def _refuse_noiseless(target: Target, mode: Mode) -> None:
    """If latent values reproduce a response, its sd runs to zero until only rounding holds it."""
    point = Point(target.space.natural(mode.t[None]))
    least = limit.LEAST_NOISE[target.solver.batched]
    for response in target.model.responses:
        factor = response.factor
        if factor.residual.blocks and factor.log_normaliser.axes:
            precision = sum(w(point)[0] * matrix.diagonal() for w, matrix in factor.structures)
            if np.median(precision) * factor.residual.value(point).var() > least**-2:
                raise ValueError(
                    f"The model reproduces {response.name!r} exactly, which leaves no noise to "
                    "model. Remove the term that is computed from it, or fix the noise's sd."
                )


def integrate(found: Search, thorough: bool) -> Rule:
    """`thorough` widens a rule, to cover the posteriors that leave one observation out."""
    target, modes, name, given = found
    target.stage = "Integrating"
    rule = _build(name, target, modes, given, thorough)

    notable = [mode for mode in modes if mode.log_mass > modes[0].log_mass - limit.NOTABLE_MODE]
    if name in ("mode", "ccd") and len(notable) > 1:
        rule.doubts.append(f'The posterior has several modes, and integration="{name}" sees one')
    _check_edges(rule, notable, given)
    if rule.weights @ ~target.converged[rule.index] > limit.UNCONVERGED_MASS:
        rule.doubts.append("The approximation to the latent field did not converge")
    if _fails_nearby(target, rule):
        rule.doubts.append("The latent field could not be approximated at some plausible values")
    return rule


def _build(
    name: str, target: Target, modes: list[Mode], given: dict[int, GivenAxes], thorough: bool
) -> Rule:
    size, solver = len(target.space), target.solver
    if name == "mode" or size == 0:
        log_mass = modes[0].log_mass + size * LOG_2PI / 2
        rule = Rule(target, target.evaluate(modes[0].t[None]), np.array([log_mass]))
        rule.error = np.nan if size else 0.0
        return rule
    if name == "ccd":
        return Composite(target, modes[0])
    fineness = _fineness(size, solver, thorough)
    if name == "grid":
        return grow(target, modes, fineness, given)
    if name == "auto" and _suits_a_grid(size, solver):
        most = int(np.clip(limit.GRID_PATIENCE / solver.cost, *limit.AUTO_GRID_NODES))
        searched = len(target.t)
        try:
            return grow(target, modes, fineness._replace(most=most), given)
        except TooManyNodes:  # the next rule would measure its distance from each of them
            target.keep_first(searched)
    try:
        return QuasiRandom(target, modes, thorough)
    except np.linalg.LinAlgError:  # its points have collapsed, as in the neck of a funnel
        rule = Composite(target, modes[0])
        rule.doubts.append("The hyperparameters could be integrated only near their mode")
        return rule


def _suits_a_grid(size: int, solver: Solver) -> bool:
    """A grid is exact to more digits, so it is used wherever its points cost next to nothing."""
    return size == 1 or (solver.exact and solver.cost < limit.GRID_SECONDS.get(size, 0))


def _fineness(size: int, solver: Solver, thorough: bool) -> limit.Fineness:
    if solver.batched:
        by_size = limit.BATCHED_GRIDS
    elif solver.cost > limit.COARSE_GRID_SECONDS:
        by_size = limit.COARSE_GRIDS
    else:
        by_size = limit.EXACT_GRIDS if solver.exact else limit.ITERATED_GRIDS
    chosen = by_size[min(size, len(by_size)) - 1]
    return chosen._replace(
        drop=chosen.drop + thorough * limit.LEFT_OUT_DROP,
        nodes=min(chosen.nodes, int(limit.REFINING_PATIENCE / solver.cost)),
    )


def _fails_nearby(target: Target, rule: Rule) -> bool:
    failed = target.t[np.isinf(target.log_density) & ~target.converged]
    heavy = rule.t[rule.weights > limit.HEAVY_NODE * rule.weights.max()]
    return any((np.abs(heavy - t) < limit.NEARBY * target.scale).all(axis=1).any() for t in failed)


def _check_edges(rule: Rule, modes: list[Mode], given: dict[int, GivenAxes]) -> None:
    for axis, label in enumerate(rule.space.labels):
        if axis not in given:
            if rule.edge_mass[axis] > limit.MASS_AT_LIMIT:
                rule.doubts.append(
                    f"The posterior of {label} runs to its limit, and may be improper"
                )
        elif len(points := given[axis].points) > 1:
            has_modes = all(points[0] <= mode.t[axis] <= points[-1] for mode in modes)
            if not has_modes or rule.edge_mass[axis] > limit.MASS_AT_GIVEN_END:
                rule.doubts.append(
                    f"The given grid for {label} leaves out part of the posterior. "
                    "Widen it, or omit it to have it chosen"
                )


def _given_axes(grids: Mapping[str, ArrayLike], space: Space) -> dict[int, GivenAxes]:
    given = {}
    for label, values in grids.items():
        if label not in space.labels:
            raise ValueError(
                f"integration has a grid for {label!r}, but the hyperparameters are {space.labels}."
            )
        axis, theta = space.labels.index(label), np.unique(np.asarray(values, dtype=float))
        t = np.sort(space.unbounded(theta, axis))
        if not 0 < len(t) <= limit.MOST_GIVEN or not (np.abs(t) <= space.reach[axis]).all():
            raise ValueError(
                f"The grid for {label!r} must have 1 to {limit.MOST_GIVEN} values, strictly inside "
                f"its prior's range ({space.lower[axis]:g}, {space.upper[axis]:g})."
            )
        widths, fine = np.ones(1), np.linspace(0, len(t) - 1, SUBDIVISIONS * (len(t) - 1) + 1)
        between = np.interp(fine, np.arange(len(t)), t)
        if len(t) > 1:
            # Cells are measured on whichever scale the grid is more evenly spaced.
            theta, widths = space.natural(t, axis), np.gradient(t)
            natural = np.abs(np.gradient(theta))
            if np.ptp(np.log(natural)) <= np.ptp(np.log(widths)):
                widths = natural / np.exp(space.log_jacobian(t, axis))
                between = space.unbounded(np.interp(fine, np.arange(len(t)), theta), axis)
                between[::SUBDIVISIONS] = t
        given[axis] = GivenAxes(t, widths, between)
    return given
