"""How far the approximation given theta is off, by a pilot run of the steps that correct the draws.

A corrected draw ends near the Gaussian draw that was its velocity, whose moments are known. So the
differences of their powers measure the approximation's error with little noise. Seeds are fixed, so
that marginals do not depend on the user's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pymc_slm.inference.inla.conditional.curved import remainder_of
from pymc_slm.inference.inla.conditional.draws import batches, chains, gaussian_noise
from pymc_slm.inference.inla.conditional.hamiltonian import Effort
from pymc_slm.inference.inla.conditional.pairs import missed
from pymc_slm.inference.inla.conditional.queries import SolvedQuery
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.inference.inla.conditional.sparse_solver import MOST_SKEW, SparseSolver
from pymc_slm.inference.inla.integration.target import Space
from pymc_slm.inference.inla.integration.thinning import Nodes, thinned
from pymc_slm.inference.inla.solver import Description, Moments, State
from pymc_slm.inference.lgm import Point

_STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
# Rejected draws are no longer balanced, and blur the measurement.
_ACCEPTANCE = 0.98
# In sds: a bend that would move no quantile by 0.05, and what the turns may leave of a larger one.
_NEGLIGIBLE, _LEFT_IN_DRAWS = 0.02, 0.025
# By whether the likelihood is log-concave. Under heavy tails the start does what more could not.
_MOST_KICKS = {True: 96, False: 24}
# With regions: the most kicks times values that a draw can afford, and an acceptance so low that
# the steps cannot follow the curvature. Beyond either, draws are only placed.
_CURVED_NUMBERS, _TOO_CURVED = 3e5, 0.5
# Against NUTS, so many turns leave nothing of the error of placed draws.
_CURVED_TURNS = 2
# Errors above the first are mended. If one above the second remains, the fit warns.
TOLERATED, LARGE_ERROR = 0.04, 0.1
# How many gaps of a fit may be noise: of those that count as errors, and of those that are closed.
_FALSE_IN_CHECK, _FALSE_IN_MENDING = 0.01, 0.25
# Corrections of sds and of skewnesses up to these need not be averaged over theta.
_SLIGHT = np.array([[0.01], [0.1]])
# A coefficient whose sd needs a larger correction, as under separation, is measured at length.
_FAR_FROM_GAUSSIAN = 0.03
# Draws that move further than this may still be on their way, as under an improper posterior.
_BEYOND_MENDING = 0.75
# Under a likelihood with a floor, draws that bend by more than this get so many turns.
_NEAR_SHOULDER, _TURNS_TO_SHOULDER = 0.25, 12
# A gap in skewness moves the ends of a 95% interval by this many sds.
_AT_INTERVAL = np.array([1.0, 1.0, 0.47])[:, None]
# The noise of the three gaps against that of the first, where a draw is bent by a parabola.
_NOISE_OF_POWERS = np.array([1.0, 2.0, 8.0])[:, None]


class _Sample(NamedTuple):
    nodes: int
    draws: int
    # Large models get fewer draws, so as to stay within this many numbers.
    numbers: float

    def size(self, solver: SparseSolver) -> tuple[int, int]:
        """The nodes, and the draws at each."""
        width = max(solver.system.layout.size, solver.system.eta.size, solver.system.cell_count)
        draws = int(np.clip(self.numbers / width, _FEWEST_DRAWS, self.draws))
        nodes = min(self.nodes, draws // _FEWEST_DRAWS)
        return nodes, draws // nodes


_FEWEST_DRAWS = 8
_TUNING, _PILOT, _MENDING = _Sample(4, 64, 2e5), _Sample(4, 384, 1e6), _Sample(24, 12_000, 6e6)


class Gaps(NamedTuple):
    """For each element: the shift of its mean in sds, its sd's excess, and the skewness to add."""

    values: np.ndarray
    errors: np.ndarray
    draws: int

    def _chance(self, false_alarms: float) -> np.ndarray:
        """The gaps that noise alone would exceed so many times among all the elements."""
        return self.errors * -stdtrit(self.draws - 1, false_alarms / max(self.values.size, 1000))

    @property
    def largest(self) -> float:
        """The worst error that stands out from the noise of so many."""
        noise = self._chance(_FALSE_IN_CHECK)
        return float(np.sqrt(np.max((self.values**2 - noise**2) * _AT_INTERVAL**2, initial=0)))

    @property
    def noise(self) -> float:
        """The usual error in measuring a mean or an sd."""
        return float(np.sqrt(np.mean(self.errors[:2] ** 2)))

    def less(self, known: np.ndarray) -> "Gaps":
        return self._replace(values=self.values - known)

    def clear(self, tolerated: float) -> np.ndarray:
        """The gaps of the elements at which one stands out, and zeros for the others."""
        noise = np.hypot(self._chance(_FALSE_IN_MENDING), tolerated / _AT_INTERVAL)
        # The share rises smoothly, so that like models get like answers.
        return self.values * (1 - np.maximum(np.abs(self.values / noise).max(axis=0), 1) ** -6)


