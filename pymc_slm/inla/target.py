"""The posterior density of the hyperparameters, on an unbounded scale t."""

from typing import Any

import numpy as np
from scipy.special import expit

from pymc_slm.inla.solver import Solver
from pymc_slm.lgm import LatentModel, Point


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
        self._origin = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        self._extent = np.where(self.bounded, self.upper - self.lower, np.where(above, -1.0, 1.0))
        # How far t may go. Nearer to a bound than this, rounding takes over.
        self.reach = np.select([self.poles, self.bounded, self.half], [14.0, 25.0, 150.0], np.inf)

    def __len__(self) -> int:
        return len(self.lower)

    def natural(self, t: np.ndarray, axis: Any = slice(None)) -> np.ndarray:
        half = self.half[axis]
        unit = np.where(self.bounded[axis], expit(t), np.where(half, np.exp(t * half), t))
        return self._origin[axis] + self._extent[axis] * unit

    def unbounded(self, theta: np.ndarray, axis: Any = slice(None)) -> np.ndarray:
        unit = (theta - self._origin[axis]) / self._extent[axis]
        log = np.log(unit)
        return np.where(
            self.bounded[axis], log - np.log1p(-unit), np.where(self.half[axis], log, unit)
        )

    def log_jacobian(self, t: np.ndarray, axis: Any = slice(None)) -> np.ndarray:
        logistic = -np.abs(t) - 2 * np.log1p(np.exp(-np.abs(t)))
        slope = np.where(self.bounded[axis], logistic, t * self.half[axis])
        return slope + np.log(np.abs(self._extent[axis]))


class Target:
    """log p(y, t), with every evaluation kept for reuse and as a warm start for its neighbours.

    Axes in `fixed` are conditioned on: their prior is left out, and search leaves them alone.
    """

    def __init__(self, model: LatentModel, solver: Solver, fixed: dict[int, float]) -> None:
        self.model, self.solver, self.space, self.fixed = model, solver, Space(model), fixed
        self.free = np.array([axis not in fixed for axis in range(len(self.space))], dtype=bool)
        self.rough = False
        # Distances between points are measured in these units.
        self.scale = np.ones(len(self.space))
        self.t = np.zeros((0, len(self.space)))
        self.log_density, self.log_evidence = np.zeros(0), np.zeros(0)
        self.converged = np.zeros(0, dtype=bool)
        self.states: list[Any] = []
        self._seen: dict[tuple[bool, bytes], int] = {}

    def __call__(self, t: np.ndarray) -> np.ndarray:
        index = self.evaluate(t.reshape(int(np.prod(t.shape[:-1])), t.shape[-1]))
        return self.log_density[index].reshape(t.shape[:-1])

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """One term for each axis."""
        point = Point(self.space.natural(t))
        return self.model.log_hyperprior(point) + self.space.log_jacobian(t)

    def evaluate(self, t: np.ndarray) -> np.ndarray:
        """The positions of these points in the record, after solving those that are new."""
        fresh: list[int] = []
        known, index = len(self.t), []
        for row, point in enumerate(t):
            position = self._seen.setdefault((self.rough, point.tobytes()), known + len(fresh))
            index.append(position)
            if position == known + len(fresh):
                fresh.append(row)
        if fresh:
            self._solve(t[fresh])
        return np.array(index, dtype=int)

    def _solve(self, t: np.ndarray) -> None:
        prior = self.log_prior(t)[:, self.free].sum(axis=1)
        inside = np.flatnonzero(np.isfinite(prior) & (np.abs(t) <= self.space.reach).all(axis=1))
        evidence, converged = np.full(len(t), -np.inf), np.ones(len(t), dtype=bool)
        states: list[Any] = [None] * len(t)
        if inside.size:
            starts = [None if self.solver.exact else self._warm_start(t[row]) for row in inside]
            found = self.solver.evidence(self.space.natural(t[inside]), starts, self.rough)
            evidence[inside], converged[inside] = found.log_evidence, found.converged
            for row, state in zip(inside, found.states, strict=True):
                states[row] = state
        density = evidence + prior
        self.t = np.vstack([self.t, t])
        self.log_evidence = np.append(self.log_evidence, evidence)
        self.log_density = np.append(self.log_density, np.where(density < np.inf, density, -np.inf))
        self.converged = np.append(self.converged, converged)
        self.states += states

    def _warm_start(self, t: np.ndarray) -> Any:
        """The nearest point's state, extrapolated if another point lies in line behind it."""
        usable = np.flatnonzero(self.converged & np.isfinite(self.log_density))
        if not usable.size:
            return None
        offsets = (self.t[usable] - t) / self.scale
        distances = np.einsum("ij,ij->i", offsets, offsets)
        near = distances.argmin()
        state = self.states[usable[near]]
        if distances[near] == 0:
            return state
        along = offsets @ offsets[near] / distances[near]
        aside = distances / distances[near] - along**2
        behind = np.flatnonzero((along > 1.4) & (along < 3.5) & (aside < 0.01))
        if not behind.size:
            return state
        far = behind[along[behind].argmin()]
        return state + (state - self.states[usable[far]]) / (along[far] - 1)
