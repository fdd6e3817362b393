"""Integration on a grid that grows outwards from the modes, for as long as there is mass.

The trapezoid rule converges exponentially for smooth densities, so about one node for each
conditional sd suffices. The grid follows the axes, so marginals are sums, and a log-determinant
is needed at only a few values of rho.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.axes import (
    LAST_INDEX,
    RADIX,
    Axis,
    GivenAxes,
    Stretched,
    aliasing,
    refitted,
)
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.inla.thresholds import Fineness


class TooManyNodes(ValueError):
    """The grid has outgrown its limit."""


def grow(
    target: Target, modes: list[Mode], fineness: Fineness, given: dict[int, GivenAxes]
) -> "Lattice":
    """A grid over all modes, with its steps halved wherever the density turns out sharper."""
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - fineness.drop]
    axes = [given.get(a) or _axis(target, modes, a, fineness) for a in range(len(target.space))]
    seeds, rounds = np.array([mode.t for mode in modes]), 0
    while True:
        lattice = Lattice(target, axes, seeds, modes, fineness)
        bends = {a: lattice.bends(a) for a in range(len(axes)) if a not in given}
        errors = {a: aliasing(*bend[1:]) for a, bend in bends.items()}
        coarse = [a for a in errors if errors[a] > fineness.aliasing]
        lattice.error = max(errors.values(), default=np.nan)
        if not coarse:
            return lattice
        worst = max(coarse, key=errors.__getitem__)
        rounds += 1
        is_long = np.ptp(lattice.nodes[:, worst]) > limit.LONGEST_AXIS
        if len(lattice.t) > fineness.nodes or is_long or rounds > limit.MOST_REFINEMENTS:
            if errors[worst] > limit.TOO_SHARP:
                lattice.doubts.append(
                    f"The posterior of {target.space.labels[worst]} is too sharp for the grid"
                )
            return lattice
        # Halving a step reuses every node, but with three axes it soon costs more than it saves.
        afresh = len(axes) > 2 and not target.solver.batched and rounds < 3
        for a in coarse if afresh else [worst]:
            axis = cast(Stretched, axes[a])
            halved = replace(axis, step=axis.step / 2)
            axes[a] = refitted(axis, *bends[a], fineness.aliasing) if afresh else halved
        seeds = lattice.t[lattice.weights > 1e-2 * lattice.weights.max()] if afresh else lattice.t


def _axis(target: Target, modes: list[Mode], axis: int, fineness: Fineness) -> Stretched:
    places = np.array([mode.t[axis] for mode in modes])
    widest = np.inf if target.space.real[axis] else 1.0
    given = np.minimum([mode.precision[axis, axis] ** -0.5 for mode in modes], 0.7 * widest)
    alone = min(max(np.linalg.inv(mode.precision)[axis, axis] for mode in modes) ** 0.5, widest)
    # A light mode can do with coarser steps, since its error counts for less.
    lighter = modes[0].log_mass - np.array([mode.log_mass for mode in modes])
    centre, scale = places[0], max(4 * alone, np.ptp(places))
    step = fineness.pole_step if target.space.poles[axis] else fineness.step
    steps = step * given * (1 + lighter / 8) / np.hypot(1, (places - centre) / scale)
    return Stretched(centre, float(steps.min()), scale)


class Lattice(Rule):
    name = "grid"

    def __init__(
        self,
        target: Target,
        axes: list[Axis],
        seeds: np.ndarray,
        modes: list[Mode],
        fineness: Fineness,
    ) -> None:
        self.axes, self.target, self.space = axes, target, target.space
        drop = fineness.drop
        reach = zip(axes, target.space.reach, strict=True)
        self.low, self.high = np.array([axis.limits(far) for axis, far in reach]).T
        self._digits = RADIX ** np.arange(len(axes))
        new = np.clip(np.round(self._per_axis("position", seeds)).astype(int), self.low, self.high)
        moves = np.vstack([np.eye(len(axes), dtype=int), -np.eye(len(axes), dtype=int)])
        nodes, index = np.zeros((0, len(axes)), dtype=int), np.zeros(0, dtype=int)
        log_weights, scores = np.zeros(0), np.zeros(0)

        def unseen(candidates: np.ndarray) -> np.ndarray:
            inside = candidates[((candidates >= self.low) & (candidates <= self.high)).all(axis=1)]
            keys, first = np.unique(self._keys(inside), return_index=True)
            return inside[first[~np.isin(keys, self._keys(nodes))]]

        usual = int((np.sqrt(2 * np.pi * drop) / fineness.step) ** len(axes))
        if target.solver.batched:
            new = np.vstack([new, *(self._ellipsoid(mode, drop) for mode in modes)])
        while len(new := unseen(new)):
            if len(nodes) + len(new) > fineness.most:
                raise TooManyNodes(
                    f"The grid over the hyperparameters needs more than {fineness.most:,} points. "
                    'Use integration="auto", tighter priors or a coarser grid.'
                )
            t = self._per_axis("t", new)
            # Its size is unknown until it stops growing: at least a Gaussian's, or one more layer.
            target.expect(max(len(new), usual - len(nodes)), max(usual, len(nodes) + len(new)))
            found = target.evaluate(t)
            weight = target.log_density[found] + np.log(self._per_axis("width", new)).sum(axis=1)
            nodes, index = np.vstack([nodes, new]), np.append(index, found)
            log_weights = np.append(log_weights, weight)
            scores = np.append(scores, weight + self._tilt(t, modes[0]))
            alive = scores[-len(new) :] > log_weights.max() - drop
            new = (new[alive, None] + moves).reshape(-1, len(axes))

        order = np.argsort(self._keys(nodes))
        self._all = self._keys(nodes)[order], log_weights[order]
        self._outline = nodes[order]
        kept = order[scores[order] > log_weights.max() - drop - 2]
        super().__init__(target, index[kept], log_weights[kept])
        self.nodes = nodes[kept]
        self._neighbours = [self._find_neighbours(axis) for axis in range(len(axes))]
        at_edge = (self.nodes == self.low) | (self.nodes == self.high)
        self.edge_mass = self.weights @ at_edge
        adaptive = np.array([isinstance(axis, Stretched) for axis in axes])
        per_unit = at_edge * adaptive / self._per_axis("width", self.nodes)
        self.edge_density = self.weights * per_unit.sum(axis=1)
        # A thin ridge takes such short steps that the indices can end before the mass does.
        cut = per_unit * (abs(self.nodes) == LAST_INDEX)
        if self.weights @ cut.sum(axis=1) > limit.MOST_CUT:
            raise TooManyNodes(
                "The posterior of the hyperparameters is a ridge too long and thin for a grid. "
                'Use integration="auto", or tighter priors.'
            )

    def _per_axis(self, method: str, values: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [getattr(axis, method)(values[:, a]) for a, axis in enumerate(self.axes)]
        )

    def _keys(self, nodes: np.ndarray) -> np.ndarray:
        return (nodes - self.low) @ self._digits

    def _tilt(self, t: np.ndarray, mode: Mode) -> np.ndarray:
        """The log of how much more a node counts in a variance: sigma**2, or 1 / (1 - rho)**2."""
        # The lower bound is seldom a pole, and then only a weak one.
        towards_pole = (
            np.maximum(t - np.maximum(mode.t, 0), (mode.t - t) / 4) * self.space.growth / 2
        )
        upwards = (t - mode.t) * self.space.half * self.target.solver.exact
        return 2 * np.maximum(np.maximum(towards_pole, upwards), 0).max(axis=1)

    def _ellipsoid(self, mode: Mode, drop: float) -> np.ndarray:
        """The nodes that a Gaussian would need, so that growth has little left to do."""
        radius = np.sqrt(2 * drop * np.diag(np.linalg.inv(mode.precision)))
        box = self._per_axis("position", np.array([mode.t - radius, mode.t + radius]))
        low, high = np.clip(np.round(box).astype(int), self.low, self.high)
        if np.prod(high - low + 1.0) > 1e6:
            return np.zeros((0, len(self.axes)), dtype=int)
        nodes = np.indices(high - low + 1).reshape(len(low), -1).T + low
        return nodes[mode.distance2(self._per_axis("t", nodes)) < 2 * drop]

    def _find_neighbours(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The node before and the node after each one, or the node itself where there is none."""
        keys, own = self._keys(self.nodes), np.arange(len(self.nodes))
        before, after = (_lookup(keys, keys + side * self._digits[axis]) for side in (-1, 1))
        return np.where(before < 0, own, before), np.where(after < 0, own, after)

    def bends(self, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the log weights are concave along an axis: the index, weight and curvature."""
        keys, log_weights = self._all
        before, after = (_lookup(keys, keys + side * self._digits[axis]) for side in (-1, 1))
        bend = 2 * log_weights - log_weights[before] - log_weights[after]
        inside = (before >= 0) & (after >= 0) & (bend > 0)
        weights = np.exp(log_weights[inside] - self.log_marginal_likelihood)
        return self._outline[inside, axis], weights, bend[inside]

    def axis_cdf(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        places, group = np.unique(self._outline[:, axis], return_inverse=True)
        mass = np.bincount(group, np.exp(self._all[1] - self.log_marginal_likelihood))
        places, log_mass = places[mass > 1e-30], np.log(mass[mass > 1e-30])
        if len(places) == 1:
            return self.axes[axis].t(np.repeat(places, 2)), np.array([0.0, 1.0])
        fine = np.linspace(places[0], places[-1], 16 * (places[-1] - places[0]) + 1)
        log_density = np.full(len(fine), -np.inf)
        for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1):
            within = (fine >= places[run[0]]) & (fine <= places[run[-1]])
            log_density[within] = _interpolate(log_mass[run], fine[within] - places[run[0]])
        density = np.exp(log_density)
        cdf = np.append(0, np.cumsum(density[1:] + density[:-1]))
        stride = 2 if len(places) < 25 else 4 if len(places) < 100 else 16
        return self.axes[axis].t(fine[::stride]), cdf[::stride] / cdf[-1]

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        nodes, _ = super().scatter(count, rng)
        jitter = rng.uniform(-0.5, 0.5, (count, len(self.axes)))
        return nodes, self._per_axis("t", self.nodes[nodes] + jitter)

    def _per_step(self, values: np.ndarray, axis: int) -> np.ndarray:
        before, after = self._neighbours[axis]
        steps = np.maximum(self.nodes[after, axis] - self.nodes[before, axis], 1)
        return (values[after] - values[before]) / steps[:, None]

    def interpolate(self, values: np.ndarray, nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
        own = self.straightened(self.t)
        out, offsets = values[nodes], self.straightened(t) - own[nodes]
        slopes = np.zeros((len(self.t), len(self.space), values.shape[1]))
        for axis in range(len(self.space)):
            run = self._per_step(own[:, [axis]], axis)
            slopes[:, axis] = self._per_step(values, axis) / np.where(run == 0, 1, run)
        if values.shape[1] <= limit.MOST_CARRIED:
            return out + np.einsum("sa,sak->sk", offsets, slopes[nodes])
        edges = np.searchsorted(nodes, np.arange(len(self.t) + 1))
        for node in np.flatnonzero(np.diff(edges)):
            some = slice(edges[node], edges[node + 1])
            out[some] += offsets[some] @ slopes[node]
        return out

    def components(self, moments: Moments) -> tuple[np.ndarray, Moments]:
        # Components narrower than half their spacing are widened to it, and moved up the slope of
        # the density by the amount that undoes this diffusion.
        steps = [self._per_step(moments.mean, axis) for axis in range(len(self.axes))]
        spacing = sum(step**2 for step in steps) / 4
        share = np.clip(1 - moments.sd**2 / np.maximum(spacing, 1e-300), 0, 1)
        if not share.any():
            return self.weights, moments
        log_weights = np.log(self.weights + 1e-300)[:, None]
        uphill = sum(
            step * np.clip(self._per_step(log_weights, axis), -8, 8)
            for axis, step in enumerate(steps)
        )
        mean = moments.mean + share * uphill / 8 * (1 + share / 16)
        return self.weights, Moments(mean, np.sqrt(moments.sd**2 + share * spacing), moments.skew)


def _lookup(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[position] == wanted, position, -1)


def _interpolate(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Local cubic interpolation of values at 0, 1, 2, ..."""
    order = min(4, len(values))
    first = np.clip(np.floor(x).astype(int) - 1, 0, len(values) - order)
    out = np.zeros(len(x))
    for j in range(order):
        others = [(x - first - k) / (j - k) for k in range(order) if k != j]
        out += values[first + j] * np.prod(others, axis=0)
    return out
