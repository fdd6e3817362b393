"""Marginals of hyperparameters, and the divergence between two approximations."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.cloud import tabulated
from pymc_slm.inference.inla.integration.rule import Rule, Scattered
from pymc_slm.inference.inla.solver import Moments
from pymc_slm.inference.lgm import Affine, Point
from pymc_slm.results import Marginal, stack
from pymc_slm.results.components import lognormal_line, lognormal_shape
from pymc_slm.results.knots import accuracy_for


def function_marginal(value: Affine, rule: Rule) -> Marginal:
    """The marginals of a function of theta alone."""
    at_nodes = value.value(Point(rule.theta))
    still = np.zeros_like(at_nodes)
    if value.size > limit.MOST_CARRIED:
        return rule.marginal(Moments(at_nodes, still))
    t, weights = rule.cloud()
    values, unknown = value.value(Point(rule.space.natural(t))), np.full(1, np.nan)
    tables = []
    for column in range(value.size):
        if (table := _monotone(value.take(np.array([column])), rule)) is None:
            if not isinstance(rule, Scattered):
                return rule.marginal(Moments(at_nodes, still))
            x = tabulated(values[:, column], weights)
            table = Marginal(unknown, unknown, x[None], limit.CDF_LEVELS[None])
        tables.append(table)
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    has_mean, has_variance = rule.existing(at_nodes, still)
    return replace(
        stack(tables),
        mean=np.where(has_mean, mean, np.nan),
        sd=np.where(has_variance, sd, np.nan),
    )


def _monotone(element: Affine, rule: Rule) -> Marginal | None:
    """The CDF of a monotone function of one axis, such as sigma = tau**-0.5; else None."""
    element = Affine(((key, m) for key, m in element.terms.items() if m.any()), element.shape)
    if len(element.axes) != 1:
        return None
    (axis,) = element.axes
    knots, cdf = rule.cdfs[axis]
    t = np.tile(rule.t[0], (len(knots), 1))
    t[:, axis] = knots
    x = element.value(Point(rule.space.natural(t)))[:, 0]
    if x[-1] < x[0]:
        x, cdf = x[::-1], 1 - cdf[::-1]
    unknown = np.full(1, np.nan)
    return Marginal(unknown, unknown, x[None], cdf[None]) if (np.diff(x) >= 0).all() else None


def shifted_lognormal(moments: Moments) -> Marginal:
    """For one row of moments. Its quantiles are known, so no knots need be searched for."""
    mean, sd, skew = np.array(moments)[:, 0, :, None]
    scores, shape = accuracy_for(len(mean)).start, lognormal_shape(skew)
    slope, intercept = lognormal_line(shape)
    x = mean + sd / shape * np.expm1((scores - intercept) / slope)
    return Marginal(mean[:, 0], sd[:, 0], x, np.where(sd > 0, ndtr(scores), scores > 0))


def divergence(first: Moments, second: Moments, weights: np.ndarray) -> np.ndarray:
    """The symmetric Kullback-Leibler divergence (the mean of both directions) of two mixtures.

    It is expanded in their first three cumulants, which is accurate while it is small.
    """

    def cumulants(moments: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = weights @ moments.mean
        gap, skew = moments.mean - mean, 0.0 if moments.skew is None else moments.skew
        variance = weights @ (moments.sd**2 + gap**2) + 1e-300
        third = weights @ (skew * moments.sd**3 + 3 * gap * moments.sd**2 + gap**3)
        return mean, variance, np.nan_to_num(third / variance**1.5)

    (m1, v1, s1), (m2, v2, s2) = cumulants(first), cumulants(second)
    return (v1 / v2 + v2 / v1 - 2 + (m1 - m2) ** 2 * (1 / v1 + 1 / v2)) / 4 + (s1 - s2) ** 2 / 12
