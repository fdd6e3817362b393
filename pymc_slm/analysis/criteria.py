"""Pointwise log-likelihoods, DIC, WAIC and leave-one-out measures, from either back-end."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtr

from pymc_slm.inla.leave_one_out import LeftOut
from pymc_slm.lgm import GaussianResponse, Latent, LatentModel, Point, Sites
from pymc_slm.likelihoods.base import LOG_2PI
from pymc_slm.likelihoods.interval import Interval, log_normal_mass

# Draws handled at once, which bounds the temporary arrays.
_NUMBERS_AT_ONCE = 2_000_000


class Pointwise(NamedTuple):
    """log p(y_i | y_-i, latent, theta) and P(Y_i <= y_i | the same), as (draws, observations)."""

    log_density: np.ndarray
    cdf: np.ndarray


def response_name(name: str) -> str:
    """PyMC splits a partly missing variable in two; criteria belong to the whole."""
    return name.removesuffix("_observed").removesuffix("_unobserved")


def by_response[T: (Pointwise, LeftOut)](parts: list[tuple[str, T]]) -> dict[str, T]:
    """Join the parts of each observed variable: exact values first, and then limited ones."""
    joined: dict[str, T] = {}
    for name, part in parts:
        if (name := response_name(name)) in joined:
            pairs = zip(joined[name], part, strict=True)
            part = type(part)(*(np.concatenate(pair, axis=-1) for pair in pairs))
        joined[name] = part
    return joined


def pointwise(
    model: LatentModel, theta: np.ndarray, draws: Mapping[str, np.ndarray], with_cdf: bool
) -> tuple[dict[str, Pointwise], dict[str, float]]:
    """The pointwise terms of each observed variable, and DIC.

    DIC uses the joint density of the data, to which the conditional terms of a spatial field do
    not sum. Its plug-in value is at the posterior means of theta and of the linear predictors.
    """
    limits = [response.limits for response in model.responses]
    groups: list[Sites | GaussianResponse] = [
        *model.responses,
        *(s for s in model.sites if not any(s is own for own in limits)),
    ]
    parts, mean_deviance, plug_in = [], 0.0, 0.0
    for group in groups:
        carrier = group.eta if isinstance(group, Sites) else group.factor.residual
        chunks = np.array_split(
            np.arange(len(theta)), 1 + len(theta) * carrier.size // _NUMBERS_AT_ONCE
        )
        terms, average = [], np.zeros((1, carrier.size))
        for rows in filter(len, chunks):
            point = Point(theta[rows])
            latent = _latent(draws, rows)
            values = carrier.value(point, latent)
            average += values.sum(axis=0) / len(theta)
            *term, joint = _evaluate(group, point, values, latent, with_cdf)
            terms.append(term)
            mean_deviance -= 2 * joint.sum() / len(theta)
        parts.append(
            (group.name, Pointwise(*(np.vstack(each) for each in zip(*terms, strict=True))))
        )
        means = {b.name: draws[b.name].mean(axis=0, keepdims=True) for b in carrier.blocks}
        centre = Point(theta.mean(axis=0, keepdims=True))
        plug_in -= 2 * _evaluate(group, centre, average, _latent(means, slice(None)), False)[2][0]
    effective = mean_deviance - plug_in
    return by_response(parts), {"dic": mean_deviance + effective, "dic_parameters": effective}


def _latent(draws: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> Latent:
    return lambda block: draws[block.name][rows].reshape(-1, block.size)


def _evaluate(
    group: Sites | GaussianResponse,
    point: Point,
    values: np.ndarray,
    latent: Latent,
    with_cdf: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pointwise log densities, their CDFs and the joint log density, given eta or the residuals."""
    if isinstance(group, Sites):
        likelihood = group.likelihood(point)
        terms = likelihood.log_density(values)
        return terms, likelihood.cdf(values) if with_cdf else values[:, :0], terms.sum(axis=1)

    precision, scores = group.precisions.value(point), group.scores(point, values)
    z = scores / np.sqrt(precision)
    terms = ((np.log(precision) - z**2 - LOG_2PI) / 2)[:, group.exact]
    upper, joint = z[:, group.exact], _exact_log_density(group, point, values, scores)
    if group.limits is not None:
        limits = cast(Interval, group.limits.likelihood(point))
        x, root = group.limits.eta.value(point, latent), np.sqrt(precision[:, group.limited])
        low, high = (z[:, group.limited] + (limit - x) * root for limit in (limits.y, limits.upper))
        masses = log_normal_mass(low, high)
        terms, upper = np.hstack([terms, masses]), np.hstack([upper, high])
        # The joint probability of the limits has no closed form, so their conditionals stand in.
        joint = joint + masses.sum(axis=1)
    return terms, ndtr(upper) if with_cdf else upper[:, :0], joint


def _exact_log_density(
    response: GaussianResponse, point: Point, residuals: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The joint log density of the exactly known entries, with the others integrated out."""
    if not response.exact.size:
        return np.zeros(len(point))
    total = response.factor.log_normaliser(point) - response.factor.energy(point, residuals)
    others = np.setdiff1d(np.arange(response.value.size), response.exact)
    if not others.size:
        return total
    from scipy.sparse.linalg import splu

    terms = [(key, matrix[others][:, others]) for key, matrix in response.precision_terms]
    scales = np.array([point.product(key) for key, _ in terms]).T
    stacked = np.array([matrix.toarray() for _, matrix in terms if len(others) <= 300])
    for row, score in enumerate(scores[:, others]):
        if stacked.size:
            block = np.tensordot(scales[row], stacked, 1)
            logdet, solved = np.linalg.slogdet(block)[1], np.linalg.solve(block, score)
        else:
            pairs = zip(scales[row], terms, strict=True)
            factor = splu(sparse.csc_array(sum(scale * matrix for scale, (_, matrix) in pairs)))
            logdet, solved = np.log(np.abs(factor.U.diagonal())).sum(), factor.solve(score)
        total[row] += (score @ solved - logdet + len(others) * LOG_2PI) / 2
    return total


def waic(log_densities: list[np.ndarray]) -> dict[str, float]:
    """On the deviance scale, like DIC: lower is better."""
    fit = sum((logsumexp(terms, axis=0) - np.log(len(terms))).sum() for terms in log_densities)
    effective = sum(terms.var(axis=0, ddof=1).sum() for terms in log_densities)
    return {"waic": float(-2 * (fit - effective)), "waic_parameters": float(effective)}


def importance_left_out(terms: Pointwise) -> tuple[LeftOut, np.ndarray]:
    """Leave-one-out measures by Pareto-smoothed importance sampling, and each Pareto k."""
    from arviz_stats.base import array_stats

    log_weights, pareto_k = array_stats.psislw(terms.log_density.T.copy(), axis=-1)
    log_weights = log_weights.T - logsumexp(log_weights.T, axis=0)
    log_cpo = logsumexp(log_weights + terms.log_density, axis=0)
    return LeftOut(log_cpo, (np.exp(log_weights) * terms.cdf).sum(axis=0)), pareto_k
