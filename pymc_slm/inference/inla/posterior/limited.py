"""Latent values that are known to lie within limits get truncated marginals, and draws to match."""

from typing import cast

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Affine, Block, Point, Sites
from pymc_slm.numerics.likelihoods import Interval
from pymc_slm.results import Marginal, mixture, stack

Marginals = dict[str, tuple[Marginal, tuple[int, ...]]]


class Limited:
    """Given theta, such a value follows its cavity, cut to the limits."""

    def __init__(self, sites: Sites, cavity: Moments, rule: Rule) -> None:
        (self.block,) = sites.eta.blocks
        self.entries = _copied_entries(sites.eta, self.block)
        self._sites, self.cavity, self.weights = sites, cavity, rule.weights
        # Limits that are variables have a row for each node.
        self.limits = cast(Interval, sites.likelihood(Point(rule.theta)))

    def marginals(self, marginals: Marginals, variables: dict[str, Affine]) -> Marginals:
        """The marginals, with every element that copies a limited value replaced."""
        if self._sites.parameters:  # limits that move leave no edge, so three moments do
            return marginals
        cavity, out = self.cavity, dict(marginals)
        table = mixture(
            self.weights, cavity.mean, cavity.sd, None, self.limits.y, self.limits.upper
        )
        # The spare last place is where the entry -1, which copies nothing, looks.
        place = np.full(self.block.size + 1, -1)
        place[self.entries] = np.arange(len(self.entries))
        for name, value in variables.items():
            if ((), self.block) in value.terms:
                source = place[_copied_entries(value, self.block)]
                rows = np.where(source < 0, np.arange(value.size), value.size + source)
                out[name] = stack([out[name][0], table]).take(rows), value.shape
        return out

    def move_draws(self, draws: np.ndarray, nodes: np.ndarray, own: Moments) -> None:
        """Map the block's Gaussian draws, by their normal scores, onto the truncated cavities."""
        own, cavity = own.columns(self.entries), self.cavity
        lower, upper, _ = np.broadcast_arrays(self.limits.y, self.limits.upper, cavity.mean)
        for node in np.unique(nodes):
            cells = np.ix_(nodes == node, self.entries)
            scores = (draws[cells] - own.mean[node]) / own.sd[node]
            limits = Interval(lower[node], upper[node])
            draws[cells] = limits.quantile(cavity.mean[node], cavity.sd[node], scores)

    def follow_limits(self, draws: np.ndarray, nodes: np.ndarray, theta: np.ndarray) -> None:
        """Keep each draw's place between its limits, as they move from its node to its theta."""
        if not self._sites.parameters:
            return
        own = cast(Interval, self._sites.likelihood(Point(theta)))
        lower, upper = (np.atleast_2d(limit)[nodes] for limit in (self.limits.y, self.limits.upper))
        x, below = draws[:, self.entries], np.isfinite(lower)
        stretch = np.where(below & np.isfinite(upper), (own.upper - own.y) / (upper - lower), 1.0)
        draws[:, self.entries] = np.where(
            below, own.y + (x - lower) * stretch, own.upper + (x - upper)
        )


def _copied_entries(value: Affine, block: Block) -> np.ndarray:
    """For each element, the entry of the block that it equals, or -1."""
    own = sparse.csr_array(value.terms[(), block])
    total = sum(np.ravel(abs(matrix).sum(axis=1)) for matrix in value.terms.values())
    copies = (own.max(axis=1).toarray().ravel() == 1) & (total == 1)
    return np.where(copies, own @ np.arange(block.size), -1).astype(int)
