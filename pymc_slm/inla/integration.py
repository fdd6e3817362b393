"""Choose and build the integration rule."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_slm.inla.axes import Given
from pymc_slm.inla.composite import Composite
from pymc_slm.inla.lattice import Fineness, Lattice, grow
from pymc_slm.inla.quasi_random import QuasiRandom
from pymc_slm.inla.rule import Rule
from pymc_slm.inla.search import Mode, find_modes
from pymc_slm.inla.solver import Solver
from pymc_slm.inla.target import Space, Target
from pymc_slm.lgm import LatentModel
from pymc_slm.likelihoods.base import LOG_2PI

RULES = ("auto", "grid", "ccd", "qmc", "mode")
MOST_GRID_AXES = 5
# Seconds, in the units of `Solver.cost`, that "auto" spends before it settles for a CCD.
BUDGET = 150


def integrate(
    model: LatentModel, solver: Solver, integration: str | Mapping[str, Any], thorough: bool
) -> tuple[Rule, list[Mode]]:
    """`thorough` widens a grid, to cover the posteriors that leave one observation out."""
    space = Space(model)
    given = {} if isinstance(integration, str) else _given_axes(integration, space)
    fixed = {axis: grid.points[0] for axis, grid in given.items() if len(grid.points) == 1}
    target, size = Target(model, solver, fixed), len(space)
    name = integration if isinstance(integration, str) else "grid"
    if name == "auto":
        name = _choose(size, solver)
    modes = find_modes(target, 1e-5 if name == "mode" and solver.exact else 0.02)

    is_auto = isinstance(integration, str) and integration == "auto"
    rule = _shortcut(target, modes) if is_auto else None
    if rule is None:
        rule = _build(name, target, modes, given, thorough)
    if name in ("mode", "ccd") and len(modes) > 1 and modes[1].log_mass > modes[0].log_mass - 5:
        rule.doubts.append(f'The posterior has several modes, and integration="{name}" sees one')
    if rule.weights @ ~target.converged[rule.index] > 1e-3:
        rule.doubts.append("The approximation to the latent field did not converge")
    if not target.converged[np.isinf(target.log_density)].all() and _fails_nearby(target, rule):
        rule.doubts.append("The latent field could not be approximated at some plausible values")
    return rule, modes


def _shortcut(target: Target, modes: list[Mode]) -> Rule | None:
    """A rule that is far cheaper than a grid, if it proves adequate for this posterior."""
    size, solver = len(target.space), target.solver
    if size > 1 and len(modes) == 1 and solver.cost > 0.02 and not solver.exact:
        # So much data usually make the hyperparameters Gaussian.
        design = Composite(target, modes[0])
        if design.is_near_gaussian:
            return design
    if size == 4 and not solver.batched and _choose(size, solver) == "grid":
        points = QuasiRandom(target, modes, wanted=1200, most=800)
        if points.is_refined:
            return points
    return None


def _build(
    name: str, target: Target, modes: list[Mode], given: dict[int, Given], thorough: bool
) -> Rule:
    size, solver = len(target.space), target.solver
    if name == "mode" or size == 0:
        log_mass = modes[0].log_mass + size * LOG_2PI / 2
        return Rule(target, target.evaluate(modes[0].t[None]), np.array([log_mass]))
    if name == "ccd":
        return Composite(target, modes[0])
    if name == "qmc":
        wanted = 8000 if solver.batched else 2000 if solver.exact else 1200
        return QuasiRandom(target, modes, wanted, 4 * wanted)
    if size > MOST_GRID_AXES:
        raise ValueError(
            f"A grid takes at most {MOST_GRID_AXES} hyperparameters, and this model has "
            f'{size}. Use integration="auto", "qmc" or "ccd".'
        )
    fineness = _fineness(size, solver)
    lattice = grow(target, modes, fineness._replace(drop=fineness.drop + 4 * thorough), given)
    _check_edges(lattice, modes, given)
    return lattice


def _choose(size: int, solver: Solver) -> str:
    if size <= 2 or (size <= 4 and (400, 6000)[size - 3] * solver.cost < BUDGET):
        return "grid"
    return "qmc" if size > 3 and 1500 * solver.cost < BUDGET else "ccd"


def _fineness(size: int, solver: Solver) -> Fineness:
    nodes = int(min(BUDGET / 4 / solver.cost, 30_000))
    if solver.batched:
        return Fineness(1.1, 0.5 if size <= 2 else 1.0, 10, 1e-4, nodes)
    if solver.cost > 0.3:
        return Fineness(1.4, 1.4, 5.5, 2e-2, nodes)
    if size > 3 and not solver.exact:
        # Each further axis multiplies the cost, and the strategy's own error is larger than this.
        return Fineness(1.5, 1.5, 5.5, 2e-2, 4500)
    step = (0.8, 1.15, 1.3)[min(size, 3) - 1]
    return (
        Fineness(step, step, 8, 2e-3, nodes)
        if solver.exact
        else Fineness(step + 0.1, step, 7, 1e-2, nodes)
    )


def _fails_nearby(target: Target, rule: Rule) -> bool:
    failed = target.t[np.isinf(target.log_density) & ~target.converged]
    heavy = rule.t[rule.weights > 3e-3 * rule.weights.max()]
    return any((np.abs(heavy - t) < 1.5 * target.scale).all(axis=1).any() for t in failed)


def _check_edges(rule: Lattice, modes: list[Mode], given: dict[int, Given]) -> None:
    for axis, label in enumerate(rule.space.labels):
        if axis not in given:
            if rule.edge_mass[axis] > 1e-2:
                rule.doubts.append(
                    f"The posterior of {label} runs to its limit, and may be improper"
                )
        elif len(points := given[axis].points) > 1:
            heavy = [mode.t[axis] for mode in modes if mode.log_mass > modes[0].log_mass - 5]
            if min(heavy) < points[0] or max(heavy) > points[-1] or rule.edge_mass[axis] > 0.02:
                rule.doubts.append(
                    f"The given grid for {label} leaves out part of the posterior. "
                    "Widen it, or omit it to have it chosen"
                )


def _given_axes(grids: Mapping[str, Any], space: Space) -> dict[int, Given]:
    given = {}
    for label, values in grids.items():
        if label not in space.labels:
            raise ValueError(
                f"integration has a grid for {label!r}, but the hyperparameters are {space.labels}."
            )
        axis, theta = space.labels.index(label), np.unique(np.asarray(values, dtype=float))
        t = np.sort(space.unbounded(theta, axis))
        if not 0 < len(t) <= 4000 or not (np.abs(t) <= space.reach[axis]).all():
            raise ValueError(
                f"The grid for {label!r} must have 1 to 4000 values, strictly inside its prior's "
                f"range ({space.lower[axis]:g}, {space.upper[axis]:g})."
            )
        widths, fine = np.ones(1), np.linspace(0, len(t) - 1, 16 * (len(t) - 1) + 1)
        between = np.interp(fine, np.arange(len(t)), t)
        if len(t) > 1:
            # Cells are measured on whichever scale the grid is more evenly spaced.
            theta, widths = space.natural(t, axis), np.gradient(t)
            natural = np.abs(np.gradient(theta))
            if np.ptp(np.log(natural)) <= np.ptp(np.log(widths)):
                widths = natural / np.exp(space.log_jacobian(t, axis))
                between = space.unbounded(np.interp(fine, np.arange(len(t)), theta), axis)
                between[::16] = t
        given[axis] = Given(t, widths, between)
    return given
