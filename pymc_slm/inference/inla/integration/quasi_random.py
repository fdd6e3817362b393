"""The rule for many hyperparameters: a surrogate of the density, integrated at Sobol points.

The solver is called where the surrogate puts mass and has no data nearby, in rounds, until a round
stops changing the answer. Some of the same points then serve as nodes for the latent values.
"""

import itertools

import numpy as np
from scipy import special

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.cloud import Cloud, effective_size, quantiles
from pymc_slm.inference.inla.integration.nodes import apart, choose_nodes, ladders, paired
from pymc_slm.inference.inla.integration.rule import Filling, Scattered
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.integration.surrogate import Surrogate
from pymc_slm.inference.inla.integration.target import Target


class QuasiRandom(Scattered):
    """Its error is the largest of the surrogate's, the nodes' and the Sobol points'."""

    name = "qmc"

    def __init__(self, target: Target, modes: list[Mode], thorough: bool) -> None:
        size, cost, first = len(target.space), target.solver.cost, len(target.t)
        wanted = limit.fewest_nodes(size, cost) * (1 + thorough)
        fewest = int(limit.FRESH_SHARE * wanted)  # the points of the search make up the rest
        most = fewest + np.clip(limit.PATIENCE / cost, *limit.EXTRA_POINTS * size)
        batch = max(
            2 * size,
            fewest / limit.FEWEST_ROUNDS,
            min(limit.ROUND_SECONDS / cost, limit.CHEAP_BATCH * size),
        )
        state, spent = _Exploration(target, modes), 0
        self._cloud = cloud = state.cloud
        for rounds in itertools.count(1):
            count = int(np.ceil(max(batch, limit.ROUND_GROWTH * spent)))
            target.expect(max(count, fewest - spent), wanted)
            unsettled = state.advance(count)
            spent = len(target.t) - first
            is_last = spent >= most or rounds >= limit.MOST_ROUNDS
            if is_last or (spent >= fewest and unsettled < limit.SETTLED):
                # The final cloud is larger, and may find mass that calls for another round.
                cloud.draw(limit.FINAL_CLOUD)
                index, weights, gap = choose_nodes(
                    target, cloud, state.surrogate, wanted, state.rng
                )
                error = max(unsettled, gap, effective_size(cloud.weights) ** -0.5)
                if error < limit.SETTLED or is_last:
                    break

        far, masses, densities = ladders(target, cloud, state.surrogate)
        log_weights = np.log(np.append(weights * (1 - sum(masses)), masses)) + cloud.log_mass
        super().__init__(target, np.append(index, far).astype(int), log_weights)
        self._surrogate, self.error = state.surrogate, error
        self.edge_density[len(index) :] = densities
        edge = np.where(self.space.half, limit.SCALE_REACH / 2, self.space.reach - 1)
        self.edge_mass = cloud.weights @ (np.abs(cloud.t) > edge)
        if error > limit.LARGE_ERROR:
            self.doubts.append(
                f"The integration over the hyperparameters may be off by {error:.2g} sd"
            )

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud.t, self._cloud.weights

    def filling(self, along_pole: bool) -> Filling:
        t, weights = self.cloud()
        if along_pole:
            poles = np.flatnonzero(self.space.poles).tolist() or [0]
            t = self._evenly(limit.POLE_FILLING * len(poles), poles[0], 0.5)
            weights = np.full(len(t), 1 / len(t))
        return Filling(self._surrogate.distances(t, self.t).argmin(axis=1), t, weights)

    def _evenly(self, count: int, axis: int, shift: float) -> np.ndarray:
        """Equally likely points of the cloud, at even steps of probability along an axis."""
        t, weights = self.cloud()
        order, levels = np.argsort(t[:, axis]), (np.arange(count) + shift) / count
        return t[order[np.searchsorted(np.cumsum(weights[order])[:-1], levels)]]

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if len(self.space) > limit.MOST_PAIRED_AXES:
            nodes, t = super().scatter(count, rng)
        else:
            t = self._evenly(count, 0, rng.random())
            nodes = paired(self._surrogate.distances(t, self.t), self.weights, rng)
            t, nodes = t[np.argsort(nodes, kind="stable")], np.sort(nodes)
        scale = np.where(self.space.real, self.target.scale, np.minimum(self.target.scale, 1))
        return nodes, t + limit.JITTER * scale * rng.standard_normal(t.shape)

    def regressors(self, t: np.ndarray) -> np.ndarray:
        growth = self._cloud.growth(t)
        return np.hstack([self._surrogate.knees.value(t), growth, np.log(growth)])


