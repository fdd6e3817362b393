"""From a latent Gaussian model to its marginals, joint draws and marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from pymc_slm.common.memory import require_memory
from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.conditional import closed_form, pools
from pymc_slm.inference.inla.conditional.draws import balanced_normals
from pymc_slm.inference.inla.conditional.queries import is_large_field
from pymc_slm.inference.inla.conditional.sparse_solver import SparseSolver
from pymc_slm.inference.inla.integration.choice import Search, integrate, search
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.integration.thinning import Nodes, thinned
from pymc_slm.inference.inla.posterior import concavity, shapes
from pymc_slm.inference.inla.posterior.absorbed import Absorbed
from pymc_slm.inference.inla.posterior.audit import LARGE_ERROR, Audit
from pymc_slm.inference.inla.posterior.limited import Limited
from pymc_slm.inference.inla.posterior.marginals import (
    divergence,
    function_marginal,
    shifted_lognormal,
)
from pymc_slm.inference.inla.posterior.records import Options, Posterior
from pymc_slm.inference.inla.posterior.shoulders import following
from pymc_slm.inference.inla.posterior.walls import mend_walled
from pymc_slm.inference.inla.solver import Description, Moments, Request, Solver, State
from pymc_slm.inference.lgm import (
    Affine,
    Aggregated,
    Block,
    Followed,
    LatentModel,
    Point,
    concatenate,
)
from pymc_slm.linalg import single_threaded_blas

# A variable with more numbers than this in its draws (200 MB) keeps only its marginals.
MOST_STORED = 25_000_000
# Variables up to this size get the most careful treatment.
SHORT = 100
# A short variable with so many rows for each of its values is a coefficient, and not a field.
_ROWS_FOR_EACH = 4
# These give the ends of a 95% interval to 0.02 sd.
_JUDGING_DRAWS = 16_000
# With more pieces of follow-up than this, a frailty's sd has no long tail.
_MANY_PIECES = 200_000


def approximate(model: LatentModel, options: Options, rng: np.random.Generator) -> Posterior:
    """Integrate the model. Reasons for doubt are left in `rule.doubts`."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        run = Run(model, options)
        found = run.search()
        if (pooled := run.pooled(found)) is not None:
            del run, found  # the two solvers need not be held at once
            run = Run(pooled, options)
            found = run.search()
        rule = integrate(found, options.leave_one_out)
        rule.doubts += model.doubts
        if isinstance(run.solver, SparseSolver):
            run.solver.kept.only(rule.theta)
        states = [rule.target.states[index] for index in rule.index]
        audit = run.audit(rule.theta, states, rule.weights)
        posterior = run.described(rule, found.modes, rng, audit)
        if audit is not None and audit.suspects_shoulder and run.strategy == "ep":
            _follow_draws(posterior, run, audit)
        if audit is not None and audit.effort.turns and run.strategy == "ep":
            mend_walled(model, posterior, partial(_judged, posterior, run, audit), rng)
        if isinstance(run.solver, SparseSolver):
            run.solver.kept.only([])
        if options.audited:  # see `refit`
            posterior.description.fields = []  # now in the tables
        if not any(isinstance(sites, Aggregated) for sites in model.sites):  # see `refit`
            posterior.description.cavities = None
        return posterior


def _judged(posterior: Posterior, run: "Run", audit: Audit, count: int) -> Posterior:
    """With so many corrected draws, whose seed is fixed."""
    judge = Run(run.model, replace(run.options, draws=count, audited=False))
    cast(SparseSolver, judge.solver).effort = audit.effort
    return judge.described(posterior.rule, posterior.modes, np.random.default_rng(0))


