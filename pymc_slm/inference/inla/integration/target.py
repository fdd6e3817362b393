"""The posterior density of the hyperparameters, on an unbounded scale t."""

import numpy as np
from scipy.special import expit

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.solver import Progress, Solver, State, silent
from pymc_slm.inference.lgm import LatentModel, Point, Stencil

Axes = int | slice


class Space:
    """theta is a scaled logistic of t between two bounds, an exponential past one, else t."""

    def __init__(self, model: LatentModel) -> None:
        self.lower = np.concatenate([np.zeros(0), *(hyper.lower for hyper in model.hypers)])
        self.upper = np.concatenate([np.zeros(0), *(hyper.upper for hyper in model.hypers)])
        self.labels = [label for hyper in model.hypers for label in hyper.labels]
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounded, self.half, self.real = below & above, below ^ above, ~(below | above)
        # Variances grow as this power of 1 / (distance to a bound).
        self.growth = self.bounded * [model.poles.get(axis, 0) for axis in range(len(below))]
        self.poles = self.growth == 2
        self.scales = self.half & ~np.isin(np.arange(len(below)), list(model.ranges))
        self._origin = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        self._extent = np.where(self.bounded, self.upper - self.lower, np.where(above, -1.0, 1.0))
        reaches = [limit.POLE_REACH, limit.BOUND_REACH, limit.SCALE_REACH]
        self.reach = np.select([self.poles, self.bounded, self.half], reaches, np.inf)

    def __len__(self) -> int:
        return len(self.lower)

    def natural(self, t: np.ndarray, axis: Axes = slice(None)) -> np.ndarray:
        half = self.half[axis]
        unit = np.where(self.bounded[axis], expit(t), np.where(half, np.exp(t * half), t))
        return self._origin[axis] + self._extent[axis] * unit

    def unbounded(self, theta: np.ndarray, axis: Axes = slice(None)) -> np.ndarray:
        unit = (theta - self._origin[axis]) / self._extent[axis]
        log = np.log(unit)
        return np.where(
            self.bounded[axis], log - np.log1p(-unit), np.where(self.half[axis], log, unit)
        )

    def log_jacobian(self, t: np.ndarray, axis: Axes = slice(None)) -> np.ndarray:
        logistic = -np.abs(t) - 2 * np.log1p(np.exp(-np.abs(t)))
        slope = np.where(self.bounded[axis], logistic, t * self.half[axis])
        return slope + np.log(np.abs(self._extent[axis]))


