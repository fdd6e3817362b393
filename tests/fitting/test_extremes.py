"""Ordinary models on numbers that are very large, exact, wild, or very little dispersed."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import pymc_slm as slm
from pymc_slm.model.distributions.tweedie import TweedieRV
from validation.sweep.draws import worst_gap

QUIET = {"random_seed": 0, "progressbar": False}
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=150), "g": rng.integers(10, size=150)})
Y = 2 * DATA.x + rng.normal(size=10)[DATA.g] + rng.normal(size=150)


def grouped(y, **more):
    return slm.fit(slm.build_model("y ~ x + iid(g)", DATA.assign(y=y), **more), **QUIET)


@pytest.mark.parametrize("unit", [1e-10, 1e10, 1e14])
def test_the_unit_of_the_response_only_scales_the_fit(unit):
    np.testing.assert_allclose(slm.summary(grouped(Y * unit)) / unit, slm.summary(grouped(Y)), 2e-3)


def test_a_vague_prior_far_from_the_data_does_not_break_the_search():
    priors = {"tau_noise": pm.Gamma.dist(0.01, 0.01), "sigma_iid_g": pm.HalfNormal.dist(1e11)}
    slope = slm.summary(grouped(Y * 1e10, priors=priors)).loc["beta[x]"] / 1e10
    np.testing.assert_allclose(slope, slm.summary(grouped(Y)).loc["beta[x]"], rtol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_a_response_without_noise_is_refused_when_it_is_built(family):
    with pytest.raises(ValueError, match="leaves no noise"):
        slm.build_model("y ~ x + iid(g)", DATA.assign(y=2 * DATA.x + DATA.g), family=family)


def test_one_written_by_hand_is_refused_when_it_is_fitted():
    x, g = DATA.x.to_numpy(), DATA.g.to_numpy()
    with pm.Model(), pytest.raises(ValueError, match="leaves no noise"):
        mean = pm.Normal("b", 0, 10) * x + pm.Normal("u", 0, pm.HalfNormal("s", 10), shape=10)[g]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=2 * x + g)
        slm.fit(**QUIET)


def test_the_size_of_a_wild_outlier_hardly_matters():
    wild = grouped(Y.mask(Y.index == 3, 1e9), family="student_t")
    sd = slm.summary(wild).loc["sigma_iid_g", "sd"]
    assert sd == pytest.approx(float(wild["posterior"]["sigma_iid_g"].std()), rel=0.05)
    assert sd == pytest.approx(slm.summary(grouped(Y)).loc["sigma_iid_g", "sd"], rel=0.15)
    assert worst_gap(wild).sds < 0.05


def negative_binomial(level):
    return lambda rng, m, alpha: rng.negative_binomial(alpha, alpha / (alpha + level * m))


def tweedie(rng, m, dispersion):
    return TweedieRV.rng_fn(rng, m, np.array(dispersion), np.array(1.5), None)


def beta(rng, m, alpha):
    return rng.beta(alpha * expit(np.log(m)), alpha * expit(-np.log(m))).clip(1e-12, 1 - 1e-12)


@pytest.mark.parametrize(
    ("family", "simulate", "value"),
    [
        *[("negative_binomial", negative_binomial(6000), alpha) for alpha in (0.1, 3000)],
        *[("negative_binomial", negative_binomial(3), alpha) for alpha in (0.1, 1e4)],
        *[("gamma", lambda rng, m, a: rng.gamma(a, m / a), alpha) for alpha in (0.1, 1e5)],
        *[("beta", beta, alpha) for alpha in (0.5, 1e5)],
        *[("weibull", lambda rng, m, a: m * rng.weibull(a, 30), alpha) for alpha in (0.2, 300)],
        *[("tweedie", tweedie, dispersion) for dispersion in (1e-4, 8.0)],
    ],
)
def test_a_default_dispersion_leaves_the_slope_to_the_data(family, simulate, value):
    x = DATA.x[:30]
    data = pd.DataFrame({"x": x, "y": simulate(np.random.default_rng(0), np.exp(x / 2), value)})
    wide = {"dispersion" if family == "tweedie" else "alpha": pm.LogNormal.dist(np.log(value), 5)}
    with warnings.catch_warnings(action="ignore"):
        default, expected = (
            slm.summary(slm.fit(slm.build_model("y ~ x", data, family=family, priors=p), draws=5))
            for p in (None, wide)
        )
    assert default.loc["beta[x]", "sd"] == pytest.approx(expected.loc["beta[x]", "sd"], rel=0.1)
