"""The contract of an integration rule over the hyperparameters."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from pymc_slm.inla.solver import Moments
from pymc_slm.inla.target import Target
from pymc_slm.results import Marginal, mixture


class Rule:
    """Nodes and weights. By itself it is a cloud of weighted points, or a single point."""

    name = "mode"

    def __init__(self, target: Target, index: np.ndarray, log_weights: np.ndarray) -> None:
        self.target, self.space, self.index = target, target.space, index
        self.log_marginal_likelihood = float(logsumexp(log_weights))
        self.weights = np.exp(log_weights - self.log_marginal_likelihood)
        self.t = target.t[index]
        self.theta = self.space.natural(self.t)
        # Reasons to doubt the rule, to be shown as warnings.
        self.doubts: list[str] = []

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """Points t and weights for functions of theta alone, which need no solver."""
        return self.t, self.weights

    def axis_cdf(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Knots in t, and the marginal CDF at them."""
        t, weights = self.cloud()
        order = np.argsort(t[:, axis])
        levels = 0.5 + 0.4999 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))
        return np.interp(
            levels, np.cumsum(weights[order]) - weights[order] / 2, t[order, axis]
        ), levels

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

    def slopes(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The derivative of (nodes, k) values in a straightened axis, at each node."""
        return np.zeros_like(values)

    def interpolate(self, values: np.ndarray, nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Carry values from each draw's node to the draw's own t."""
        out, offsets = values[nodes], self.straightened(t) - self.straightened(self.t)[nodes]
        edges = np.searchsorted(nodes, np.arange(len(self.t) + 1))
        slopes = np.zeros((len(self.t), len(self.space), values.shape[1]))
        for axis in range(len(self.space)):
            slopes[:, axis] = self.slopes(values, axis)
        for node in np.flatnonzero(np.diff(edges)):
            own = slice(edges[node], edges[node + 1])
            out[own] += offsets[own] @ slopes[node]
        return out

    def smoothed(self, moments: Moments) -> Moments:
        """Components that overlap, so that the spacing of the nodes leaves no comb in quantiles."""
        return moments

    def existing(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each element, whether its mean exists, and whether its variance does."""
        return np.ones(mean.shape[1], dtype=bool), np.ones(mean.shape[1], dtype=bool)

    def marginal(self, moments: Moments) -> Marginal:
        """The mixture over the nodes. A moment that does not exist is NaN."""
        mean = self.weights @ moments.mean
        sd = np.sqrt(self.weights @ (moments.sd**2 + (moments.mean - mean) ** 2))
        has_mean, has_variance = self.existing(moments.mean, moments.sd)
        if len(mean) <= 2000:
            moments = self.smoothed(moments)
        # Quantiles do not feel the far nodes, which are there for the moments.
        order = np.argsort(self.weights)
        felt = np.sort(order[np.cumsum(self.weights[order]) > 2e-5])
        skew = None if moments.skew is None else moments.skew[felt]
        table = mixture(self.weights[felt], moments.mean[felt], moments.sd[felt], skew)
        return replace(
            table, mean=np.where(has_mean, mean, np.nan), sd=np.where(has_variance, sd, np.nan)
        )


class Scattered(Rule):
    """Nodes without neighbours, whose slopes come from one regression on all of them."""

    def slopes(self, values: np.ndarray, axis: int) -> np.ndarray:
        x = self.straightened(self.t)
        root = np.sqrt(self.weights)
        row = np.linalg.pinv(root[:, None] * (x - self.weights @ x))[axis] * root
        return np.broadcast_to(row @ values, values.shape)