def _follow_draws(posterior: Posterior, run: "Run", audit: Audit) -> None:
    """Judge the latent marginals by many draws, whose seed is fixed."""
    largest = max(value.size for value in run.wanted.values())
    if (count := min(MOST_STORED // largest, _JUDGING_DRAWS)) < Options.draws:
        return
    draws = _judged(posterior, run, audit, count).draws
    for name, value in run.wanted.items():
        if value.blocks and name in draws:
            table, shape = posterior.marginals[name]
            posterior.marginals[name] = following(table, draws[name].reshape(count, -1)), shape


class Run:
    def __init__(
        self, model: LatentModel, options: Options, shapes_predictors: bool = True
    ) -> None:
        self.model, self.options = model, options
        self.strategy = _strategy(model, options.strategy)
        self.wanted = {k: v for k, v in model.affine.items() if k not in options.nuisance}
        latent = {name: value for name, value in self.wanted.items() if value.blocks}
        self.short = {name: value for name, value in latent.items() if value.size <= SHORT}
        if self.strategy == "ep":
            self.short = {k: v for k, v in self.short.items() if not is_large_field(v, model)}
        # Deterministics often merely rename a field, and then share its work.
        self.fields: list[Affine] = []
        self.field_of = {n: self._field(v) for n, v in latent.items() if n not in self.short}
        limits = {id(sites) for sites in model.limits}
        self.predictors = [
            (sites, self._field(shapes.shaped_part(sites), shapes.varying_part))
            for sites in model.sites * shapes_predictors
            if sites.eta.blocks and id(sites) not in limits and not sites.is_innovation
            if not isinstance(getattr(sites, "source", sites), Aggregated | Followed)
        ]
        self.drawn = [
            b for b in model.blocks if self.storable(b.size) and b.name not in options.nuisance
        ]
        sizes = [v.size for v in model.affine.values() if self.storable(v.size)]
        require_memory(
            24 * options.draws * (sum(sizes) + model.dimension), "draws", "Lower `draws`."
        )
        request = Request(
            concatenate(list(self.short.values())),
            self.fields,
            concatenate([model.affine[name] for name in options.joint]),
            self.drawn,
            False,
        )
        self.solver = solver_for(model, request, options)

    def _field(self, value: Affine, compared: Callable[[Affine], Affine] = Affine.ravel) -> int:
        for number, other in enumerate(self.fields):
            if compared(other).same_as(value.ravel()):
                return number
        self.fields.append(value.ravel())
        return len(self.fields) - 1

    def storable(self, size: int) -> bool:
        return size <= SHORT or size * self.options.draws <= MOST_STORED

    def search(self) -> Search:
        return search(self.model, self.solver, self.options.integration, self.options.progress)

    def pooled(self, found: Search) -> LatentModel | None:
        """The model with a site for each group of rows that needs one, judged at the mode."""
        if self.solver.exact or self.strategy != "ep" or not isinstance(self.solver, SparseSolver):
            return None
        target, mode = found.target, found.modes[0]
        places = [mode.t]
        # A subject's pieces are many like walls, so a frailty that is slight at the mode needs
        # pooling in the tail of its scale, which may be an sd or a precision.
        if any(isinstance(s, Followed) and s.eta.size < _MANY_PIECES for s in self.model.sites):
            sds = np.sqrt(abs(np.diag(np.linalg.inv(mode.precision))))
            step = target.space.scales * np.minimum(2 * sds, limit.LONGEST_STEP)
            places += [mode.t + step, mode.t - step]
        for t in places:
            there = self.solver.solved(Point(target.space.natural(t[None])), target.warm_start(t))
            if (pooled := pools.pooled(self.model, there)) is not None:
                return pooled
        return None

    def audit(self, theta: np.ndarray, states: list[State], weights: np.ndarray) -> Audit | None:
        """Tune the steps that correct the draws. Hard limits give those no gradient."""
        solver = self.solver
        is_needed = self.options.audited and not (solver.exact or self.model.limits)
        if not (is_needed and isinstance(solver, SparseSolver)):
            return None
        audit = Audit(solver, theta, states, weights)
        if self.strategy != "gaussian":
            solver.effort = audit.effort
        return audit

    def described(
        self, rule: Rule, modes: list[Mode], rng: np.random.Generator, audit: Audit | None = None
    ) -> Posterior:
        model, options = self.model, self.options
        points = self._own_points(rule, rng)
        if points is None:
            nodes, t = rule.sample(options.draws, rng)
        else:
            nodes = points.allotted(options.draws)
            t = rule.target.t[points.positions][nodes]
        description, values = self._solve(rule, points and points.positions, nodes, t, rng)
        order = rng.permutation(options.draws)
        strategy = "exact" if self.solver.exact else self.strategy
        out = Posterior(rule, modes, strategy, description, rule.space.natural(t[order]))
        cavities = shapes.cavities_of(model, description)
        if audit is not None:
            is_ours = self.strategy == "ep"
            error, noise = audit.check(description, self._are_coefficients(), mend=is_ours)
            out.error = max(error, noise)
            if is_ours and error > LARGE_ERROR:
                rule.doubts.append(
                    f"The latent values' marginals may be off by {error:.2g} sd: their posterior "
                    "is far from Gaussian, as under separation with flat priors"
                )
        elif self.solver.exact:
            out.error = 0.0
        moments = self._marginals(out)
        for sites, number in self.predictors:
            rule.doubts += concavity.doubts_of(
                sites, self.fields[number], description.fields[number], rule
            )
            if self.strategy == "ep" and options.audited and not self.solver.exact:
                own = cavities[id(sites)], description.fields[number]
                if shaped := shapes.shaped_by(sites, *own, rule):
                    out.marginals = shapes.reshaped(out.marginals, model.affine, shaped, rule)

        ends = np.cumsum([block.size for block in self.drawn])
        blocks = dict(zip(self.drawn, np.split(values, ends, axis=1), strict=False))
        for sites in model.limits:
            limited = Limited(sites, cavities[id(sites)], rule)
            out.marginals = limited.marginals(out.marginals, model.affine)
            if limited.block in blocks:
                limited.move_draws(blocks[limited.block], nodes, moments[limited.block.name])
                limited.follow_limits(blocks[limited.block], nodes, rule.space.natural(t))
        self._draws(out, {block: columns[order] for block, columns in blocks.items()})
        return out

    def _are_coefficients(self) -> np.ndarray:
        """For the elements of the short variables, whether there are several rows for each."""
        rows = sum(sites.eta.size for sites in self.model.sites)
        sizes = np.array([value.size for value in self.short.values()], dtype=int)
        return np.repeat(_ROWS_FOR_EACH * sizes <= rows, sizes)

    def _own_points(self, rule: Rule, rng: np.random.Generator) -> Nodes | None:
        """Points of theta that are solved for the sake of the draws, or None.

        Usually a draw borrows the noise of a nearby node. In mu + sigma * z, the noise of mu and
        that of z would then no longer cancel.
        """
        is_limited = bool(self.model.limits)
        if (
            not (self.options.exact_draws and self.model.is_scaled)
            or is_limited
            or len(rule.t) == 1
        ):
            return None
        least, most = limit.DRAWN_POINTS
        affordable = max(least, int(limit.DRAWING_SECONDS / self.solver.cost))
        is_free = self.solver.batched and affordable >= limit.CANDIDATE_POINTS
        count = min(affordable, self.options.draws, affordable if is_free else most)
        t = rule.sample(max(count, limit.CANDIDATE_POINTS), rng)[1]
        chosen, weights = thinned(t, count)
        index = rule.target.evaluate(t[chosen], slack=limit.FIRST_SLACK)
        solved = np.isfinite(rule.target.log_density[index])
        return Nodes(index[solved], weights[solved] / weights[solved].sum())

    def _solve(
        self,
        rule: Rule,
        points: np.ndarray | None,
        nodes: np.ndarray,
        t: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Description, np.ndarray]:
        """At the rule's nodes; and the drawn blocks side by side, from those or from `points`."""
        solver, target = self.solver, rule.target
        mover = solver if isinstance(solver, SparseSolver) and solver.corrects_draws else None

        def at(index: np.ndarray) -> tuple[np.ndarray, list[State]]:
            return target.space.natural(target.t[index]), [target.states[k] for k in index]

        def describe(solver: Solver, index: np.ndarray, has_noise: bool) -> Description:
            own = slice(None if has_noise else 0)
            normals = partial(balanced_normals, t[own], rng=rng, spread=not solver.exact)
            return solver.describe(*at(index), nodes[own], normals, rng)

        description = drawn = describe(solver, rule.index, points is None and mover is None)
        if points is None:
            values = rule.interpolate(drawn.centre, nodes, t)
        else:
            drawn = describe(solver.for_draws(), points, mover is None)
            values = drawn.centre[nodes]
        if mover is None:
            values += drawn.noise
            drawn.noise = values[:0]
        else:
            leading = balanced_normals(t, mover.system.layout.border, rng, spread=True)
            mover.correct(
                values, *at(rule.index if points is None else points), nodes, leading, rng
            )
        return description, values

    def _marginals(self, out: Posterior) -> dict[str, Moments]:
        rule, description, moments = out.rule, out.description, {}
        for hyper in self.model.hypers:
            out.marginals[hyper.name] = function_marginal(hyper.value, rule), hyper.shape
        short, start = rule.marginal(description.coefficients), 0
        if isinstance(self.solver, Absorbed) and self.solver.is_brief:
            description.fields = self.solver.overall(rule)
            tables = dict(enumerate(map(shifted_lognormal, description.fields)))
        else:
            tables = {n: rule.marginal(description.fields[n]) for n in set(self.field_of.values())}
        if description.uncorrected is not None:
            gaps = divergence(description.uncorrected, description.coefficients, rule.weights)
        for name, value in self.wanted.items():
            if name in self.short:
                own = slice(start, start := start + value.size)
                table, moments[name] = short.take(own), description.coefficients.columns(own)
                if description.uncorrected is not None:
                    out.divergences[name] = gaps[own].reshape(value.shape)
            elif name in self.field_of:
                table = tables[self.field_of[name]]
                moments[name] = description.fields[self.field_of[name]]
            else:
                table = function_marginal(value, rule)
            out.marginals[name] = table, value.shape
        return moments

    def _draws(self, out: Posterior, blocks: dict[Block, np.ndarray]) -> None:
        point, count = Point(out.theta), len(out.theta)
        for hyper in self.model.hypers:
            out.draws[hyper.name] = hyper.value.value(point).reshape(count, *hyper.shape)
        known = {block.name: values for block, values in blocks.items()}
        shared: dict[int, np.ndarray] = {}
        for name, variable in (self.wanted | self.model.derived).items():
            size = int(np.prod(variable.shape))
            if self.storable(size) and all(block in blocks for block in variable.blocks):
                values = known.get(name, shared.get(self.field_of.get(name, -1)))
                if values is None:
                    values = variable.value(point, blocks.__getitem__)
                if name in self.field_of:
                    shared[self.field_of[name]] = values
                out.draws[name] = values.reshape(count, *variable.shape)
            elif name not in out.marginals:
                out.rule.doubts.append(f"{name!r} is left out: its draws would be too large")


def solver_for(model: LatentModel, request: Request, options: Options) -> Solver:
    if closed_form.applies(model):
        return closed_form.ClosedForm(model, request)
    if not options.leave_one_out and (absorbed := Absorbed.of(model, request)) is not None:
        return absorbed
    strategy = _strategy(model, options.strategy)
    return SparseSolver(model, request, strategy, options.progress, options.threads)


def _strategy(model: LatentModel, asked: str) -> str:
    limited = [f"{sites.name!r} is known only within limits, which" for sites in model.limits]
    limited += [f"{s.name!r} sums cells, and" for s in model.sites if isinstance(s, Aggregated)]
    if limited and asked not in ("auto", "ep"):
        raise ValueError(f'{limited[0]} has no Laplace approximation. Use strategy="ep" or "auto".')
    return "ep" if asked == "auto" else asked
