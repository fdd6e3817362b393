"""Find every mode of the hyperparameters, by a quasi-Newton climb from several starts."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.target import Target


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
    """The modes that hold any appreciable mass, heaviest first.

    A climb ends when its next step promises less than `tolerance` in log density.
    """
    starts = _starts(target)
    size = len(target.space)
    points = limit.fewest_nodes(size, target.solver.cost)
    target.expect(limit.CLIMB_PER_AXIS * (size + 1) * (len(starts) + 1) + points, points)
    target.rough = target.model.has_costly_determinant and target.solver.batched
    modes: list[Mode] = []
    for group in [starts] if target.solver.batched else starts[:, None]:
        modes = _distinct(modes + _Climb(target, group).modes(tolerance, modes))
    if not modes and target.free.any() and target.solver.cost < limit.COSTLY_SECONDS:
        modes = _Climb(target, _elsewhere(target, starts[0])).modes(tolerance, [])
    for start in _without_each_scale(target, modes):
        modes = _distinct(modes + _Climb(target, start[None]).modes(tolerance, modes))
    modes = _with_other_signs(target, modes, tolerance)
    if target.rough and modes:
        rows = max(factor.residual.size for factor in target.model.factors)
        margin = 2 * limit.FAINTEST_MODE + limit.ROUGH_ERROR * rows
        close = [mode for mode in modes if mode.log_mass > modes[0].log_mass - margin]
        target.rough = False
        climb = _Climb(target, np.array([mode.t for mode in close]))
        climb.precision[:] = [mode.precision for mode in close]
        modes = _distinct(climb.modes(tolerance, []))
    modes = [mode for mode in modes if abs(mode.log_mass) < limit.LARGEST_LOG_MASS]
    if not modes:
        raise ValueError(
            "The posterior density is not finite at any starting value. Usually a coefficient "
            "with a flat prior is not identified (collinear columns, or separation), or a "
            "parameter is outside its valid range. Use proper priors, and check their support. "
            'If they are sound, the approximation did not converge: use method="nuts".'
        )
    target.scale = np.diag(modes[0].precision) ** -0.5
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - limit.FAINTEST_MODE]


def _starts(target: Target) -> np.ndarray:
    space, free, solver = target.space, target.free, target.solver
    # Scales start where their prior peaks, which default priors place by the data.
    scan = np.arange(-limit.SCAN, limit.SCAN + 1)
    peak = np.nan_to_num(target.log_prior(np.outer(scan, space.half)), nan=-np.inf).argmax(axis=0)
    centre = np.where(space.half & (peak > 0) & (peak < len(scan) - 1), scan[peak], 0.0)
    # A range starts at the very peak, so that the unit of the coordinates changes no step.
    for width in limit.CLOSER_SCANS if (ranges := space.half & ~space.scales).any() else ():
        near = centre + np.outer(np.linspace(-width, width, 201), ranges)
        best = np.nan_to_num(target.log_prior(near), nan=-np.inf).argmax(axis=0)
        centre = near[best, np.arange(len(centre))]
    starts = [centre]
    for axis, value in target.model.initial.items():
        if abs(given := space.unbounded(np.array(value), axis)) < space.reach[axis]:
            centre[axis] = given
    for axis, value in target.fixed.items():
        centre[axis] = value

    def add(axes: np.ndarray | int, values: object) -> None:
        starts.append(centre.copy())
        starts[-1][axes] = values

    # Two spatial parameters can trade places, and so can two variances.
    poles, scales = np.flatnonzero(space.poles & free), np.flatnonzero(space.scales & free)
    is_cheap = solver.cost < limit.COSTLY_SECONDS
    if solver.batched and is_cheap and 0 < len(poles) <= limit.MOST_RIVALS:
        for values in product(limit.POLE_STARTS, repeat=len(poles)):
            add(poles, values)
    elif len(poles) > 1:
        for axis in poles.tolist():
            add(poles, np.where(poles == axis, *limit.RIVAL_POLE_STARTS))
    if is_cheap and 1 < len(scales) <= limit.MOST_RIVALS:
        for axis in scales.tolist():
            add(scales, centre[scales] + np.where(scales == axis, *limit.RIVAL_SCALE_STARTS))
    # A vague prior on a precision peaks where the field vanishes, which is a mode of its own.
    drop = -np.diff(target.log_prior(np.array([centre, 0 * centre])), axis=0)[0]
    vague = scales[((np.abs(centre) > limit.VAGUE_PEAK) & (drop < limit.FAINTEST_MODE))[scales]]
    if vague.size and (is_cheap or not solver.exact):
        add(vague, 0.0)
        for axis in vague[: limit.MOST_RIVALS].tolist():
            add(axis, 0.0)
    # A prior on the whole line may peak several times, as a mixture does.
    if (lines := np.flatnonzero(space.real & free)).size:
        heights = target.log_prior(np.where(space.real, limit.LINE_SCAN[:, None], centre))
        is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
        for axis in lines[is_peak[:, lines].sum(axis=0) > 1].tolist():
            for peak in limit.LINE_SCAN[1:-1][is_peak[:, axis]][: limit.MOST_RIVALS]:
                add(axis, peak)
    return np.array(list({start.tobytes(): start for start in starts}.values()))


def _elsewhere(target: Target, centre: np.ndarray) -> np.ndarray:
    """The best of scattered points, for when no start will do: an sd may have a Normal prior."""
    z = np.random.default_rng(0).standard_normal((limit.RESCUE_POINTS, len(centre)))
    t = centre + target.free * np.where(target.space.real, np.sinh(3 * z), 2 * z)
    t[::2] = np.where(target.space.real & target.free, np.abs(t[::2]), t[::2])
    return t[[np.argmax(target(t))]]


def _without_each_scale(target: Target, modes: list[Mode]) -> np.ndarray:
    """Another variance may take over from one that seems certain. These climbs show the way."""
    scales = target.space.scales & target.free
    if not modes or scales.sum() <= limit.MOST_RIVALS or target.solver.cost > limit.COSTLY_SECONDS:
        return np.zeros((0, len(scales)))
    is_pinned = np.diag(np.linalg.inv(modes[0].precision)) < limit.PINNED_SD**2
    return modes[0].t - limit.DROPPED_SCALE * np.eye(len(scales))[scales & is_pinned]


def _with_other_signs(target: Target, modes: list[Mode], tolerance: float) -> list[Mode]:
    """Only covariances tell the sign of a loading, and a valley at zero may hide the other one."""
    flips = np.eye(len(target.space), dtype=bool)[target.model.loadings] & target.free
    flips = np.unique([*flips, flips.any(axis=0)], axis=0)
    flips, tried = flips[flips.any(axis=1)], None
    while modes and len(flips) and (tried is None or tried.distance2(modes[0].t) > limit.SAME_MODE):
        tried, space = modes[0], target.space
        with np.errstate(all="ignore"):
            images = np.where(flips, space.unbounded(-space.natural(tried.t)), tried.t)
        for image in images[np.isfinite(images).all(axis=1)]:
            if target(image[None])[0] > tried.log_density - 2 * limit.FAINTEST_MODE:
                modes = _distinct(modes + _Climb(target, image[None]).modes(tolerance, modes))
    return modes


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        if all(other.distance2(mode.t) > limit.SAME_MODE for other in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


class _Climb:
    """BFGS from several starts in step, with the curvature measured wherever one comes to rest."""

    def __init__(self, target: Target, t: np.ndarray) -> None:
        self.target, self.t = target, t.copy()
        index = target.evaluate(t, gradient=True, slack=limit.FIRST_SLACK)
        self.level, self.gradient = target.log_density[index], target.gradient[index]
        self.slack = np.where(target.precise[index] | target.rough, 0, limit.FIRST_SLACK)
        self.precision = _guessed_precision(self.gradient)
        # The gain since the curvature was measured, and the share of its step that each may take.
        self.drift, self.length = np.full(len(t), np.inf), np.ones(len(t))
        # A direction in which the measured density is convex, or zero.
        self.escape = np.zeros(t.shape)

    def modes(self, tolerance: float, known: list[Mode]) -> list[Mode]:
        """Where the climbs end. One that nears a known mode is abandoned."""
        target, found = self.target, list[Mode]()
        rows = np.flatnonzero(np.isfinite(self.level + self.gradient.sum(axis=1)))
        if not target.free.any():
            return [Mode(self.t[0], target(self.t)[0], self.precision[0]) for _ in rows]
        if target.space.real.any():  # nothing else tells their units
            self._measure(rows)
        for _ in range(limit.MOST_CLIMBING_STEPS):
            for mode in known + found:
                rows = rows[mode.distance2(self.t[rows]) > limit.SAME_MODE + len(mode.t)]
            gain = self._newton(rows)[1]
            at_rest = (gain < tolerance) | (self.length[rows] < limit.SHORTEST_STEP)
            if (stale := rows[at_rest & (self.drift[rows] > limit.STALE_CURVATURE)]).size:
                rows = np.union1d(np.setdiff1d(rows, stale), self._settle(self._apart(stale)))
                continue
            is_stuck = self.length[rows] < limit.SHORTEST_STEP
            done = is_stuck | (at_rest & ~self.escape[rows].any(axis=1))
            found += map(self._mode, rows[done])
            if not (rows := rows[~done]).size:
                break
            self._step(rows)
        return found + [self._mode(row) for row in rows.tolist()]

    def _mode(self, row: int) -> Mode:
        return Mode(self.t[row], self.level[row], self.precision[row])

    def _apart(self, rows: np.ndarray) -> np.ndarray:
        """One of each group of climbs that have met."""
        kept: list[int] = []
        for row in rows:
            if not kept or self._mode(row).distance2(self.t[kept]).min() > limit.SAME_MODE:
                kept.append(row)
        return np.array(kept)

    def _settle(self, rows: np.ndarray) -> np.ndarray:
        """Solve again without slack, and measure the curvature. Returns the climbs that survive."""
        if (loose := rows[self.slack[rows] > 0]).size:
            index = self.target.evaluate(self.t[loose], gradient=True)
            self.level[loose], self.slack[loose] = self.target.log_density[index], 0
            self.gradient[loose] = self.target.gradient[index]
        rows = rows[np.isfinite(self.level[rows] + self.gradient[rows].sum(axis=1))]
        self._measure(rows)
        return rows

    def _newton(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step to the top of each parabola, and the gain that it promises."""
        step = np.linalg.solve(self.precision[rows], self.gradient[rows, :, None])[..., 0]
        return step, (step * self.gradient[rows]).sum(axis=1) / 2

    def _step(self, rows: np.ndarray) -> None:
        target, (step, gain) = self.target, self._newton(rows)
        # A start on a line of symmetry climbs to the saddle between two modes: push it off.
        step += self.escape[rows]
        longest = np.abs(step * ~target.space.real).max(axis=1)
        length = self.length[rows]
        share = np.minimum(length, np.minimum(length, 1) * limit.LONGEST_STEP / longest)
        step *= share[:, None]
        slack = limit.SLACK_SHARE * float((gain * share).min())
        index = target.evaluate(self.t[rows] + step, gradient=True, slack=slack)
        level, gradient = target.log_density[index], target.gradient[index]
        is_finite = np.isfinite(level + gradient.sum(axis=1))
        rose = is_finite & (level > self.level[rows] - self.slack[rows])

        change = self.gradient[rows] - gradient
        expected = (self.precision[rows] @ step[..., None])[..., 0]
        bend, assumed = ((step * each).sum(axis=1)[:, None] for each in (change, expected))
        # Powell's damping keeps the precision positive definite where the density is convex.
        least = limit.LEAST_BEND * assumed
        mix = np.where(bend < least, (assumed - least) / (assumed - bend), 1)
        change, bend = mix * change + (1 - mix) * expected, np.maximum(bend, least)
        update = _outer(change / np.sqrt(bend)) - _outer(expected / np.sqrt(assumed))
        # Beyond a cliff the slope says nothing of the curvature here.
        felt = rose | (is_finite & (bend < assumed / limit.SHORTEST_STEP)[:, 0])
        self.precision[rows[felt]] += np.nan_to_num(update[felt])
        # Where slopes span many orders of magnitude, the update can cancel to rounding.
        lost = rows[~_is_definite(self.precision[rows])]
        self.precision[lost] = _guessed_precision(self.gradient[lost])

        # On the way to a bound the slope dies off exponentially, and a parabola stops far short.
        remaining = (step * gradient).sum(axis=1) / (step * self.gradient[rows]).sum(axis=1)
        onward = np.where(
            (remaining > limit.UNDERSHOOT) & (share >= 1) & (gain > 1), limit.STRIDE, 1
        )
        self.length[rows] = np.where(rose, onward, np.minimum(self.length[rows], 1) * limit.RETREAT)
        moved = rows[rose]
        self.drift[moved] += np.where(self.escape[moved].any(axis=1), np.inf, assumed[rose, 0] / 2)
        self.t[moved] += step[rose]
        self.level[moved], self.gradient[moved] = level[rose], gradient[rose]
        self.slack[moved] = np.where(target.precise[index[rose]] | target.rough, 0, slack)
        self.escape[moved] = 0

    def _measure(self, rows: np.ndarray) -> None:
        """The curvature, from the gradients a fraction of a conditional sd to either side."""
        target, size = self.target, self.t.shape[1]
        assumed = np.diagonal(self.precision[rows], axis1=1, axis2=2) ** -0.5
        widest = np.where(target.space.real, np.inf, limit.WIDEST_PROBE)
        h, moves = np.minimum(limit.PROBE * assumed, widest), np.eye(size)[target.free]
        probes = self.t[rows, None] + np.array([moves, -moves])[:, None] * h[:, None]
        index = target.evaluate(probes.reshape(-1, size), gradient=True)
        ahead, behind = target.gradient[index].reshape(probes.shape)
        # In units of the probes. A probe that failed leaves its axis as it was assumed.
        curvature = (h / assumed)[:, None] ** 2 * np.eye(size)
        measured = (behind - ahead) / 2 * h[:, None]
        curvature[:, target.free] = np.where(
            np.isfinite(measured), measured, curvature[:, target.free]
        )
        values, vectors = np.linalg.eigh((curvature + curvature.transpose(0, 2, 1)) / 2)
        is_saddle = values[:, 0] < -(limit.FLATTEST**0.5) * limit.PROBE**2
        uphill = np.where((vectors[:, :, 0] * h * self.gradient[rows]).sum(axis=1) < 0, -1, 1)
        self.escape[rows] = (is_saddle * uphill / limit.PROBE)[:, None] * vectors[:, :, 0] * h
        # A direction that is flat or convex still gets a finite step uphill.
        values = np.maximum(np.abs(values), limit.FLATTEST * limit.PROBE**2)
        self.precision[rows] = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1) / _outer(h)
        sd = np.diagonal(self.precision[rows], axis1=1, axis2=2) ** -0.5
        ratio = np.minimum(limit.PROBE * sd, widest) / h
        is_scaled = (np.maximum(ratio, 1 / ratio) < limit.PROBE_MISFIT).all(axis=1)
        self.drift[rows], self.length[rows] = np.where(is_scaled, 0, np.inf), 1
        target.scale = sd[0] if len(rows) else target.scale


def _guessed_precision(gradient: np.ndarray) -> np.ndarray:
    """Far from its mode a log scale's density is exponential: its curvature is like its slope."""
    return (1 + np.abs(gradient))[:, None] * np.eye(gradient.shape[1])


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    scaled = matrices / _outer(np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)))
    return np.linalg.eigvalsh(np.nan_to_num(scaled, posinf=0, neginf=0))[:, 0] > limit.RIDGE


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None]