def _close(gaps: np.ndarray, description: Description) -> None:
    """Alike at every node."""
    covariance, start, mended = description.joint_covariance, 0, []
    joint = Moments(description.joint_mean, np.sqrt(np.einsum("gii->gi", covariance)))
    for own in (description.coefficients, *description.fields, joint):
        shift, excess, added = gaps[:, start : (start := start + own.mean.shape[1])]
        skew = None if own.skew is None else np.clip(own.skew + added, -MOST_SKEW, MOST_SKEW)
        mended.append(Moments(own.mean + shift * own.sd, own.sd * (1 + excess), skew))
    description.coefficients, *description.fields, joint = mended
    description.joint_mean = joint.mean
    description.joint_covariance = covariance * np.outer(1 + excess, 1 + excess)


class Audit:
    """Of a solver, on a rule's nodes."""

    def __init__(
        self, solver: SparseSolver, theta: np.ndarray, states: Sequence[State], weights: np.ndarray
    ) -> None:
        self._solver, self._states, self._weights = solver, states, weights
        self._batch = Point(theta)
        self._queries = [*solver.queries, SolvedQuery(solver.joint)]
        self._rng, self._solved = np.random.default_rng(0), dict[int, Approximation]()
        self._shapes: dict[int, np.ndarray] = {}
        self.effort, self._movement = self._tuned()
        # Few draws reach a shoulder, and slowly, so no short pilot would see one.
        parts = Terms(next(iter(self._solved.values())).gaussian.problem).parts
        self.suspects_shoulder = self._movement > _NEAR_SHOULDER and any(
            part.has_floor for part in parts
        )
        if self.suspects_shoulder:
            self.effort = Effort(max(self.effort.turns, _TURNS_TO_SHOULDER), self.effort.steps)

    def _at(self, node: int) -> Approximation:
        if node not in self._solved:
            self._solved[node] = self._solver.at_node(self._batch.row(node), self._states[node])
        return self._solved[node]

    def _sd_and_skew(self, found: Approximation) -> np.ndarray:
        if id(found) not in self._shapes:
            moments = self._solver.moments(found, found.gaussian.mean, self._queries)
            self._shapes[id(found)] = np.hstack(list(moments))[1:]
        return self._shapes[id(found)]

    def _nodes(self, sample: _Sample) -> list[tuple[Approximation, int]]:
        """Equally likely nodes, each with its number of draws."""
        count, each = sample.size(self._solver)
        chosen = Nodes(np.arange(len(self._weights)), self._weights).allotted(count)
        nodes, repeats = np.unique(chosen, return_counts=True)
        return [(self._at(node), each * k) for node, k in zip(nodes, repeats, strict=True)]

    def _tuned(self) -> tuple[Effort, float]:
        """Enough steps to be accepted, and enough turns to forget the start."""
        nodes, rng = self._nodes(_TUNING), self._rng
        remainders = [remainder_of(found) for found, _ in nodes]
        most, is_curved = _MOST_KICKS[remainders[0].log_concave], bool(self._solver.system.cells)
        if is_curved and (most := min(most, int(_CURVED_NUMBERS / remainders[0].width))) < 8:
            return Effort(1, 0), remainders[0].placing_error
        xs = [gaussian_noise(found.gaussian, count, rng) for found, count in nodes]
        xs = [remainder.placed(x) for remainder, x in zip(remainders, xs, strict=True)]
        levels = [remainder.level(x) for remainder, x in zip(remainders, xs, strict=True)]
        for steps in (steps for steps in _STEPS if steps <= most):
            chances, bends = [], []
            for k, (found, count) in enumerate(nodes):
                velocity, before = gaussian_noise(found.gaussian, count, rng), levels[k]
                xs[k], levels[k], chance = remainders[k].turn(xs[k], before, velocity, steps, rng)
                chances.append(chance)
                bend = found.gaussian.problem.predictor.times(xs[k] - velocity)
                sd = np.sqrt(found.gaussian.eta_variance)[:, None]
                bends.append(bend[:, levels[k] != before] / sd)
            if (acceptance := np.average(chances, weights=[n for _, n in nodes])) > _ACCEPTANCE:
                break
        if is_curved and acceptance < _TOO_CURVED:
            return Effort(1, 0), remainders[0].placing_error
        bend = np.hstack(bends)
        movement = float(np.sqrt((bend * bend).sum(axis=1).max() / max(bend.shape[1], 1)))
        if max(movement, 1 - acceptance) < _NEGLIGIBLE:
            return Effort(), movement
        # Against quadrature, this is the share of an error that outlasts a turn.
        kept = min(max(movement / (1 + 2 * movement), 1 - acceptance), 0.9)
        turns = np.ceil(np.log(_LEFT_IN_DRAWS / max(movement, kept)) / np.log(kept))
        turns = min(turns, _CURVED_TURNS) if is_curved else turns
        return Effort(int(np.clip(turns, 1, most // steps)), steps), movement

    def check(
        self, description: Description, coefficients: np.ndarray, mend: bool
    ) -> tuple[float, float]:
        """The marginals' error, after mending them if that is allowed and needed; and its noise.

        `coefficients` marks the short elements that many observations inform.
        """
        if not self.effort.turns:
            return self._movement, 0.0
        gaps = self._measured(_PILOT)
        known = np.zeros_like(gaps.values)
        if mend:
            known[1:] = self._missed()
            is_unsure = (known[1, : len(coefficients)][coefficients] > _FAR_FROM_GAUSSIAN).any()
            # Nearly every cell of a region is somewhat off, so small gaps are real there.
            tolerated = 0.0 if self._solver.system.cells else TOLERATED
            if is_unsure or gaps.less(known).largest >= tolerated:
                gaps = self._measured(_MENDING)
                known += gaps.less(known).clear(tolerated)
            _close(known, description)
        largest = float(np.abs(known[:2]).max(initial=0))
        error = largest if largest > _BEYOND_MENDING else gaps.less(known).largest
        return error if self.effort.steps else max(error, self._movement), gaps.noise

    def _missed(self) -> np.ndarray:
        """From one node if it is slight there, and else from enough to cover theta."""

        def at(found: Approximation) -> np.ndarray:
            return missed(found, self._queries, *self._sd_and_skew(found))

        if (np.abs(first := at(self._at(int(self._weights.argmax())))) < _SLIGHT).all():
            return first
        t = Space(self._solver.system.model).unbounded(self._batch.theta)
        nodes, weights = thinned(
            t, min(3 * t.shape[1] + 2, _MENDING.size(self._solver)[0]), self._weights
        )
        parts = self._solver.each(lambda k: at(self._at(nodes[k])), len(nodes))
        return np.tensordot(weights, list(parts), 1)

    def _measured(self, sample: _Sample) -> Gaps:
        solver, queries, total = self._solver, self._queries, 0
        size = sum(each.rows.size for each in queries)
        (sums, squares), assumed = np.zeros((2, 3, size)), np.zeros(size)
        for found, count in self._nodes(sample):
            centre, gaussian = solver.centre(found), found.gaussian
            rows = [each.rows.at(gaussian.problem.point) for each in queries]
            sd, skew = self._sd_and_skew(found)
            scale = np.where(sd > 0, 1 / sd, 0)[:, None]
            for x, velocity in self._pairs(found, count):
                x = x + (gaussian.mean - centre)[:, None]
                z, plain = (np.vstack([r.times(u) for r in rows]) * scale for u in (x, velocity))
                gap, both = z - plain, z + plain
                # The cubes are less three times the first power, which a shift leaves alone.
                cubes = gap * (z * both + plain * plain - 3) - skew[:, None]
                for k, values in enumerate((gap, gap * both / 2, cubes)):
                    sums[k] += values.sum(axis=1)
                    squares[k] += np.einsum("ij,ij->i", values, values)
                total, assumed = total + x.shape[1], assumed + x.shape[1] * skew
        means = sums / total
        variances = np.maximum(squares / total - means**2, 0)
        # A sample that happens to miss the tails would understate its own noise. A skewness of k
        # takes a bend with a variance of k**2 / 18.
        least = np.maximum(variances[0], (assumed / total) ** 2 / 18).clip(np.median(variances[0]))
        errors = np.sqrt(np.maximum(variances, _NOISE_OF_POWERS**2 * least) / total)
        shift, second, assumed = means[0], 1 + 2 * means[1], assumed / total
        sd = np.sqrt(np.maximum(second - shift**2, 1e-6))
        third = means[2] + assumed + 3 * shift * (1 - second) + 2 * shift**3
        return Gaps(
            np.array([shift, sd - 1, third / sd**3 - assumed]), errors / [sd**0, sd, sd**3], total
        )

    def _pairs(self, found: Approximation, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Corrected draws and their velocities. A chain gives as many as it took turns to start."""
        remainder, (turns, steps), rng = remainder_of(found), self.effort, self._rng
        for some in batches(max(remainder.width, len(found.third)), -(-count // turns)):
            if not steps:
                velocity = gaussian_noise(found.gaussian, some.stop - some.start, rng)
                yield remainder.placed(velocity), velocity
                continue
            x, level = chains(remainder, some.stop - some.start, self.effort, rng)
            for _ in range(turns):
                velocity = gaussian_noise(found.gaussian, len(level), rng)
                x, level, _ = remainder.turn(x, level, velocity, steps, rng)
                yield x, velocity
