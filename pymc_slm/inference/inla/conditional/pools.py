"""Find the rows that share a skewed latent value, and rewrite the model with each group as a site.

Rows form a group if they load alike on an effect, and whatever else sets them apart is far better
known than that effect. `likelihoods.pooled` has the mathematics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.draws import gaussian_noise
from pymc_slm.inference.inla.conditional.sites import Approximation
from pymc_slm.inference.lgm import Affine, Aggregated, Block, LatentModel, Sites, concatenate
from pymc_slm.numerics.likelihoods import Likelihood, Pooled

# Row by row, the sd of a fitted value is 1.5% low at this skewness of the shared value, and WAIC is
# off by about 0.7 times the sum of the cubes. Beyond either, the groups above the last are pooled.
_LARGEST_SKEW, _LARGEST_CUBES, _LEAST_SKEW = 0.25, 0.3, 0.08
# The variance of a value that its rows inform counts as a skewness of this share of it.
_LIKE_SKEW = 0.25
# Rows stay apart if a departure has more than this share of the shared value's variance, or owes
# more than this share of its precision to its own row. So many draws tell those variances.
_LARGEST_DEPARTURE, _LARGEST_LEVERAGE, _DRAWS = 0.5, 0.25, 32
_MOST_TIED = 64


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
        rewritten += _shares(sites, found, own) or [sites]
    if not any(isinstance(sites, Share) for sites in rewritten):
        return None
    return replace(
        model, sites=rewritten, initial=dict(enumerate(found.gaussian.problem.point.theta[0]))
    )


class _Grouping(NamedTuple):
    group: np.ndarray  # of each row
    mean: sparse.csr_array  # (groups, rows), weighted by the rows' information
    skew: np.ndarray  # of each group's value, or zero where it cannot be pooled


def _judged(
    group: np.ndarray, likelihood: Likelihood, found: Approximation, own: slice, noise: np.ndarray
) -> _Grouping:
    """`noise` has draws of the rows' predictors about their means."""
    precision = found.sites[0, own]
    weights = np.maximum(precision, 1e-9 * np.abs(precision).max())
    weights /= np.bincount(group, weights)[group]
    mean = sparse.csr_array((weights, (group, np.arange(len(group)))))
    departure = ((noise - (mean @ noise)[group]) ** 2).mean(axis=1)
    variance = np.maximum(mean @ (found.gaussian.eta_variance[own] - departure), 0)
    skew = np.bincount(group, np.abs(found.third[own])) * variance**1.5
    if likelihood.unit_scale:  # walls on both sides leave no skewness, and still no Gaussian
        informed = np.bincount(group, precision) * variance
        skew = np.maximum(skew, _LIKE_SKEW * informed * variance / np.min(likelihood.bend()) ** 2)
    is_wide = departure > _LARGEST_DEPARTURE * variance[group]
    is_wide |= departure * precision > _LARGEST_LEVERAGE
    # Departures in sparse values tie all of a group's together, at a cost of their number cubed.
    used = abs(found.gaussian.problem.predictor.inner[own])
    tied = ((mean @ used) > 0).sum(axis=1) > _MOST_TIED
    skew[(np.bincount(group, is_wide) > 0) | tied | (np.bincount(group) == 1)] = 0
    return _Grouping(group, mean, skew)


def _shares(sites: Sites, found: Approximation, own: slice) -> list[Sites]:
    problem = found.gaussian.problem
    likelihood = sites.likelihood(problem.point)
    is_plain = not (sites.is_innovation or isinstance(sites, Aggregated))
    if not (is_plain and likelihood.smooth and sites.eta.blocks):
        return []
    labels = {block: _alike(_part(sites.eta, [block])) for block in sites.eta.blocks}
    # An effect is a block that loads alike on at least two rows, on average.
    candidates = {g.tobytes(): g for g in labels.values() if 2 * (g.max() + 1) <= len(g)}
    if not candidates:
        return []
    draws = gaussian_noise(found.gaussian, _DRAWS, np.random.default_rng(0))
    noise = problem.predictor.times(draws)[own]
    group, mean, skew = max(
        (_judged(group, likelihood, found, own, noise) for group in candidates.values()),
        key=lambda each: (each.skew**3).sum(),
    )
    if skew.max() < _LARGEST_SKEW and (skew**3).sum() < _LARGEST_CUBES:
        return []

    first = np.unique(group, return_index=True)[1]
    shared = [block for block, label in labels.items() if (label == label[first][group]).all()]
    common = _part(sites.eta, shared)
    others = _part(sites.eta, [None, *(block for block in labels if block not in shared)])
    chosen = np.flatnonzero(skew > _LEAST_SKEW)
    is_pooled = np.isin(group, chosen)
    rest, rows = np.flatnonzero(~is_pooled), np.flatnonzero(is_pooled)
    rows = rows[np.argsort(group[rows], kind="stable")]
    member = np.searchsorted(chosen, group[rows])
    level = others.apply(mean[chosen])
    z = common.take(first[chosen]) + level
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


def _part(affine: Affine, blocks: Sequence[Block | None]) -> Affine:
    return Affine((term for term in affine.terms.items() if term[0][1] in blocks), (affine.size,))


def _alike(affine: Affine) -> np.ndarray:
    """A label for each element. Those that agree at random arguments are the same map."""
    rng = np.random.default_rng(0)
    # Sparse products add a row's entries in one order, so equal rows give equal bits.
    probe = sum(sparse.csr_array(m) @ rng.uniform(1, 2, m.shape[1]) for m in affine.terms.values())
    return np.unique(probe, return_inverse=True)[1]
