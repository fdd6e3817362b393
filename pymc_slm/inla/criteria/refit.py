"""The leave-one-out prediction of an outlier, by fitting the model again without it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_slm.inla.condense import condensed
from pymc_slm.inla.posterior import Options, Posterior, approximate
from pymc_slm.lgm import Affine, Block, GaussianResponse, LatentModel, Point, Sites, dense

# Enough nodes for the mean of one probability.
_NODES_FOR_PIT = 200
_LEFT_OUT = "left out"


def refit(
    model: LatentModel, group: Sites | GaussianResponse, row: int, options: Options
) -> tuple[float, float, list[str]]:
    """log p(y_-i), P(Y_i <= y_i | y_-i), and any doubts about them."""
    bare = replace(model, responses=[], derived={}, doubts=[])
    options = replace(options, draws=4, joint=(), leave_one_out=False, audited=False)
    rng = np.random.default_rng(0)  # for draws that nothing reads
    if isinstance(group, Sites):
        posterior = approximate(_without_site(bare, group, row), options, rng)
        pit = _site_pit(posterior, group, row)
    else:
        posterior = approximate(_with_entry_unknown(bare, group, row), options, rng)
        gap = posterior.description.coefficients
        pit = float(posterior.rule.weights @ ndtr(-gap.mean / gap.sd)[:, 0])
    return posterior.rule.log_marginal_likelihood, pit, posterior.rule.doubts


def _without_site(model: LatentModel, sites: Sites, row: int) -> LatentModel:
    kept = np.delete(np.arange(sites.eta.size), row)
    rest = replace(
        sites, eta=sites.eta.take(kept), family=lambda *values: sites.family(*values).subset(kept)
    )
    groups = [rest if other is sites else other for other in model.sites]
    return replace(
        model,
        sites=[group for group in groups if group.eta.size],
        affine={_LEFT_OUT: sites.eta.take(np.array([row]))},
    )


def _with_entry_unknown(model: LatentModel, response: GaussianResponse, row: int) -> LatentModel:
    """A new latent value is the gap between the entry and what was observed."""
    block, entry = Block(_LEFT_OUT, model.size, 1), response.exact[[row]]
    column = Affine(
        (
            ((monomial, block), dense(matrix[:, entry]))
            for (monomial, _), matrix in response.jacobian().terms.items()
        ),
        response.factor.residual.shape,
    )
    freed = replace(response.factor, residual=response.factor.residual + column)
    return replace(
        model,
        blocks=[*model.blocks, block],
        factors=[freed if factor is response.factor else factor for factor in model.factors],
        affine={_LEFT_OUT: Affine.identity(block, (1,))},
    )


def _site_pit(posterior: Posterior, sites: Sites, row: int) -> float:
    rule, eta, rows = posterior.rule, posterior.description.coefficients, np.array([row])
    total = 0.0
    for node, weight in zip(*condensed(rule, _NODES_FOR_PIT), strict=True):
        point = Point(rule.theta[[node]])
        likelihood = sites.likelihood(point).subset(rows)
        if sites.eta.blocks:
            total += weight * likelihood.predictive_cdf(eta.mean[node], eta.sd[node] ** 2)[0]
        else:
            total += weight * likelihood.cdf(sites.eta.value(point)[0, rows])[0]
    return total
