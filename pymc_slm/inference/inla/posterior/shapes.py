"""Marginals with the shape that an observation gives its own linear predictor.

A zero count under a wide prior cuts one tail off like a wall, which three moments cannot
describe. Given theta, such a marginal is the cavity times the likelihood itself.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, softmax

from pymc_slm.inference.inla.conditional.pools import Share
from pymc_slm.inference.inla.conditional.sparse_solver import MOST_SKEW
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.solver import Description, Moments
from pymc_slm.inference.lgm import Affine, LatentModel, Point, Sites
from pymc_slm.numerics.likelihoods import Likelihood, Pooled, Tilted
from pymc_slm.results import Marginal
from pymc_slm.results.components import lognormal_line, lognormal_shape

Marginals = dict[str, tuple[Marginal, tuple[int, ...]]]

# Below this skewness, three moments give the sd of exp(eta) to about 2%.
LEAST_SKEW = 0.12
# A likelihood whose peak has under this share of the cavity's precision lends it no tails.
_LEAST_SHARPNESS = 0.3
# Nodes times rows, as in the criteria.
_BUDGET, _FEWEST_NODES = 50_000, 30
# Where a density is tabulated, in sds from its mean: finely near it, and out to 12.
_STEPS = np.linspace(-2.5, 2.5, 61)
_GRID = 2 * np.sinh(_STEPS)
# The normal scores of the knots that are kept.
_SCORES = np.linspace(-4.5, 4.5, 19)
# A table whose mean or sd is further off than this many sds has missed a narrow peak.
_MOST_MISFIT = 0.05
# Any more skewness in the normal score would end the support within the knots.
_MOST_FROM_OTHERS = 1.0
# Hermite's points over the departure of a row from its group.
_BLURRING_POINTS = 7


def cavities_of(model: LatentModel, description: Description) -> dict[int, Moments]:
    """By the id of each group of sites."""
    found, start = {}, 0
    for sites in model.sites:
        if description.cavities is not None and sites.eta.blocks:
            own = slice(start, start := start + sites.eta.size)
            found[id(sites)] = description.cavities.columns(own)
    return found


def tilted_at(likelihood: Likelihood, mean: np.ndarray, sd: np.ndarray) -> Tilted:
    """The tilted moments under a cavity, with no earlier guess of them."""
    near, precision = likelihood.start()
    pooled = 1 / (sd**-2 + precision)
    return likelihood.tilted(mean, sd**2, pooled * (mean / sd**2 + precision * near), pooled**0.5)


class Shaped(NamedTuple):
    """Some linear predictors, and marginals that have their shapes."""

    eta: Affine
    table: Marginal


def shaped_part(sites: Sites) -> Affine:
    """The predictors less their constants, or for pooled rows the values that they share."""
    is_pool = isinstance(sites, Share) and len(sites.rows) < sites.eta.size
    first = len(cast(Share, sites).rows) if is_pool else 0
    return varying_part(sites.eta.take(np.arange(first, sites.eta.size)))


def shaped_by(sites: Sites, cavity: Moments, moments: Moments, rule: Rule) -> Shaped | None:
    """The marginals of those predictors that their own observations skew, if there are any.

    `moments` are those of `shaped_part`.
    """

    def likelihood_at(node: int) -> Likelihood:
        return sites.likelihood(Point(rule.theta[[node]]))

    if not (isinstance(pool := likelihood_at(0), Pooled) and isinstance(sites, Share)):
        is_fixed = not any(np.ptp(p(Point(rule.theta)), axis=0).any() for p in sites.parameters)
        found = _tabulated(likelihood_at, cavity, moments, rule, is_fixed)
        return found and Shaped(sites.eta.take(found[0]), found[1])

    def together_at(node: int) -> Likelihood:
        return cast(Pooled, likelihood_at(node)).together(cavity.mean[node], cavity.sd[node] ** 2)

    groups = slice(len(pool.group), None)
    if not (found := _tabulated(together_at, cavity.columns(groups), moments, rule)):
        return None
    rows = np.flatnonzero(np.isin(pool.group, found[0]))
    table = found[1].take(np.searchsorted(found[0], pool.group[rows]))
    departure = np.sqrt(rule.weights @ cavity.sd[:, rows] ** 2)
    return Shaped(sites.source.eta.take(sites.rows[rows]), _blurred(table, departure))


def _tabulated(
    likelihood_at: Callable[[int], Likelihood],
    cavity: Moments,
    moments: Moments,
    rule: Rule,
    is_fixed: bool = False,
) -> tuple[np.ndarray, Marginal] | None:
    """The positions of the elements that three moments describe badly, and their marginals."""
    heaviest = int(rule.weights.argmax())
    likelihood = likelihood_at(heaviest)
    typical = tilted_at(likelihood, cavity.mean[heaviest], cavity.sd[heaviest])
    is_shaped = np.abs(typical.third) > LEAST_SKEW * typical.variance**1.5
    if likelihood.is_known and not likelihood.log_concave:  # heavy tails need no skewness
        is_shaped |= likelihood.start()[1] * cavity.sd[heaviest] ** 2 > _LEAST_SHARPNESS
    rows = np.flatnonzero(is_shaped)
    if not rows.size or moments.skew is None:
        return None
    nodes, weights = rule.thinned(max(_BUDGET // len(rows), _FEWEST_NODES))
    means, sds = cavity.mean[np.ix_(nodes, rows)], cavity.sd[np.ix_(nodes, rows)]
    given = list(zip((likelihood_at(node).subset(rows) for node in nodes), means, sds, strict=True))
    tilted = Tilted(*np.stack([tilted_at(*node) for node in given], axis=1))
    mean = weights @ tilted.mean
    sd = np.sqrt(weights @ (tilted.variance + (tilted.mean - mean) ** 2))
    eta = mean + sd * _GRID[:, None]
    density = np.zeros_like(eta)
    shared = given[0][0].log_density(eta) if is_fixed else None
    for (own, centre, spread), weight, log_mass in zip(
        given, weights, tilted.log_mass, strict=True
    ):
        of_data = own.log_density(eta) if shared is None else shared
        log_density = of_data - ((eta - centre) / spread) ** 2 / 2 - log_mass
        density += weight / spread * np.exp(np.fmax(log_density, -700))
    density *= np.cosh(_STEPS)[:, None]
    first, second = np.array([_GRID, _GRID**2]) @ density / density.sum(axis=0)
    sound = np.maximum(np.abs(first), np.abs(second - 1) / 2) < _MOST_MISFIT
    if not sound.any():
        return None
    own_skew = np.clip(tilted.third / tilted.variance**1.5, -MOST_SKEW, MOST_SKEW)
    others = weights @ ((moments.skew[nodes][:, rows] - own_skew) * tilted.variance**1.5) / sd**3
    # The audit may have mended the sd.
    means, sds, _ = moments.columns(rows)
    sd = np.sqrt(rule.weights @ (sds**2 + (means - rule.weights @ means) ** 2))
    fine = Marginal(mean, sd, eta.T, _cumulative(density).T)
    return rows[sound], _skewed(fine.take(sound), others[sound])


def _blurred(table: Marginal, sd: np.ndarray) -> Marginal:
    """With independent Gaussian noise added."""
    wider = np.hypot(table.sd, sd)
    x = table.mean[:, None] + (table.x - table.mean[:, None]) * (wider / table.sd)[:, None]
    points, weights = np.polynomial.hermite_e.hermegauss(_BLURRING_POINTS)
    cdf = np.average([table.cdf_at(x - point * sd[:, None]) for point in points], 0, weights)
    return Marginal(table.mean, wider, x, cdf)


def _cumulative(density: np.ndarray) -> np.ndarray:
    """The CDF down evenly spaced points, with the log density a parabola in each cell."""
    log = np.log(density)
    rise, bend = np.diff(log, axis=0), np.pad(np.diff(log, 2, axis=0), ((1, 1), (0, 0)), "edge")
    gap = np.maximum(np.abs(rise), 1e-8)
    cells = np.maximum(density[1:], density[:-1]) * -np.expm1(-gap) / gap
    cells *= np.exp(np.clip(-(bend[1:] + bend[:-1]) / 24, -0.2, 0.2))
    total = np.vstack([np.zeros(density.shape[1]), cells.cumsum(axis=0)])
    return total / total[-1]


def _skewed(table: Marginal, skew: np.ndarray) -> Marginal:
    """With this further skewness in the normal score, and with the mean and sd as they were."""
    shape = lognormal_shape(np.clip(skew, -_MOST_FROM_OTHERS, _MOST_FROM_OTHERS))[:, None]
    slope, intercept = lognormal_line(shape)
    x = table.quantile(ndtr(np.clip(np.expm1((_SCORES - intercept) / slope) / shape, -7, 7)))
    weights = softmax(-(_SCORES**2) / 2)
    x -= (x @ weights)[:, None]
    x = table.mean[:, None] + x * (table.sd / np.sqrt(x**2 @ weights))[:, None]
    return Marginal(table.mean, table.sd, x, np.tile(ndtr(_SCORES), (len(x), 1)))


def varying_part(affine: Affine) -> Affine:
    return Affine(((key, m) for key, m in affine.terms.items() if key != ((), None)), affine.shape)


def reshaped(
    marginals: Marginals, variables: dict[str, Affine], shaped: Shaped, rule: Rule
) -> Marginals:
    """The marginals, with new knots for each element that is such a predictor less a constant."""
    eta, out = shaped.eta, dict(marginals)
    for name, value in variables.items():
        if set(value.blocks) == set(eta.blocks):
            source = _same_but_for_a_constant(value, eta, rule)
            old = out[name][0]
            rows = np.flatnonzero(source >= 0)
            new = shaped.table.take(source[rows])
            new.x[:] += (old.mean[rows] - new.mean)[:, None]
            new = Marginal(old.mean[rows], old.sd[rows], new.x, new.cdf)
            out[name] = old.replaced(rows, new), value.shape
    return out


def _same_but_for_a_constant(value: Affine, eta: Affine, rule: Rule) -> np.ndarray:
    """For each element, a row of eta that it equals less a constant, or -1.

    Linear maps that agree at random arguments are the same map.
    """
    rng = np.random.default_rng(0)
    point = Point(rule.theta[rng.choice(len(rule.theta), 3, p=rule.weights)])
    probes = {block: rng.uniform(1, 2, (len(point), block.size)) for block in eta.blocks}
    own, other = (varying_part(each).value(point, probes.__getitem__) for each in (value, eta))
    order = np.argsort(other[0])
    middles = (other[0, order[1:]] + other[0, order[:-1]]) / 2
    nearest = order[np.searchsorted(middles, own[0])]
    same = np.isclose(own, other[:, nearest], rtol=1e-12, atol=0).all(axis=0)
    return np.where(same, nearest, -1)
