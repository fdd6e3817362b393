"""Recognise the likelihoods that have hand-written derivatives, however they are spelled."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.tensor.random import basic as random
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.inference.lgm import Affine, Point, Sites
from pymc_slm.inference.reader.elementwise import combine, logarithm
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.values import (
    Pointwise,
    Value,
    applies,
    as_affine,
    blocks_of,
    broadcast,
    given_theta,
    is_constant,
    leaves,
)
from pymc_slm.model.distributions import probit, tweedie
from pymc_slm.numerics import likelihoods

# Operations without kinks or jumps. Two expressions made of these that agree on an interval
# agree everywhere, so a link can be proved by comparing values.
_ARITHMETIC = ps.Add | ps.Sub | ps.Neg | ps.Mul | ps.TrueDiv | ps.Reciprocal
_CURVES = ps.Exp | ps.Expm1 | ps.Log | ps.Log1p | ps.Softplus | ps.Sigmoid | ps.Tanh
_ANALYTIC = _ARITHMETIC | _CURVES | ps.Erf | ps.Erfc
_KINKED = ps.Clip | ps.Switch | ps.Maximum | ps.Minimum | ps.Abs

# A likelihood, its linear predictor (None if it has none) and its other parameters.
type Match = tuple


def sites_of(name: str, y: np.ndarray, match: Match | None) -> Sites | None:
    if match is None:
        return None
    family, eta, *others = match
    if eta is None or isinstance(eta, Pointwise) or any(blocks_of(other) for other in others):
        return None
    return Sites(
        name,
        as_affine(broadcast(eta, y.shape), f"the linear predictor of {name!r}").ravel(),
        partial(family, y.ravel()),
        tuple(_by_row(given_theta(other, name), other.shape, y.shape) for other in others),
    )


def _by_row(function: Callable, shape: tuple[int, ...], full: tuple[int, ...]) -> Callable:
    padded = (1,) * (len(full) - len(shape)) + shape

    def values(point: Point) -> np.ndarray:
        batch = function(point).reshape(len(point), *padded)
        return np.broadcast_to(batch, (len(point), *full)).reshape(len(point), -1)

    return values


def match_of(dist: Variable, reader: GraphReader) -> Match | None:
    """By the very class of its Op, since a subclass may have another density."""
    kind = type(dist.owner.op)
    if not (issubclass(kind, RandomVariable) or kind is pm.Weibull.rv_type):
        return None
    match kind, reader.parameters(dist):
        case random.NormalRV, (mu, sigma):
            return likelihoods.Normal, mu, sigma
        case random.LogNormalRV, (mu, sigma):
            return likelihoods.LogNormal.of, mu, sigma
        case random.StudentTRV, (nu, mu, sigma):
            return likelihoods.StudentT, mu, sigma, nu
        case random.PoissonRV, (mu,):
            return likelihoods.Poisson, logarithm(mu)
        case random.GammaRV, (alpha, scale):
            return likelihoods.Gamma, logarithm(combine(ps.mul, alpha, scale)), alpha
        case pm.Weibull.rv_type, (alpha, scale):
            return likelihoods.Weibull, logarithm(scale), alpha
        case tweedie.TweedieRV, (mu, dispersion, power):
            return likelihoods.TweedieAmounts.of, logarithm(mu), dispersion, power
        case random.BetaRV, (a, b):
            (eta, total), (opposite, other) = _scaled_share(a), _scaled_share(b)
            if eta and opposite and eta.same_as(-opposite) and _same(total, other):
                return likelihoods.Beta, eta, total
        case random.NegBinomialRV, (alpha, p):
            (link, odds), log_alpha = link_of(p), logarithm(alpha)
            if link == "logit" and log_alpha is not None:
                return likelihoods.NegativeBinomial, log_alpha - odds, alpha
        case probit.ProbitRV, (trials, eta):
            return partial(likelihoods.Binomial, link="probit"), eta, trials
        case random.BernoulliRV, (p,):
            link, linked = link_of(p)
            return partial(likelihoods.Binomial, link=link), linked, np.ones(())
        case random.BinomialRV, (trials, p):
            link, linked = link_of(p)
            return partial(likelihoods.Binomial, link=link), linked, trials
    return None


def _scaled_share(value: Value) -> tuple[Affine | None, Value]:
    """eta and c, if the value is c / (1 + exp(-eta))."""
    if applies(value, ps.Mul) and len(value.arguments) == 2:
        for share, scale in (value.arguments, value.arguments[::-1]):
            if not blocks_of(scale) and (found := link_of(share))[0] == "logit":
                return found[1], scale
    return None, value


def single_predictor(values: Sequence[Value]) -> Affine | None:
    """The one affine map through which the values depend on the latent vector, if there is one."""
    found = [leaf for value in values for leaf in leaves(value)]
    return found[0] if found and all(found[0].same_as(leaf) for leaf in found) else None


def has_kink(value: Value) -> bool:
    """Whether a value is a kinked function of a linear predictor, as a clipped rate is."""
    return applies(value, _KINKED) and bool(blocks_of(value)) and logarithm(value) is None


def _is_analytic(value: Value) -> bool:
    if isinstance(value, Pointwise):
        return applies(value, _ANALYTIC) and all(map(_is_analytic, value.arguments))
    return is_constant(value) or bool(value.blocks)


def _log_odds(p: Pointwise) -> Affine | None:
    """log(a / b), if p is written a / (a + b) and that logarithm is affine."""
    total = p.arguments[-1]
    if not (isinstance(p.op, ps.TrueDiv) and applies(total, ps.Add)):
        return None
    share, terms = p.arguments[0], total.arguments
    others = [term for term in terms if not _same(term, share)]
    if len(terms) != 2 or len(others) != 1:
        return None
    return logarithm(Pointwise(ps.true_div, (share, others[0]), p.shape))


def _same(first: Value, second: Value) -> bool:
    if isinstance(first, Pointwise) or isinstance(second, Pointwise):
        return first is second
    return Affine.of(first).same_as(Affine.of(second))


def link_of(p: Value) -> tuple[str, Affine | None]:
    """A link g and an affine eta for which g(p) = eta; or "" and None."""
    if not isinstance(p, Pointwise):
        return "", None
    if isinstance(p.op, ps.Sigmoid):
        return ("logit", p.arguments[0]) if isinstance(p.arguments[0], Affine) else ("", None)
    if (odds := _log_odds(p)) is not None:
        return "logit", odds
    inner = single_predictor([p])
    if inner is None or not _is_analytic(p):
        return "", None
    probes = np.array([0.0, 1.0, -0.83, 0.37, -0.29, 0.71]).reshape(-1, *[1] * len(p.shape))
    values = p.replay(lambda leaf: np.asarray(leaf, dtype=float) if is_constant(leaf) else probes)
    for name, link in likelihoods.LINKS.items():
        linked = link.forward(values)
        intercept, slope = linked[0], linked[1] - linked[0]
        if np.abs(linked - intercept - slope * probes).max() < 1e-11:
            return name, inner * np.round(slope, 13) + np.round(intercept, 13)
    return "", None
