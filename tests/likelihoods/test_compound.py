"""The likelihoods of amounts, ratings, zeros and ranges, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_slm.numerics import likelihoods as lk

ONES, COUNTS = np.ones(4), np.array([0.0, 1, 3, 40])
SHARES, AMOUNTS = np.array([0.001, 0.3, 0.6, 0.97]), np.array([0.0, 0.2, 3, 25])
LOW, HIGH = np.array([-np.inf, -1, 0.5, 0.6]), np.array([-1, 0.5, 0.6, np.inf])
FROM, TO = np.array([0.0, 1, 5, 12]), np.array([4, 4, 60, np.inf])
POISSON, BINOMIAL = lk.Poisson(COUNTS), lk.NegativeBinomial(COUNTS, 2.5 * ONES)


def poisson(eta):
    return stats.poisson(np.exp(eta))


def binomial(eta):
    return stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta)))


def weibull(eta):
    return stats.weibull_min(2.5, scale=np.exp(eta))


def plain(peer, y):
    return lambda eta: (peer(eta).pdf(y), peer(eta).cdf(y))


def between(peer, low, high):
    def both(eta):
        d = peer(eta)
        mass = np.where(d.cdf(low) < 0.5, d.cdf(high) - d.cdf(low), d.sf(low) - d.sf(high))
        return mass, d.cdf(high)

    return both


def two_part(peer, is_hurdle):
    def both(eta):
        d, positive = peer(eta), peer(eta).sf(0) if is_hurdle else 1.0
        zero = 0.3 + 0.7 * d.pmf(0) * (not is_hurdle)
        mass = np.where(COUNTS > 0, 0.7 * d.pmf(COUNTS) / positive, zero)
        return mass, 1 - 0.7 * d.sf(COUNTS) / positive

    return both


def tweedie(y, dispersion, power):
    """The mixture of gammas itself, summed over every count that could matter."""

    def both(eta):
        rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
        count = np.arange(1, 20 + 3 * max(rate.max(), y.max() / dispersion))[:, None, None]
        scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
        sums = stats.gamma(count * (2 - power) / (power - 1), scale=scale)
        weights, zero = stats.poisson.pmf(count, rate), np.exp(-rate)
        density = (weights * sums.pdf(np.maximum(y, 1e-9))).sum(axis=0)
        return np.where(y > 0, density, zero), zero + (weights * sums.cdf(y)).sum(axis=0)

    return both


CASES = {
    "beta": (
        lk.Beta(SHARES, 7 * ONES),
        plain(lambda e: stats.beta(7 * special.expit(e), 7 * special.expit(-e)), SHARES),
    ),
    "weibull": (lk.Weibull(SHARES, 2.5 * ONES), plain(weibull, SHARES)),
    "tweedie": (lk.TweedieAmounts.of(AMOUNTS, 1.3 * ONES, 1.4 * ONES), tweedie(AMOUNTS, 1.3, 1.4)),
    "logistic": (lk.LogisticInterval(LOW, HIGH), between(stats.logistic, LOW, HIGH)),
    "probit": (lk.NoisyInterval(LOW, HIGH, ONES), between(stats.norm, LOW, HIGH)),
    "inflated": (lk.ZeroInflated(COUNTS, 0.7 * ONES, POISSON), two_part(poisson, False)),
    "inflated_binomial": (lk.ZeroInflated(COUNTS, 0.7 * ONES, BINOMIAL), two_part(binomial, False)),
    "hurdle": (lk.Hurdle(COUNTS, 0.7 * ONES, POISSON), two_part(poisson, True)),
    "hurdle_binomial": (lk.Hurdle(COUNTS, 0.7 * ONES, BINOMIAL), two_part(binomial, True)),
    "suppressed": (lk.Ranged(FROM, TO, POISSON, True), between(poisson, FROM - 1, TO)),
    "suppressed_binomial": (lk.Ranged(FROM, TO, BINOMIAL, True), between(binomial, FROM - 1, TO)),
    "durations": (
        lk.Ranged(FROM / 10, TO / 10, lk.Weibull(ONES, 2.5 * ONES), False),
        between(weibull, FROM / 10, TO / 10),
    ),
}


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", CASES)
def test_density_cdf_and_derivatives(name):
    likelihood, peer = CASES[name]
    eta, h = np.linspace(-2, 2, 7)[:, None] * ONES, 1e-3
    density, cdf = peer(eta)
    np.testing.assert_allclose(likelihood.log_density(eta), np.log(density), rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(likelihood.cdf(eta), cdf, atol=1e-6)
    above, below = (
        np.array([likelihood.log_density(e), *likelihood.derivatives(e)[:2]])
        for e in (eta + h, eta - h)
    )
    np.testing.assert_allclose(likelihood.derivatives(eta), (above - below) / 2 / h, 1e-3, 1e-4)
    np.testing.assert_allclose(likelihood.slope(eta), (above - below)[0] / 2 / h, 2e-3, 1e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("mean", "sd"), [(-1.5, 0.25), (2.5, 0.3), (0.3, 0.85), (1.0, 2.5)])
def test_tilted_moments_match_quadrature(name, mean, sd):
    likelihood, step = CASES[name][0], 1 / 128
    eta = np.arange(-16, 16, step)[:, None]
    cavity = stats.norm.logpdf(eta, mean, sd)
    terms = likelihood.log_density(eta * ONES) + cavity
    weights = special.softmax(terms, axis=0)
    centre = (weights * eta).sum(axis=0)
    variance, third = ((weights * (eta - centre) ** k).sum(axis=0) for k in (2, 3))
    found = likelihood.tilted(mean * ONES, sd**2 * ONES, mean * ONES, sd * ONES)
    log_mass = special.logsumexp(terms, 0) + np.log(step)
    np.testing.assert_allclose(found.log_mass, log_mass, atol=1e-3)
    np.testing.assert_allclose((found.mean - centre) / variance**0.5, 0, atol=2e-3)
    np.testing.assert_allclose(found.variance, variance, rtol=4e-3)
    np.testing.assert_allclose((found.third - third) / variance**1.5, 0, atol=3e-2)
    expected = (np.exp(cavity) * likelihood.cdf(eta * ONES))[::4].sum(axis=0) * 4 * step
    found = likelihood.predictive_cdf(mean * ONES, sd**2 * ONES)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.02, 0.4, 2.2, 30.0])
def test_the_tweedie_series_holds_however_wide_it_is(dispersion, power):
    y = np.array([0.5, 1.0, 3.0, 12.0])
    likelihood, eta = lk.TweedieAmounts.of(y, dispersion * ONES, power * ONES), np.log([y])
    density, cdf = tweedie(y, dispersion, power)(eta)
    np.testing.assert_allclose(likelihood.log_density(eta), np.log(density), atol=1e-4)
    np.testing.assert_allclose(likelihood.cdf(eta), cdf, atol=1e-4)
