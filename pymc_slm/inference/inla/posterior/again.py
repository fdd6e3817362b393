"""Fresh joint draws of every latent value, at hyperparameters that a fit has already found."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from pymc_slm.inference.inla.conditional.draws import balanced_normals
from pymc_slm.inference.inla.conditional.sparse_solver import SparseSolver
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.inference.inla.posterior.records import Options, Posterior
from pymc_slm.inference.inla.posterior.run import Run
from pymc_slm.inference.inla.solver import Request, silent
from pymc_slm.inference.lgm import LatentModel, Point, concatenate


class _Unabridged(Run):
    def storable(self, size: int) -> bool:
        return True


class _AtOnePoint(Rule):
    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.scatter(count, rng)


def draws_at(
    model: LatentModel,
    theta: np.ndarray,
    counts: np.ndarray,
    names: Sequence[str],
    strategy: str,
    rng: np.random.Generator,
) -> Iterator[dict[str, np.ndarray]]:
    """For each row of theta in turn, its count of draws of these variables given it."""
    if not model.limits:  # whose draws are moved by their marginals
        affine = {name: value for name, value in model.affine.items() if name in names}
        derived = {name: value for name, value in model.derived.items() if name in names}
        model = replace(model, affine=affine, derived=derived)
    run = _Unabridged(model, Options(strategy, draws=counts.max()), shapes_predictors=False)
    target = Target(model, run.solver, {})
    with np.errstate(all="ignore"):
        index = target.evaluate(target.space.unbounded(theta))
        run.audit(theta, [target.states[position] for position in index], counts / counts.sum())
    generators = rng.spawn(len(index))

    def at(node: int) -> dict[str, np.ndarray]:
        own, rule = copy(run), _AtOnePoint(target, index[[node]], np.zeros(1))
        own.options = Options(strategy, draws=int(counts[node]), audited=False)
        with np.errstate(all="ignore"):
            return own.described(rule, [], generators[node]).draws

    if isinstance(run.solver, SparseSolver):
        return run.solver.each(at, len(index))
    return map(at, range(len(index)))


def drawn_again(
    posterior: Posterior, count: int, names: Sequence[str], rng: np.random.Generator
) -> dict[str, np.ndarray] | None:
    """By a fit's own solver, at the fewest of its nodes that have their means and variances."""
    rule, solver = posterior.rule, posterior.rule.target.solver
    if not isinstance(solver, SparseSolver) or (model := rule.target.model).limits:
        return None
    nodes = rule.thinned(2 * len(rule.space) + 1)
    chosen, values = nodes.positions[nodes.allotted(count)], np.empty((count, model.size))
    used, starts = np.unique(chosen, return_index=True)
    ends, generators = starts + np.bincount(chosen)[used], rng.spawn(len(used))

    def at(k: int) -> None:
        point, state = Point(rule.theta[used[[k]]]), posterior.states[used[k]]
        solver.whole_draws(point, state, values[starts[k] : ends[k]], generators[k])

    list(solver.each(at, len(used)))
    solver.kept.only([])
    return _named(model, rule.theta[chosen], values, names)


def gaussian_draws(
    model: LatentModel,
    theta: np.ndarray,
    counts: np.ndarray,
    names: Sequence[str],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """So many draws of these variables at each row of theta, for a model with Gaussian data alone.

    Nothing then needs a marginal variance, so each row costs one factorisation.
    """
    nothing, nodes = concatenate([]), np.repeat(np.arange(len(theta)), counts)
    request = Request(nothing, [], nothing, model.blocks, False)
    solver = SparseSolver(model, request, "ep", silent, Options.threads)
    found = solver.describe(
        theta, [None] * len(theta), nodes, lambda k: balanced_normals(theta[nodes], k, rng), rng
    )
    values = found.noise
    for own, centre in zip(np.split(values, counts.cumsum()[:-1]), found.centre, strict=True):
        own += centre
    return _named(model, theta[nodes], values, names)


def _named(
    model: LatentModel, theta: np.ndarray, values: np.ndarray, names: Sequence[str]
) -> dict[str, np.ndarray]:
    variables = {hyper.name: hyper.value for hyper in model.hypers} | model.affine | model.derived
    blocks, point = {block.name: values[:, block.span] for block in model.blocks}, Point(theta)
    return {
        name: (
            blocks[name]
            if name in blocks
            else variables[name].value(point, lambda b: blocks[b.name])
        ).reshape(len(theta), *variables[name].shape)
        for name in set(names) & set(variables)
    }