class Target:
    """log p(y, t), with every evaluation kept for reuse and as a warm start for its neighbours.

    Axes in `fixed` are conditioned on: their prior is left out, and search leaves them alone.
    """

    def __init__(
        self,
        model: LatentModel,
        solver: Solver,
        fixed: dict[int, float],
        progress: Progress = silent,
    ) -> None:
        self.model, self.solver, self.space, self.fixed = model, solver, Space(model), fixed
        size = len(self.space)
        self.free = np.array([axis not in fixed for axis in range(size)], dtype=bool)
        self.rough = False
        # Conditional sds, as far as they are known.
        self.scale = np.ones(size)
        self._progress, self.stage = progress, "Finding the modes"
        # The evaluations that are thought to remain, and the nodes to be described after them.
        self._left = self._nodes = 0
        self.t = np.zeros((0, size))
        self.log_density, self.log_evidence = np.zeros(0), np.zeros(0)
        # The gradients of those two in t: NaN unless they were asked for.
        self.gradient, self.evidence_gradient = np.zeros((0, size)), np.zeros((0, size))
        self.converged, self.coarse = np.zeros((2, 0), dtype=bool)
        # False where a rough determinant or some slack was allowed.
        self.precise = np.zeros(0, dtype=bool)
        self.states: list[State] = []
        self._seen: dict[tuple[bool, bool, float], dict[bytes, int]] = {}

    def __call__(self, t: np.ndarray) -> np.ndarray:
        index = self.evaluate(t)
        return self.log_density[index]

    def expect(self, evaluations: int, nodes: int) -> None:
        """Revise the estimate of the work to come."""
        self._left, self._nodes = evaluations, nodes

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """One term for each axis."""
        point = Point(self.space.natural(t))
        return self.model.log_hyperprior(point) + self.space.log_jacobian(t)

    def evaluate(self, t: np.ndarray, gradient: bool = False, slack: float = 0.0) -> np.ndarray:
        """The positions of these points in the record, after solving those that are new."""
        slack = 0.0 if self.solver.exact or slack < limit.LEAST_SLACK else slack
        seen = self._seen.setdefault((self.rough, gradient, slack), {})
        fresh: list[int] = []
        known, index = len(self.t), []
        for row, point in enumerate(t):
            position = seen.setdefault(point.tobytes(), known + len(fresh))
            index.append(position)
            if position == known + len(fresh):
                fresh.append(row)
        # Later points get warm starts from earlier ones, and a long batch reports its progress.
        step = max(limit.THREADED_BATCH, int(limit.BATCH_SECONDS / self.solver.cost))
        for start in range(0, len(fresh), step):
            self._solve(t[fresh[start : start + step]], gradient, slack)
            done = len(self.t) - known - start
            self._left = max(self._left - done, 1)
            self._progress(self.stage, done, self._left + self._nodes)
        return np.array(index, dtype=int)

    def _solve(self, t: np.ndarray, gradient: bool, slack: float) -> None:
        space, prior = self.space, self.log_prior(t)[:, self.free].sum(axis=1)
        inside = np.flatnonzero(np.isfinite(prior) & (np.abs(t) <= space.reach).all(axis=1))
        evidence, converged = np.full(len(t), -np.inf), np.ones(len(t), dtype=bool)
        coarse = np.zeros(len(t), dtype=bool)
        of_evidence, of_prior = np.full((2, *t.shape), np.nan)
        states: list[State] = [None] * len(t)
        if inside.size:
            own, unit = t[inside], limit.DIFFERENCE * np.where(space.real, self.scale, 1.0)
            point = Point(space.natural(own), self.rough)
            steps = space.natural(own + unit) - point.theta
            starts = [None] * len(own) if self.solver.exact else list(map(self.warm_start, own))
            found = self.solver.evidence(point, starts, steps if gradient else None, slack)
            evidence[inside], converged[inside] = found.log_evidence, found.converged
            coarse[inside] = found.coarse | ~found.converged
            for row, state in zip(inside, found.states, strict=True):
                states[row] = state
            if found.slopes is not None:
                # A step that rounds to nothing lies so near a bound that the evidence is level.
                per_step = np.where(steps == 0, 0, np.exp(space.log_jacobian(own)) / np.abs(steps))
                of_evidence[inside] = found.slopes * per_step
                in_t = Stencil(Point(own), np.tile(unit, (len(own), 1)))
                priors = self.log_prior(in_t.moved.theta)[:, self.free].sum(axis=1)
                of_prior[inside] = in_t.slopes(priors) / unit
        density = evidence + prior
        self.t = np.vstack([self.t, t])
        self.log_evidence = np.append(self.log_evidence, evidence)
        self.log_density = np.append(self.log_density, np.where(density < np.inf, density, -np.inf))
        self.evidence_gradient = np.vstack([self.evidence_gradient, of_evidence])
        self.gradient = np.vstack([self.gradient, np.where(self.free, of_evidence + of_prior, 0)])
        self.converged = np.append(self.converged, converged)
        self.coarse = np.append(self.coarse, coarse)
        self.precise = np.append(self.precise, np.full(len(t), not (self.rough or slack)))
        self.states += states

    def keep_first(self, count: int) -> None:
        """Forget the evaluations after so many."""
        self.t, self.states = self.t[:count], self.states[:count]
        self.log_density, self.log_evidence = self.log_density[:count], self.log_evidence[:count]
        self.gradient = self.gradient[:count]
        self.evidence_gradient = self.evidence_gradient[:count]
        self.converged, self.coarse = self.converged[:count], self.coarse[:count]
        self.precise = self.precise[:count]
        for how, seen in self._seen.items():
            self._seen[how] = {point: place for point, place in seen.items() if place < count}

    def warm_start(self, t: np.ndarray) -> State:
        """The average of the nearest states whose error is least, to second order."""
        usable = np.flatnonzero(np.isfinite(self.log_density))
        if not usable.size:
            return None
        offsets = (self.t[usable] - t) / np.where(self.space.real, self.scale, 1.0)
        distances = np.einsum("ij,ij->i", offsets, offsets)
        near = np.argsort(distances)[: 2 * len(t) + 1]
        if distances[near[0]] == 0:
            return self.states[usable[near[0]]]
        errors = offsets[near] @ offsets[near].T + np.diag(distances[near] ** 2)
        shares = np.linalg.lstsq(errors, np.ones(len(near)))[0]
        states = np.array([self.states[index] for index in usable[near]])
        return np.tensordot(shares / shares.sum(), states, 1)
