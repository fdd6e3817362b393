"""Find every mode of the hyperparameters, by Newton's method from several starts."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pymc_slm.inla.target import Target

MOST_ITERATIONS = 80


class Mode(NamedTuple):
    t: np.ndarray
    log_density: float
    # Minus the Hessian, with a unit entry on each fixed axis.
    precision: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.log_density - np.linalg.slogdet(self.precision)[1] / 2

    def distance2(self, t: np.ndarray) -> np.ndarray:
        return np.einsum("...i,ij,...j->...", t - self.t, self.precision, t - self.t)


def find_modes(target: Target, tolerance: float) -> list[Mode]:
    """The modes that hold any appreciable mass, heaviest first."""
    starts = _starts(target)
    target.rough = target.model.has_costly_determinant and target.solver.batched
    modes: list[Mode] = []
    for group in [starts] if target.solver.batched else starts[:, None]:
        modes = _distinct(modes + _climb(target, group, tolerance, modes))
    if target.rough and modes:
        # The error of a rough determinant grows with the size of the problem.
        margin = 30 + 2e-3 * max(factor.residual.size for factor in target.model.factors)
        close = [mode for mode in modes if mode.log_mass > modes[0].log_mass - margin]
        target.rough = False
        widths = np.array([np.diag(mode.precision) ** -0.5 for mode in close])
        modes = _distinct(_climb(target, np.array([m.t for m in close]), tolerance, [], widths))
    modes = [mode for mode in modes if abs(mode.log_mass) < 1e14]
    if not modes:
        raise ValueError(
            "The posterior density is not finite at any starting value. Usually a coefficient "
            "with a flat prior is not identified (collinear columns, or separation), or a "
            "parameter is outside its valid range. Use proper priors, and check their support. "
            'If they are sound, the approximation did not converge: use method="nuts".'
        )
    target.scale = np.diag(modes[0].precision) ** -0.5
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 15]


def _starts(target: Target) -> np.ndarray:
    space, free = target.space, target.free
    # Scales start where their prior peaks, which default priors place by the data.
    scan = np.arange(-45.0, 46.0)
    peak = np.nan_to_num(target.log_prior(np.outer(scan, space.half)), nan=-np.inf).argmax(axis=0)
    centre = np.where(space.half & (peak > 0) & (peak < len(scan) - 1), scan[peak], 0.0)
    for axis, value in target.fixed.items():
        centre[axis] = value
    starts = [centre]

    def add(axes: np.ndarray, values: object) -> None:
        starts.append(centre.copy())
        starts[-1][axes] = values

    # Two spatial parameters can trade places, and so can two variances.
    poles, scales = np.flatnonzero(space.poles & free), np.flatnonzero(space.half & free)
    if target.solver.batched and 0 < len(poles) <= 3:
        for values in product(
            [-2.0, 0.0, 3.0] if len(poles) < 3 else [-1.0, 3.0], repeat=len(poles)
        ):
            add(poles, values)
    elif len(poles) > 1:
        for axis in poles[:4].tolist():
            add(poles, np.where(poles == axis, 2.5, -0.5))
    if target.solver.cost < 0.1 and 1 < len(scales) <= 3:
        for axis in scales.tolist():
            add(scales, centre[scales] + np.where(scales == axis, 1.0, -3.0))
    # A vague prior on a precision peaks where the field vanishes, which is a mode of its own.
    vague = scales[np.abs(centre[scales]) > 3]
    if vague.size and (target.solver.cost < 0.1 or not target.solver.exact):
        add(vague, 0.0)
        for axis in vague[: 3 * (len(vague) > 1)].tolist():
            add(np.array([axis]), 0.0)
    return np.array(list({start.tobytes(): start for start in starts}.values()))


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        if all(other.distance2(mode.t) > 1.5 for other in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


def _derivatives(
    target: Target, t: np.ndarray, level: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian, in units of the steps h, by central differences."""
    axes, size = np.flatnonzero(target.free), t.shape[1]
    unit, pairs = np.eye(size), list(combinations(axes, 2))
    moves = np.array([*unit[axes], *(unit[a] + unit[b] for a, b in pairs)])
    ahead, behind = target(t[:, None] + np.array([moves, -moves])[:, None] * h[:, None])
    bend = 2 * level[:, None] - ahead - behind
    gradient, curvature = np.zeros(t.shape), np.tile(unit, (len(t), 1, 1))
    gradient[:, axes] = (ahead - behind)[:, : len(axes)] / 2
    curvature[:, axes, axes] = bend[:, : len(axes)]
    for k, (a, b) in enumerate(pairs, len(axes)):
        cross = (bend[:, k] - curvature[:, a, a] - curvature[:, b, b]) / 2
        curvature[:, a, b] = curvature[:, b, a] = cross
    return gradient, curvature


