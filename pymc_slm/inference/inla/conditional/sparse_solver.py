"""The conditional solver for any latent Gaussian model, under any strategy."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from typing import Self

import numpy as np

from pymc_slm.common.memory import require_memory
from pymc_slm.inference.inla.conditional.curved import remainder_of
from pymc_slm.inference.inla.conditional.draws import (
    are_few,
    balanced_noise,
    batches,
    corrected,
    fill_draws,
    gaussian_noise,
)
from pymc_slm.inference.inla.conditional.gradient import Gradient
from pymc_slm.inference.inla.conditional.hamiltonian import Effort
from pymc_slm.inference.inla.conditional.kept import MOST_BYTES, Kept
from pymc_slm.inference.inla.conditional.laplace import full_marginal, laplace, mean_shift
from pymc_slm.inference.inla.conditional.linearisation import pair_count, propagate_any
from pymc_slm.inference.inla.conditional.pools import Share
from pymc_slm.inference.inla.conditional.propagation import settled
from pymc_slm.inference.inla.conditional.queries import Query, SolvedQuery, query
from pymc_slm.inference.inla.conditional.rows import ObservedRows
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms, cavities, cavity_skews
from pymc_slm.inference.inla.conditional.system import Problem, System
from pymc_slm.inference.inla.solver import Description, Evidence, Moments, Progress, Request, State
from pymc_slm.inference.lgm import LatentModel, Point, Stencil, concatenate

# Beyond this a shifted log-normal stops resembling the marginals that it stands for.
MOST_SKEW = 2.0


class SparseSolver:
    """Exact for Gaussian data; otherwise by Laplace's method or by expectation propagation."""

    batched = False

    def __init__(
        self, model: LatentModel, request: Request, strategy: str, progress: Progress, threads: int
    ) -> None:
        self.request, self.strategy, self.progress = request, strategy, progress
        self.system = system = System(model)
        self.exact = not system.sites
        layout = system.layout
        self.queries: list[Query] = [SolvedQuery(ObservedRows(request.coefficients, layout))]
        self.queries += [query(affine, system) for affine in request.fields]
        # What it takes to carry Gaussian draws to the exact posterior, which an audit sets.
        self.effort = Effort()
        self.joint = ObservedRows(request.joint, layout)
        spans = [layout.span(block) for block in request.drawn]
        self.drawn = np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in spans)])
        system.analyse(pairs for each in self.queries for pairs in each.pairs)
        symbolic = system.symbolic
        once = 3e-4 + symbolic.flops / 1e10 + 1e-8 * symbolic.nnz + 1e-7 * layout.size
        self.cost = once if self.exact else 8 * once + 2e-6 * system.eta.size
        self.cost += (
            1e-7 * pair_count(system) * (system.cell_count + layout.size) * bool(system.cells)
        )
        self.cost += (2 * model.dimension + 1) * model.computing_seconds
        # Small problems spend their time in Python, where threads only get in each other's way.
        is_large = once + 1e-7 * (system.eta.size + 20 * system.cell_count) > 2e-3
        self.threads = min(threads, os.cpu_count() or 1) if is_large else 1
        held = symbolic.bytes + 16 * (system.entries + len(system.pairs.row) + 10 * system.eta.size)
        self.kept = Kept(MOST_BYTES // (held + 16 * layout.size * layout.border))

    def solved(
        self, point: Point, start: State, slack: float = 0.0, polish: bool = False
    ) -> Approximation:
        problem = Problem(self.system, point)
        if self.exact:
            none = np.zeros((2, 0))
            gaussian = problem.gaussian(none)
            return Approximation(gaussian, gaussian.log_evidence, none, none, True, none[0])
        by_ep = partial(propagate_any, slack=slack, polish=polish)
        method = by_ep if self.strategy == "ep" else laplace
        if start is not None:
            try:
                if (warm := method(problem, Terms(problem), start)).converged:
                    return warm
            except np.linalg.LinAlgError:
                pass
        return method(problem, Terms(problem), None)

    def at_node(self, point: Point, state: State) -> Approximation:
        def solve(offered: Approximation | None) -> Approximation:
            ready = offered if offered is None or self.exact else settled(offered)
            return ready or self.solved(point, state)

        return self.kept.node(point.theta, solve)

    def each[T](self, function: Callable[[int], T], count: int) -> Iterator[T]:
        def quietly(index: int) -> T:
            with np.errstate(all="ignore"):
                return function(index)

        if self.threads == 1 or count == 1:
            yield from map(quietly, range(count))
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(quietly, range(count))
        finally:
            pool.shutdown(cancel_futures=True)

    def evidence(
        self, point: Point, starts: Sequence[State], steps: np.ndarray | None, slack: float
    ) -> Evidence:
        self.system.log_constant(point)  # before the threads, which would each compute it
        gradient = None if steps is None else Gradient(self.system, Stencil(point, steps))
        values, slopes = np.full(len(point), np.nan), np.full(point.theta.shape, np.nan)
        converged, clipped = np.zeros((2, len(point)), dtype=bool)
        is_pooled = any(isinstance(sites, Share) for sites in self.system.model.sites)
        polish = is_pooled and gradient is not None and not slack

        def at(row: int) -> State:
            try:
                found = self.solved(point.row(row), starts[row], slack, polish)
            except np.linalg.LinAlgError:
                return None
            values[row], converged[row] = found.log_evidence(), found.converged
            clipped[row] = found.is_clipped
            if gradient is not None:
                slopes[row] = gradient.at(row, found, not self.exact and self.strategy != "ep")
            is_final = found.converged and not (slack or found.is_clipped or self.system.cells)
            if self.exact or (self.strategy == "ep" and is_final):
                self.kept.offer(point.theta[row], found)
            return None if self.exact else found.next_sites

        states = list(self.each(at, len(point)))
        return Evidence(values, states, converged, None if steps is None else slopes, clipped)

    def for_draws(self) -> Self:
        out = copy(self)
        out.queries = [SolvedQuery(ObservedRows(concatenate([]), self.system.layout))]
        return out

    def centre(self, found: Approximation) -> np.ndarray:
        """The mean of the latent vector under the strategy."""
        is_at_mode = not self.exact and self.strategy not in ("gaussian", "ep")
        return found.gaussian.mean + mean_shift(found) if is_at_mode else found.gaussian.mean

    def moments(
        self, found: Approximation, centre: np.ndarray, queries: Sequence[Query]
    ) -> Iterator[np.ndarray]:
        """For each query, its elements' means, sds and skewnesses."""
        third = None if self.exact or self.strategy == "gaussian" else found.third
        for each in queries:
            rows = each.rows.at(found.gaussian.problem.point)
            variance, cumulant = each.cumulants(found.gaussian, rows, third)
            sd = np.sqrt(variance)
            skew = cumulant if third is None else np.nan_to_num(cumulant / (variance * sd))
            yield np.array([rows.value(centre), sd, skew.clip(-MOST_SKEW, MOST_SKEW)])

    def describe(
        self,
        theta: np.ndarray,
        states: Sequence[State],
        node_of_draw: np.ndarray,
        normals: Callable[[int], np.ndarray],
        rng: np.random.Generator,
    ) -> Description:
        count, system, batch = len(theta), self.system, Point(theta)
        sizes = [each.rows.size for each in self.queries]
        remedy = 'Drop large Deterministics, or pass integration="ccd".'
        require_memory(24 * count * sum(sizes), "the marginals at each grid point", remedy)
        skewed = not self.exact and self.strategy != "gaussian"
        moments = [np.zeros((2 + skewed, count, size)) for size in sizes]
        plain = np.zeros((2, count, sizes[0]))
        wants_cavities = self.request.left_out or self.strategy == "ep"
        cavity = np.zeros((3, count, system.eta.size * wants_cavities))
        joint_mean = np.zeros((count, self.joint.size))
        joint_covariance = np.zeros((count, self.joint.size, self.joint.size))
        centre = np.zeros((count, len(self.drawn)))
        noise = np.zeros((len(node_of_draw), len(self.drawn)))
        edges = np.searchsorted(node_of_draw, np.arange(count + 1))
        leading, generators = normals(system.layout.border), rng.spawn(count)

        def at(node: int) -> None:
            found = self.at_node(batch.row(node), states[node])
            gaussian, point = found.gaussian, found.gaussian.problem.point
            mean = self.centre(found)
            for out, values in zip(moments, self.moments(found, mean, self.queries), strict=True):
                out[:, node] = values[: len(out)]
            rows = self.queries[0].rows.at(point)
            plain[:, node] = rows.value(gaussian.mean), moments[0][1, node]
            if skewed and self.strategy == "laplace":
                terms = Terms(gaussian.problem)
                for i, row in enumerate(rows.columns(slice(None)).T):
                    shift, sd, skew = full_marginal(found, terms, row)
                    skew = np.clip(skew, -MOST_SKEW, MOST_SKEW)
                    moments[0][:, node, i] = plain[0, node, i] + shift, sd, skew
            if self.joint.size:
                rows = self.joint.at(point)
                joint_mean[node] = rows.value(mean)
                joint_covariance[node] = rows.times(
                    gaussian.factor.solve(rows.columns(slice(None)))
                )
            if cavity.size:
                cavity[:2, node] = cavities(gaussian, found.sites)
            if cavity.size and self.request.left_out and self.strategy == "ep":
                cavity[2, node] = cavity_skews(found)
            centre[node], own = mean[self.drawn], slice(edges[node], edges[node + 1])
            fill_draws(noise[own], gaussian, self.drawn, leading[own], generators[node])

        for done, _ in enumerate(self.each(at, count), 1):
            self.progress("Computing marginals", 1, count - done)
        return Description(
            Moments(*moments[0]),
            [Moments(*each) for each in moments[1:]],
            joint_mean,
            joint_covariance,
            centre,
            noise,
            Moments(cavity[0], np.sqrt(cavity[1]), cavity[2]) if cavity.size else None,
            Moments(*plain) if skewed and self.strategy != "ep" else None,
            {name: len(calls) for name, calls in system.counts.items()},
        )

    def whole_draws(
        self, point: Point, state: State, out: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Fill `out` with draws of the blocks side by side, at one theta."""
        found, layout = self.at_node(point, state), self.system.layout
        places = np.r_[*map(layout.span, self.system.model.blocks)]
        remainder = remainder_of(found) if self.effort.turns else None
        mean = self.centre(found) if remainder is None else found.gaussian.mean
        for some in batches(layout.size if remainder is None else remainder.width, len(out)):
            x = gaussian_noise(found.gaussian, some.stop - some.start, rng)
            x = x if remainder is None else corrected(remainder, x, self.effort, rng)
            out[some] = x[places].T + mean[places]

    @property
    def corrects_draws(self) -> bool:
        """So many data leave a few coefficients Gaussian, and whole draws would be dear."""
        return bool(self.effort.turns) and not are_few(self.system.layout, self.drawn)

    def correct(
        self,
        values: np.ndarray,
        theta: np.ndarray,
        states: Sequence[State],
        node_of_draw: np.ndarray,
        leading: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Turn `values`, the mean at each draw's own theta, into draws of the exact posterior."""
        edges = np.searchsorted(node_of_draw, np.arange(len(theta) + 1))
        used, generators = np.flatnonzero(np.diff(edges)), rng.spawn(len(theta))
        # Some values could not be carried without the others that offset them.
        seen = {block for sites in self.system.sites for block in sites.eta.blocks}
        is_whole, batch = seen <= set(self.request.drawn), Point(theta)

        def at(number: int) -> None:
            node = used[number]
            found = self.at_node(batch.row(node), states[node])
            own, gaussian = slice(edges[node], edges[node + 1]), found.gaussian
            # A Laplace strategy's Gaussian stands at the mode, and not at the mean.
            to_mode = (gaussian.mean - self.centre(found))[self.drawn]
            remainder = remainder_of(found)
            for some in batches(remainder.width, own.stop - own.start):
                out = values[own][some]
                out += to_mode
                carry = np.zeros((len(gaussian.mean), len(out)))
                carry[self.drawn] = is_whole * (out - gaussian.mean[self.drawn]).T
                noise = balanced_noise(gaussian, leading[own][some], generators[node])
                moved = corrected(remainder.carried(carry), noise, self.effort, generators[node])
                out += moved[self.drawn].T

        for done, _ in enumerate(self.each(at, len(used)), 1):
            self.progress("Correcting the draws", 1, len(used) - done)
