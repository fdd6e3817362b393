"""Find the rows that share a skewed latent value, and rewrite the model with each group as a site.

Rows form a group if they load alike on the model's large effects, and differ only by offsets and
by short vectors such as coefficients. `likelihoods.pooled` has the mathematics.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_slm.inla.sites import Approximation
from pymc_slm.lgm import Affine, Block, LatentModel, Sites, concatenate
from pymc_slm.likelihoods import Likelihood, Normal, Pooled

# Row by row, the sd of a fitted value is 1.5% low at this skewness of the shared value, and WAIC is
# off by about 0.7 times the sum of the cubes. Beyond either, the groups above the last are pooled.
_LARGEST_SKEW, _LARGEST_CUBES, _LEAST_SKEW = 0.25, 0.3, 0.08
# The variance of a value that its rows inform counts as a skewness of this share of it.
_LIKE_SKEW = 0.25
# Rows whose departures have more than this share of the shared value's variance stay apart.
_LARGEST_DEPARTURE = 0.5


@dataclass(frozen=True, kw_only=True)
class Share(Sites):
    """Stands for these `rows` of other sites."""

    source: Sites
    rows: np.ndarray


def pooled(model: LatentModel, found: Approximation) -> LatentModel | None:
    """The same model with its groups pooled, unless the approximation `found` needs none."""
    rewritten, start = list[Sites](), 0
    for sites in model.sites:
        own = slice(start, start := start + sites.eta.size * bool(sites.eta.blocks))
        rewritten += _shares(model, sites, found, own) or [sites]
    if not any(isinstance(sites, Share) for sites in rewritten):
        return None
    return replace(
        model, sites=rewritten, initial=dict(enumerate(found.gaussian.problem.point.theta[0]))
    )


def _shares(model: LatentModel, sites: Sites, found: Approximation, own: slice) -> list[Sites]:
    gaussian, problem = found.gaussian, found.gaussian.problem
    shared, likelihood = _shared_blocks(model, sites, found), sites.likelihood(problem.point)
    # Narrow peaks, as of a Student t, would fall between the points of a group's grid.
    if not shared or sites.is_innovation or not likelihood.smooth or isinstance(likelihood, Normal):
        return []
    common = Affine((t for t in sites.eta.terms.items() if t[0][1] in shared), (sites.eta.size,))
    group = _alike(common)
    if group.max() + 1 == len(group):
        return []
    weights = np.maximum(found.sites[0, own], 1e-9 * np.abs(found.sites[0, own]).max())
    weights /= np.bincount(group, weights)[group]
    mean = sparse.csr_array((weights, (group, np.arange(len(group)))))

    border = problem.predictor.border[own]
    border = border - (mean @ border)[group]
    departure = np.einsum("ij,ij->i", border @ gaussian.covariance[2], border)
    variance = np.maximum(mean @ (gaussian.eta_variance[own] - departure), 0)
    is_wide = np.bincount(group, departure > _LARGEST_DEPARTURE * variance[group]) > 0
    skew = np.bincount(group, np.abs(found.third[own])) * variance**1.5
    if likelihood.unit_scale:  # walls on both sides leave no skewness, and still no Gaussian
        informed = np.bincount(group, found.sites[0, own]) * variance
        skew = np.maximum(skew, _LIKE_SKEW * informed * variance)
    skew[is_wide | (np.bincount(group) == 1)] = 0
    if skew.max() < _LARGEST_SKEW and (skew**3).sum() < _LARGEST_CUBES:
        return []

    chosen = np.flatnonzero(skew > _LEAST_SKEW)
    is_pooled = np.isin(group, chosen)
    rest, rows = np.flatnonzero(~is_pooled), np.flatnonzero(is_pooled)
    rows = rows[np.argsort(group[rows], kind="stable")]
    member = np.searchsorted(chosen, group[rows])
    others = Affine((t for t in sites.eta.terms.items() if t[0][1] not in shared), common.shape)
    level = others.apply(mean[chosen])
    z = common.take(rows[np.searchsorted(member, range(len(chosen)))]) + level
    eta = concatenate([others.take(rows) - level.take(member), z])

    def together(*values: np.ndarray) -> Likelihood:
        return Pooled(np.zeros(eta.size), sites.family(*values).subset(rows), member)

    def apart(*values: np.ndarray) -> Likelihood:
        return sites.family(*values).subset(rest)

    parts = [(sites.eta.take(rest), apart, rest), (eta, together, rows)]
    return [
        Share(sites.name, predictor, family, sites.parameters, source=sites, rows=members)
        for predictor, family, members in parts
        if members.size
    ]


def _shared_blocks(model: LatentModel, sites: Sites, found: Approximation) -> list[Block]:
    """Those outside the dense border, or else the one of which each row takes a single value."""
    layout = found.gaussian.problem.system.layout
    if inner := [block for block in sites.eta.blocks if layout.start[block] < layout.inner]:
        return inner
    loaded = {block: abs(m) > 0 for (_, block), m in sites.eta.terms.items() if block is not None}
    indexed = [block for block, m in loaded.items() if m.sum(axis=1).max() == 1]
    return sorted(indexed, key=lambda block: block.size)[-1:]


def _alike(affine: Affine) -> np.ndarray:
    """A label for each element. Those that agree at random arguments are the same map."""
    rng = np.random.default_rng(0)
    # Sparse products add a row's entries in one order, so equal rows give equal bits.
    probe = sum(sparse.csr_array(m) @ rng.uniform(1, 2, m.shape[1]) for m in affine.terms.values())
    return np.unique(probe, return_inverse=True)[1]
