"""Pointwise log-likelihoods, DIC, WAIC and leave-one-out measures, from draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_slm.inference.inla.criteria import LeftOut, Scores
from pymc_slm.inference.inla.criteria.densities import carrier_of, densities, groups_of
from pymc_slm.inference.lgm import Latent, LatentModel, Point, Sites

# Draws handled at once, which bounds the temporary arrays.
_NUMBERS_AT_ONCE = 2_000_000


class PointwiseCriteria(NamedTuple):
    """log p(y_i | y_-i, latent, theta) and P(Y_i <= y_i | the same), as (draws, observations)."""

    log_density: np.ndarray
    cdf: np.ndarray


def response_name(name: str) -> str:
    """PyMC splits a partly missing variable in two; criteria belong to the whole."""
    return name.removesuffix("_observed").removesuffix("_unobserved").removesuffix("_ranges")


def by_response[T: (PointwiseCriteria, LeftOut)](parts: list[tuple[str, T]]) -> dict[str, T]:
    """Join the parts of each observed variable: exact values first, and then limited ones."""
    joined: dict[str, T] = {}
    for name, part in parts:
        if (name := response_name(name)) in joined:
            pairs = zip(joined[name], part, strict=True)
            part = type(part)(*(np.concatenate(pair, axis=-1) for pair in pairs))
        joined[name] = part
    return joined


def as_one[T: (PointwiseCriteria, LeftOut)](zeros: T, amounts: T, is_positive: np.ndarray) -> T:
    """The terms of each row, from those of whether it is zero and those of the positive rows.

    The parts share no parameter, so this holds for their leave-one-out measures too.
    """
    log_density, cdf = zeros[0].copy(), np.exp(zeros[0])
    log_density[..., is_positive] += amounts[0]
    if amounts[1].size:
        cdf[..., is_positive] = 1 - cdf[..., is_positive] * (1 - amounts[1])
    return type(zeros)(log_density, cdf)


def pointwise(
    model: LatentModel, theta: np.ndarray, draws: Mapping[str, np.ndarray], is_full: bool
) -> tuple[dict[str, PointwiseCriteria], Scores]:
    """The pointwise terms of each observed variable, and if it `is_full` their CDFs and DIC.

    DIC uses the joint density of the data, to which the conditional terms of a spatial field do
    not sum. Its plug-in value is at the posterior means of theta and of the linear predictors.
    """
    parts, scores = [], Scores()
    for group in groups_of(model):
        carrier = carrier_of(group)
        chunks = np.array_split(
            np.arange(len(theta)), 1 + len(theta) * carrier.size // _NUMBERS_AT_ONCE
        )
        terms, average, mean = [], np.zeros((1, carrier.size)), 0.0
        for rows in filter(len, chunks):
            point = Point(theta[rows])
            latent = _latent(draws, rows)
            values = (group.predictor if isinstance(group, Sites) else carrier.value)(point, latent)
            average += values.sum(axis=0) / len(theta)
            *term, joint = densities(group, point, values, latent, is_full, is_full)
            terms.append(term)
            mean += joint.sum() / len(theta)
        parts.append(
            (group.name, PointwiseCriteria(*(np.vstack(each) for each in zip(*terms, strict=True))))
        )
        if not is_full:
            continue
        means = {b.name: draws[b.name].mean(axis=0, keepdims=True) for b in carrier.blocks}
        centre = Point(theta.mean(axis=0, keepdims=True))
        plug_in = densities(group, centre, average, _latent(means, slice(None))).joint[0]
        scores.add_dic(group.name, mean, plug_in)
    return by_response(parts), scores


def _latent(draws: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> Latent:
    return lambda block: draws[block.name][rows].reshape(-1, block.size)


def waic_parts(terms: np.ndarray) -> tuple[float, float]:
    """The sums of the log mean densities, and of the variances of the log densities."""
    return (logsumexp(terms, axis=0) - np.log(len(terms))).sum(), terms.var(axis=0, ddof=1).sum()


def importance_left_out(terms: PointwiseCriteria) -> tuple[LeftOut, np.ndarray]:
    """Leave-one-out measures by Pareto-smoothed importance sampling, and each Pareto k."""
    from arviz_stats.base import array_stats

    log_weights, pareto_k = array_stats.psislw(terms.log_density.T.copy(), axis=-1)
    log_weights = log_weights.T - logsumexp(log_weights.T, axis=0)
    log_cpo = logsumexp(log_weights + terms.log_density, axis=0)
    return LeftOut(log_cpo, (np.exp(log_weights) * terms.cdf).sum(axis=0)), pareto_k
