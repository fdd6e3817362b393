"""The contract of an integration rule over the hyperparameters."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.cloud import tabulated
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.inference.inla.integration.thinning import Nodes, thinned
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.results import Marginal, mixture, stack


class Filling(NamedTuple):
    """Weighted points t between the nodes, and the node nearest to each."""

    nodes: np.ndarray
    t: np.ndarray
    weights: np.ndarray


class Rule:
    """Nodes and weights. By itself it is a cloud of weighted points, or a single point."""

    name = "mode"

    def __init__(self, target: Target, index: np.ndarray, log_weights: np.ndarray) -> None:
        self.target, self.space, self.index = target, target.space, index
        self.log_marginal_likelihood = float(logsumexp(log_weights))
        self.weights = np.exp(log_weights - self.log_marginal_likelihood)
        self.t = target.t[index]
        self.theta = self.space.natural(self.t)
        # An estimate of the error in means (in sds) and in sds (as a share), if the rule has one.
        self.error = np.nan
        # The mass at each axis's limits, and the density that each node stands for there.
        self.edge_mass, self.edge_density = np.zeros(len(self.space)), np.zeros(len(index))
        # Reasons to doubt the rule, to be shown as warnings.
        self.doubts: list[str] = []

    def thinned(self, wanted: int) -> Nodes:
        return thinned(self.t, wanted, self.weights)

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """Points t and weights for functions of theta alone, which need no solver."""
        return self.t, self.weights

    def filling(self, along_pole: bool) -> Filling:
        """More points, if the nodes are too few for the quantiles of a curved function of theta.

        Far fewer will do if it is curved only `along_pole`, as a static model's impacts are.
        """
        return Filling(self.index[:0], self.t[:0], self.weights[:0])

    def axis_cdf(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Knots in t, and the marginal CDF at them."""
        t, weights = self.cloud()
        return tabulated(t[:, axis], weights), limit.CDF_LEVELS

    @cached_property
    def cdfs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self.axis_cdf(axis) for axis in range(len(self.space))]

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A sorted node for each draw, and a point t near it."""
        levels = (np.arange(count) + rng.random(count)) / count
        nodes = np.minimum(np.searchsorted(np.cumsum(self.weights), levels), len(self.t) - 1)
        return nodes, self.t[nodes]

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """As `scatter`, with each axis then mapped by rank onto its own continuous marginal."""
        nodes, t = self.scatter(count, rng)
        for axis, (knots, cdf) in enumerate(self.cdfs):
            levels = (np.arange(count) + rng.random(count)) / count
            t[np.argsort(t[:, axis], kind="stable"), axis] = np.interp(levels, cdf, knots)
        return nodes, t

    def straightened(self, t: np.ndarray) -> np.ndarray:
        """Coordinates in which means are most nearly linear: rho itself, but log sigma."""
        return np.where(self.space.bounded, self.space.natural(t), t)

    def interpolate(self, values: np.ndarray, nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Carry (nodes, k) values from each draw's node to the draw's own t."""
        return values[nodes]

    def components(self, moments: Moments) -> tuple[np.ndarray, Moments]:
        """A mixture for quantiles, in which the spacing of the nodes leaves no comb."""
        return self.weights, moments

    def existing(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each element, whether its mean exists, and whether its variance does."""
        # A rule stops short of a bound only by rounding. A moment whose integrand is still
        # appreciable there, because the values have exploded, would keep growing beyond it.
        if not self.edge_density.any():
            return np.ones(mean.shape[1], dtype=bool), np.ones(mean.shape[1], dtype=bool)
        size = np.hypot(mean - mean[self.weights.argmax()], sd)
        exploded = size * (size > limit.EXPLOSION * (self.weights @ size))
        has_mean, has_variance = (
            self.edge_density @ exploded**power <= limit.EDGE_SHARE * (self.weights @ size**power)
            for power in (1, 2)
        )
        return has_mean, has_variance & has_mean

    def marginal(
        self, moments: Moments, finer: tuple[np.ndarray, Moments] | None = None
    ) -> Marginal:
        """The mixture over the nodes, with quantiles from a `finer` one if it is given.

        A moment that does not exist is NaN.
        """
        mean = self.weights @ moments.mean
        sd = np.sqrt(self.weights @ (moments.sd**2 + (moments.mean - mean) ** 2))
        has_mean, has_variance = self.existing(moments.mean, moments.sd)
        weights, parts = finer or (self.weights, moments)
        if finer is None and len(mean) <= limit.MOST_SMOOTHED:
            weights, parts = self.components(moments)
        # Quantiles do not feel the far nodes, which are there for the moments.
        order = np.argsort(weights)
        felt = np.sort(order[np.cumsum(weights[order]) > limit.UNFELT_MASS])
        skew = None if parts.skew is None else parts.skew[felt]
        table = mixture(weights[felt], parts.mean[felt], parts.sd[felt], skew)
        return replace(
            table, mean=np.where(has_mean, mean, np.nan), sd=np.where(has_variance, sd, np.nan)
        )


class Scattered(Rule):
    """Nodes without neighbours. One regression on them all carries values to other points."""

    def regressors(self, t: np.ndarray) -> np.ndarray:
        return self.straightened(t)

    def interpolate(self, values: np.ndarray, nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
        x, root = self.regressors(self.t), np.sqrt(self.weights)
        rows = root[:, None] * (x - self.weights @ x)
        norms = np.linalg.norm(rows, axis=0) + np.finfo(float).tiny
        fit = np.linalg.pinv(rows / norms, rtol=limit.COLLINEAR) * root / norms[:, None]
        out = (self.regressors(t) - x[nodes]) @ (fit @ (values - values[0]))  # constants stay so
        out += values[nodes]
        return out

    @cached_property
    def _between(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sample(limit.BETWEEN_NODES, np.random.default_rng(0))

    def components(self, moments: Moments) -> tuple[np.ndarray, Moments]:
        nodes, t = self._between
        # Elements with no sd keep none.
        logs = np.log(moments.sd + ~moments.sd.all(axis=0))
        sd = moments.sd[nodes] * np.exp(self.interpolate(logs, nodes, t) - logs[nodes])
        # Where the sds follow no straight line, carrying them would lengthen the tails.
        ratio = (sd**2).mean(axis=0) / (moments.sd[nodes] ** 2).mean(axis=0)
        sd = np.where(np.abs(ratio - 1) > limit.CARRIED_EXCESS, moments.sd[nodes], sd)
        skew = None if moments.skew is None else moments.skew[nodes]
        carried = Moments(self.interpolate(moments.mean, nodes, t), sd, skew)
        return np.full(len(t), 1 / len(t)), carried

    def marginal(
        self, moments: Moments, finer: tuple[np.ndarray, Moments] | None = None
    ) -> Marginal:
        """Only the elements that vary much with theta need more components than there are nodes."""
        if (
            finer is not None
            or not limit.MOST_CARRIED < moments.mean.shape[1] <= limit.MOST_SMOOTHED
        ):
            return super().marginal(moments, finer)
        between = self.weights @ (moments.mean - self.weights @ moments.mean) ** 2
        varies = between > limit.CARRIED_SHARE * (self.weights @ moments.sd**2)
        steady = moments.columns(~varies)
        parts = [super().marginal(steady, (self.weights, steady))] if steady.mean.size else []
        parts += [super().marginal(moments.columns(varies))] if varies.any() else []
        return stack(parts).take(np.argsort(np.argsort(varies, kind="stable")))