class _Exploration:
    """A surrogate, and a cloud that is adapted to it."""

    def __init__(self, target: Target, modes: list[Mode]) -> None:
        def laplace(t: np.ndarray) -> np.ndarray:
            return np.logaddexp.reduce([mode.log_density - mode.distance2(t) / 2 for mode in modes])

        # The seed is fixed, so that marginals do not depend on the user's.
        self.target, self.rng, self._shift = target, np.random.default_rng(0), np.inf
        self._scouted: set[tuple[np.intp, np.intp]] = set()
        # A flatter density has the points go a little beyond the mass, to see that it ends there.
        self._power = max(1 - limit.TEMPERING / len(target.space) ** 0.5, limit.LEAST_POWER)
        self.cloud = cloud = Cloud(target.space, modes, laplace)
        self.surrogate = Surrogate(target, cloud.t, cloud.weights)
        cloud.reweigh(self.surrogate)
        cloud.adapt(self._power)

    def advance(self, count: int) -> float:
        """Solve so many more points, and return an estimate of the error that they corrected."""
        target, cloud, old = self.target, self.cloud, self.surrogate
        t = np.maximum(cloud.t, cloud.floors())
        distances = old.distances(t, target.t[target.precise]).min(axis=1)
        rows = apart(old.embed(t), cloud.importance(self._power), distances, count, self.rng)
        is_costly = target.solver.cost > limit.COSTLY_SECONDS
        # The first cloud knows only the modes, and so nothing of arms.
        scouts = [] if is_costly or np.isinf(self._shift) else self._scouts()
        target.evaluate(np.vstack([t[rows], *scouts]), gradient=True)
        self.surrogate = Surrogate(target, cloud.t, cloud.importance())
        before, self._shift = self._shift, self._exchange()
        cloud.adapt(self._power)
        share = limit.FASTEST_SETTLING if is_costly else limit.CAUTIOUS_SETTLING
        return max(self._shift, share * before)

    def _scouts(self) -> list[np.ndarray]:
        """Points across each arm along which an sd vanishes, once for each vague dependence.

        There the field's dependence returns to its prior. No surrogate foresees that from points
        where the field is felt, so it would put no mass there, and no point would ever test it.
        """
        cloud, space, found = self.cloud, self.target.space, []
        levels = np.array([limit.ARM_MASS, 0.5])
        low, median = np.transpose([quantiles(x, cloud.weights, levels) for x in cloud.t.T])
        vanishing = np.flatnonzero(space.scales & (median - low > limit.ARM_LENGTH))
        vague = np.flatnonzero(space.bounded & (median - low > limit.VAGUE_LENGTH))
        for pair in sorted(set(itertools.product(vanishing, vague)) - self._scouted):
            scale, dependence = pair
            in_arm = cloud.weights * (cloud.t[:, scale] <= low[scale])
            if in_arm.any():
                across = np.tile(
                    np.maximum(in_arm @ cloud.t / in_arm.sum(), cloud.floors()), (2, 1)
                )
                across[:, dependence] = -limit.ACROSS_ARM, limit.ACROSS_ARM
                found.append(across)
                self._scouted.add(pair)
        return found

    def _exchange(self) -> float:
        """Reweigh the cloud, and return the most that this moves a mean (in sds) or an sd."""
        cloud = self.cloud
        before, old = cloud.weights, cloud.log_density
        cloud.reweigh(self.surrogate)
        both, levels = np.array([before, cloud.weights]), special.ndtr([-1, 0, 1])
        scales = np.hstack([cloud.space.natural(cloud.t), self.surrogate.knees.value(cloud.t)])
        # Far tails are cut short, or a few points there would decide the sds.
        low, middle, high = np.transpose([quantiles(x, both.sum(axis=0), levels) for x in scales.T])
        scales = np.tanh((scales - middle) / (high - low) / limit.WATCHED_WIDTHS)
        values = np.hstack([scales, cloud.growth(cloud.t, limit.GROWTHS[0])])
        values -= cloud.weights @ values
        means, sds = both @ values, np.sqrt(both @ values**2)
        shift = np.fmax.reduce(np.abs([means[0] / sds[1], sds[0] / sds[1] - 1]), axis=None)
        # Changes that happen to cancel in the moments still show that it has not settled.
        change = np.tanh(np.nan_to_num(cloud.log_density - old))
        roughness = np.sqrt(np.cov(change, aweights=cloud.weights, ddof=0))
        return float(np.fmax(shift, limit.FELT_CHANGE * roughness))