def _climb(
    target: Target,
    t: np.ndarray,
    tolerance: float,
    known: list[Mode],
    widths: np.ndarray | None = None,
) -> list[Mode]:
    """Climb from all starts in step. One that nears a known mode is abandoned."""
    space, level = target.space, target(t)
    if not target.free.any():
        return [Mode(t[0], level[0], np.eye(len(space)))] if np.isfinite(level[0]) else []
    # Differences span this many sds: wider where the evidence comes from an iteration.
    span = 0.1 if target.solver.exact else 0.4
    h = np.full(t.shape, 0.1) if widths is None else span * widths
    modes: list[Mode] = []
    alive = np.isfinite(level)
    for iteration in range(MOST_ITERATIONS):
        for mode in known + modes:
            alive &= mode.distance2(t) > 2
        t, level, h = t[alive], level[alive], h[alive]
        if not len(t):
            break
        gradient, curvature = _derivatives(target, t, level, h)
        broken = ~np.isfinite(curvature).all(axis=(1, 2))
        gradient[broken], curvature[broken] = 0, np.eye(len(space))
        values, vectors = np.linalg.eigh(curvature)
        saddle = values[:, 0] < -0.02 * span**2
        # A direction that is flat or convex still gets a finite step uphill.
        values = np.maximum(np.abs(values), 1e-4 * span**2)
        definite = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        step = np.linalg.solve(definite, gradient[..., None])[..., 0]
        gain = (step * gradient).sum(axis=1) / 2
        # A start on a line of symmetry climbs to the saddle between two modes: push it off.
        stuck = saddle & (gain < 0.1)
        uphill = np.where((vectors[:, :, 0] * gradient).sum(axis=1) < 0, -1, 1)
        step += (stuck * uphill / span)[:, None] * vectors[:, :, 0]

        wanted = np.sqrt(np.maximum(span**2, 1e-8 * np.abs(level)))[:, None]
        bend = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
        better = h * np.clip(wanted / np.sqrt(bend), 0.05, 10)
        better = np.where(target.free, np.where(space.real, better, np.minimum(better, 0.5)), 1.0)
        better[broken] = h[broken] / 4
        scaled = (np.abs(np.log(better / h))[:, target.free] < 1.2).all(axis=1) & ~broken
        done = scaled & (gain < tolerance) & ~stuck
        moved, new_level = _line_search(target, t, level, step * h, gain, ~done & ~broken)
        done |= (scaled & (new_level <= level)) | (iteration == MOST_ITERATIONS - 1)
        for row in np.flatnonzero(done & ~broken):
            modes.append(Mode(t[row], level[row], definite[row] / np.outer(h[row], h[row])))
        t, level, h, alive = moved, new_level, better, ~done
    return modes


def _line_search(
    target: Target,
    t: np.ndarray,
    level: np.ndarray,
    step: np.ndarray,
    gain: np.ndarray,
    active: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Shorten steps that fall, and lengthen those that gain more than a parabola would."""
    cut = np.minimum(1, 1.5 / np.abs(step * ~target.space.real).max(axis=1))
    step, best, best_level = step * cut[:, None], t.copy(), level.copy()
    length, active = np.ones(len(t)), active.copy()
    for attempt in range(7):
        rows = np.flatnonzero(active)
        if not rows.size:
            break
        trial = t[rows] + length[rows, None] * step[rows]
        reached = target(trial)
        rose, climbed = reached > best_level[rows], best_level[rows] > level[rows]
        best[rows[rose]], best_level[rows[rose]] = trial[rose], reached[rose]
        promised = gain[rows] * cut[rows] * (2 - cut[rows])
        further = rose & (length[rows] >= 1) & (reached - level[rows] > 1.15 * promised)
        further |= rose & (attempt == 0) & (cut[rows] < 0.3)
        active[rows] = further | (~rose & ~climbed)
        length[rows] *= np.where(rose, 2.0, 0.3)
    return best, best_level
