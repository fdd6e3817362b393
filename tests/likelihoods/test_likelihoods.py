"""Each likelihood against SciPy's distributions, finite differences and brute-force quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_slm.numerics import likelihoods as lk

COUNTS, ONES = np.array([0.0, 1, 3, 40]), np.ones(4)
TRIALS, BINARY, REAL = (
    np.array([9.0, 1, 3, 60]),
    np.array([0.0, 1, 1, 0]),
    np.array([-6, 0.2, 1, 3]),
)
CASES = {
    "poisson": (lk.Poisson(COUNTS), lambda e: stats.poisson(np.exp(e))),
    "negative_binomial": (
        lk.NegativeBinomial(COUNTS, 2.5 * ONES),
        lambda e: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(e))),
    ),
    "logit": (
        lk.Binomial(COUNTS, TRIALS, "logit"),
        lambda e: stats.binom(TRIALS, special.expit(e)),
    ),
    "probit": (
        lk.Binomial(COUNTS, TRIALS, "probit"),
        lambda e: stats.binom(TRIALS, special.ndtr(e)),
    ),
    "binary": (lk.Binomial(BINARY, ONES, "probit"), lambda e: stats.binom(1, special.ndtr(e))),
    "cloglog": (
        lk.Binomial(COUNTS, TRIALS, "cloglog"),
        lambda e: stats.binom(TRIALS, -np.expm1(-np.exp(e))),
    ),
    "gamma": (lk.Gamma(COUNTS + 0.1, 3 * ONES), lambda e: stats.gamma(3, scale=np.exp(e) / 3)),
    "normal": (lk.Normal(REAL, 0.3 * ONES), lambda e: stats.norm(e, 0.3)),
    "student": (lk.StudentT(REAL, 0.3 * ONES, 3 * ONES), lambda e: stats.t(3, e, 0.3)),
    "cauchy": (lk.StudentT(REAL, 0.3 * ONES, ONES), lambda e: stats.t(1, e, 0.3)),
    "light": (lk.StudentT(REAL, 0.3 * ONES, 60 * ONES), lambda e: stats.t(60, e, 0.3)),
}
INTERVAL = lk.Interval(np.array([-np.inf, 0, 1, 2]), np.array([0, np.inf, 2.5, 2.25]))


@pytest.mark.parametrize("name", CASES)
def test_density_cdf_and_derivatives(name):
    likelihood, peer = CASES[name]
    eta, h = np.linspace(-2, 2, 7)[:, None] * ONES, 1e-5
    density = getattr(peer(eta), "logpmf", None) or peer(eta).logpdf
    np.testing.assert_allclose(likelihood.log_density(eta), density(likelihood.y), rtol=1e-8)
    np.testing.assert_allclose(likelihood.cdf(eta), peer(eta).cdf(likelihood.y), atol=1e-10)
    above, below = (
        np.array([likelihood.log_density(e), *likelihood.derivatives(e)[:2]])
        for e in (eta + h, eta - h)
    )
    np.testing.assert_allclose(likelihood.derivatives(eta), (above - below) / 2 / h, 1e-5, 1e-6)


def test_probit_derivatives_follow_their_asymptotes():
    first, second, third = CASES["binary"][0].derivatives(np.array([30.0, -30, 30, -30]))
    np.testing.assert_allclose(first, [-30 - 1 / 30, 30 + 1 / 30, 0, 0], atol=1e-4)
    np.testing.assert_allclose(second, [-1 + 1 / 900, -1 + 1 / 900, 0, 0], atol=1e-5)
    assert np.abs(third).max() < 1e-4


@pytest.mark.parametrize("name", [*CASES, "interval"])
@settings(max_examples=8)
@given(mean=st.floats(-2, 3), log_sd=st.floats(-1.5, 1.8))
def test_tilted_moments_match_quadrature(name, mean, log_sd):
    likelihood, sd = INTERVAL if name == "interval" else CASES[name][0], np.exp(log_sd)
    step = 1 / 1024
    eta = (np.arange(-48, 48, step) + step / 2)[:, None]
    cavity = stats.norm.logpdf(eta, mean, sd)
    with np.errstate(all="ignore"):
        terms = likelihood.log_density(eta * ONES) + cavity
        found = likelihood.tilted(mean * ONES, sd**2 * ONES, mean * ONES, sd * ONES)
    weights = special.softmax(terms, axis=0)
    centre = (weights * eta).sum(axis=0)
    variance, third = ((weights * (eta - centre) ** k).sum(axis=0) for k in (2, 3))
    np.testing.assert_allclose(
        found.log_mass, special.logsumexp(terms, 0) + np.log(step), atol=1e-3
    )
    np.testing.assert_allclose((found.mean - centre) / variance**0.5, 0, atol=2e-3)
    np.testing.assert_allclose(found.variance, variance, rtol=4e-3)
    np.testing.assert_allclose((found.third - third) / variance**1.5, 0, atol=3e-2)
    if name != "interval":
        expected = (np.exp(cavity) * likelihood.cdf(eta[::1] * ONES)).sum(axis=0) * step
        found = likelihood.predictive_cdf(mean * ONES, sd**2 * ONES)
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_interval_quantiles_match_scipy():
    z = np.linspace(-4, 4, 9)[:, None]
    for mean in (-12.0, 0.5, 12.0):
        peer = stats.truncnorm(INTERVAL.y - mean, INTERVAL.upper - mean, mean)
        found = INTERVAL.quantile(mean * ONES, ONES, z)
        np.testing.assert_allclose(found, peer.ppf(special.ndtr(z)), atol=1e-7)
