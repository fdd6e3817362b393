"""How far the approximation given theta is off, by a pilot run of the steps that correct the draws.

A corrected draw ends near the Gaussian draw that was its velocity, whose moments are known. So the
differences of their powers measure the approximation's error with little noise. Seeds are fixed, so
that marginals do not depend on the user's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_slm.inla.draws import batches, chains, gaussian_noise
from pymc_slm.inla.hamiltonian import Effort, Remainder
from pymc_slm.inla.queries import SolvedQuery
from pymc_slm.inla.sites import Approximation
from pymc_slm.inla.solver import Description, Moments, State
from pymc_slm.inla.sparse_solver import MOST_SKEW, SparseSolver
from pymc_slm.lgm import Point

_STEPS = (3, 4, 6, 8, 12, 16, 24, 32, 48)
# Rejected draws are no longer balanced, and blur the measurement.
_ACCEPTANCE = 0.98
# In sds: a bend that would move no quantile by 0.05, and what the turns may leave of a larger one.
_NEGLIGIBLE, _LEFT_IN_DRAWS = 0.02, 0.025
_MOST_KICKS = 96
# Errors above the first are mended. If one above the second remains, the fit warns.
TOLERATED, LARGE_ERROR = 0.04, 0.1
# A gap of this many standard errors is closed. A coefficient that the pilot measures with more than
# this noise is far from Gaussian, as under separation, and is measured at length.
_CLEAR, _NOISY = 3.0, 0.015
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
        width = max(solver.system.layout.size, solver.system.eta.size)
        draws = int(np.clip(self.numbers / width, _FEWEST_DRAWS, self.draws))
        nodes = min(self.nodes, draws // _FEWEST_DRAWS)
        return nodes, draws // nodes


_FEWEST_DRAWS = 8
_TUNING, _PILOT, _MENDING = _Sample(4, 64, 2e5), _Sample(4, 384, 1e6), _Sample(24, 12_000, 6e6)


class Gaps(NamedTuple):
    """For each element: the shift of its mean in sds, its sd's excess, and the skewness to add."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def largest(self) -> float:
        """The worst error that stands out from the noise of so many."""
        noise = self.errors * (np.sqrt(2 * np.log(self.values.size)) + 0.5)
        return float(np.sqrt(np.max((self.values**2 - noise**2) * _AT_INTERVAL**2, initial=0)))

    @property
    def noise(self) -> float:
        """The usual error in measuring a mean or an sd."""
        return float(np.sqrt(np.mean(self.errors[:2] ** 2)))

    def close(self, description: Description) -> None:
        """Close the gaps at every node, for the elements where one is more than noise."""
        is_off = (np.abs(self.values) > _CLEAR * self.errors).any(axis=0)
        gaps, start, mended = self.values * is_off, 0, []
        covariance = description.joint_covariance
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
        self._solver, self._theta, self._states, self._weights = solver, theta, states, weights
        self._rng, self._solved = np.random.default_rng(0), dict[int, Approximation]()
        self.effort, self._movement = self._tuned()

    def _nodes(self, sample: _Sample) -> list[tuple[Approximation, int]]:
        """Equally likely nodes, each with its number of draws."""
        count, each = sample.size(self._solver)
        chosen = np.searchsorted(np.cumsum(self._weights), (np.arange(count) + 0.5) / count)
        nodes, repeats = np.unique(chosen, return_counts=True)
        for node in set(nodes) - set(self._solved):
            self._solved[node] = self._solver.solved(Point(self._theta[[node]]), self._states[node])
        return [(self._solved[node], each * k) for node, k in zip(nodes, repeats, strict=True)]

    def _tuned(self) -> tuple[Effort, float]:
        """Enough steps to be accepted, and enough turns to forget the start."""
        nodes, rng = self._nodes(_TUNING), self._rng
        remainders = [Remainder(found) for found, _ in nodes]
        xs = [gaussian_noise(found.gaussian, count, rng) for found, count in nodes]
        levels = [remainder.level(x) for remainder, x in zip(remainders, xs, strict=True)]
        for steps in _STEPS:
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
        bend = np.hstack(bends)
        movement = float(np.sqrt((bend * bend).sum(axis=1).max() / max(bend.shape[1], 1)))
        if max(movement, 1 - acceptance) < _NEGLIGIBLE:
            return Effort(), movement
        # Against quadrature, this is the share of an error that outlasts a turn.
        kept = min(max(movement / (1 + 2 * movement), 1 - acceptance), 0.9)
        turns = np.ceil(np.log(_LEFT_IN_DRAWS / max(movement, kept)) / np.log(kept))
        return Effort(int(np.clip(turns, 1, _MOST_KICKS // steps)), steps), movement

    def check(self, description: Description, coefficients: np.ndarray, mend: bool) -> float:
        """The error of the marginals, after mending them if that is allowed and needed.

        `coefficients` marks the short elements that many observations inform.
        """
        if not self.effort.turns:
            return self._movement
        gaps = self._measured(_PILOT)
        is_unsure = (gaps.errors[1, : len(coefficients)][coefficients] > _NOISY).any()
        if not (mend and (is_unsure or gaps.largest > TOLERATED)):
            return max(gaps.largest, gaps.noise)
        gaps = self._measured(_MENDING)
        gaps.close(description)
        return 2 * gaps.noise

    def _measured(self, sample: _Sample) -> Gaps:
        solver, total = self._solver, 0
        queries = [*solver.queries, SolvedQuery(solver.joint)]
        size = sum(each.rows.size for each in queries)
        (sums, squares), assumed = np.zeros((2, 3, size)), np.zeros(size)
        for found, count in self._nodes(sample):
            centre, gaussian = solver.centre(found), found.gaussian
            rows = [each.rows.at(gaussian.problem.point) for each in queries]
            sd, skew = np.hstack(list(solver.moments(found, centre, queries)))[1:]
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
        # A sample that happens to miss the tails would understate its own noise.
        errors = np.sqrt(np.maximum(variances, _NOISE_OF_POWERS**2 * variances[0]) / total)
        shift, second, assumed = means[0], 1 + 2 * means[1], assumed / total
        sd = np.sqrt(np.maximum(second - shift**2, 1e-6))
        third = means[2] + assumed + 3 * shift * (1 - second) + 2 * shift**3
        return Gaps(np.array([shift, sd - 1, third / sd**3 - assumed]), errors / [sd**0, sd, sd**3])

    def _pairs(self, found: Approximation, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Corrected draws and their velocities. A chain gives as many as it took turns to start."""
        remainder, (turns, steps), rng = Remainder(found), self.effort, self._rng
        for some in batches(found.gaussian, -(-count // turns)):
            x, level = chains(remainder, some.stop - some.start, self.effort, rng)
            for _ in range(turns):
                velocity = gaussian_noise(found.gaussian, len(level), rng)
                x, level, _ = remainder.turn(x, level, velocity, steps, rng)
                yield x, velocity
