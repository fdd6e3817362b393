"""Predict some observations by fitting the model again without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtr

from pymc_slm.inference.inla.posterior.records import Options
from pymc_slm.inference.inla.posterior.run import approximate
from pymc_slm.inference.inla.posterior.shapes import cavities_of, tilted_at
from pymc_slm.inference.lgm import (
    Affine,
    Aggregated,
    Block,
    GaussianResponse,
    LatentModel,
    Point,
    Sites,
    dense,
)
from pymc_slm.inference.lgm.affine import SMALL_BLOCK
from pymc_slm.numerics.likelihoods import Normal
from pymc_slm.numerics.likelihoods.base import LOG_2PI

# Enough nodes for the mean of a density or a probability.
_NODES = 200
_LEFT_OUT = "left out"
# Regions that are left out stay as observations with this sd, to be linearised like the others.
_VAGUE = 1e6


class Without(NamedTuple):
    """Of the rest of the data: their evidence, and given them each row's density and CDF."""

    log_evidence: float
    log_density: np.ndarray
    pit: np.ndarray
    doubts: list[str]


def refit(
    model: LatentModel, group: Sites | GaussianResponse, rows: np.ndarray, options: Options
) -> Without:
    bare = replace(model, responses=[], derived={}, doubts=[])
    options = replace(options, draws=4, joint=(), leave_one_out=False, audited=False)
    if isinstance(group, Sites):
        bare = _without_sites(bare, group, rows)
    else:
        bare = _with_entries_unknown(bare, group, rows)
    posterior = approximate(bare, options, np.random.default_rng(0))  # nothing reads the draws
    rule, found = posterior.rule, posterior.description
    log_evidence = rule.log_marginal_likelihood
    if isinstance(group, Aggregated):
        (vague,) = (sites for sites in rule.target.model.sites if sites.name == _LEFT_OUT)
        mean, sd, _ = cavities_of(rule.target.model, found)[id(vague)]
        log_evidence += len(rows) * (np.log(_VAGUE) + LOG_2PI / 2)
    else:
        mean, sd, _ = found.coefficients if found.coefficients.mean.size else found.fields[0]
    if isinstance(group, Sites):
        nodes, weights = rule.thinned(_NODES)
        each = [_predicted(group, rows, rule.theta[k], mean[k], sd[k]) for k in nodes]
        log_density, cdf = np.swapaxes(each, 0, 1)
    else:
        weights, cdf = rule.weights, ndtr(-mean / sd)
        log_density = -((mean / sd) ** 2 + LOG_2PI) / 2 - np.log(sd)
    log_density = logsumexp(log_density, axis=0, b=weights[:, None])
    return Without(log_evidence, log_density, weights @ cdf, rule.doubts)


def _without_sites(model: LatentModel, sites: Sites, rows: np.ndarray) -> LatentModel:
    rest = sites.take(np.delete(np.arange(sites.eta.size), rows))
    groups = [rest if other is sites else other for other in model.sites]
    if isinstance(sites, Aggregated):
        vague = Normal(np.zeros(len(rows)), np.full(len(rows), _VAGUE))
        groups.append(replace(sites.take(rows), name=_LEFT_OUT, family=lambda *values: vague))
    return replace(
        model,
        sites=[group for group in groups if group.eta.size],
        affine={_LEFT_OUT: sites.eta.take(rows)},
    )


def _with_entries_unknown(
    model: LatentModel, response: GaussianResponse, rows: np.ndarray
) -> LatentModel:
    """New latent values are the gaps between the entries and what was observed."""
    block, entries = Block(_LEFT_OUT, model.size, len(rows)), response.exact[rows]
    held = dense if len(rows) <= SMALL_BLOCK else sparse.csr_array
    columns = Affine(
        (
            ((monomial, block), held(matrix[:, entries]))
            for (monomial, _), matrix in response.jacobian().terms.items()
        ),
        response.factor.residual.shape,
    )
    freed = replace(response.factor, residual=response.factor.residual + columns)
    return replace(
        model,
        blocks=[*model.blocks, block],
        factors=[freed if factor is response.factor else factor for factor in model.factors],
        affine={_LEFT_OUT: Affine.identity(block, (len(rows),))},
    )


def _predicted(
    sites: Sites, rows: np.ndarray, theta: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    point = Point(theta[None])
    likelihood = sites.likelihood(point).subset(rows)
    if not sites.eta.blocks:
        eta = sites.eta.value(point)[0, rows]
        return likelihood.log_density(eta), likelihood.cdf(eta)
    return tilted_at(likelihood, mean, sd).log_mass, likelihood.predictive_cdf(mean, sd**2)
