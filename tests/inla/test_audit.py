"""Draws are from the exact posterior, and the check of the approximation mends what it finds."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_slm as slm
from validation.sweep.draws import worst_gap

QUIET = {"random_seed": 0, "progressbar": False}
X = np.linspace(-2, 2, 60)


def test_draws_behind_a_wall_match_quadrature_in_both_tails():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(pm.Normal("u", -1, 2.2, shape=50)), observed=np.zeros(50))
        draws = slm.fit(**QUIET)["posterior"]["u"].values.ravel()
    u = np.linspace(-18, 5, 4001)
    weights = special.softmax(-np.exp(u) - ((u + 1) / 2.2) ** 2 / 2)
    levels, sd = [0.001, 0.025, 0.5, 0.975, 0.999], np.sqrt(np.cov(u, aweights=weights))
    expected = np.interp(levels, weights.cumsum() - weights / 2, u)
    np.testing.assert_allclose(np.quantile(draws, levels), expected, atol=0.05 * sd)
    rate_sd = np.sqrt(np.cov(np.exp(u), aweights=weights))
    assert np.exp(draws).std() == pytest.approx(rate_sd, rel=0.02)


def separated(width):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, width, shape=2)
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * X, observed=X > 0)
    a, b = np.meshgrid(np.linspace(-0.8, 0.8, 81) * width, np.linspace(0, 6, 301) * width)
    fit = special.log_expit(np.sign(X) * (a[..., None] + b[..., None] * X)).sum(axis=-1)
    return model, b[:, 0], special.softmax(fit - (a * a + b * b) / 2 / width**2).sum(axis=1)


@pytest.mark.parametrize("width", [2.5, 10])
def test_a_separated_slope_is_mended_whatever_the_seed(width):
    """Expectation propagation alone understates its sd by 8% and 19%."""
    model, slope, weights = separated(width)
    result = slm.fit(model, **QUIET)
    found, sd = slm.summary(result).loc["beta[1]"], np.sqrt(np.cov(slope, aweights=weights))
    assert found["mean"] == pytest.approx(slope @ weights, abs=0.05 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.03)
    assert 0 < result.attrs["approximation_error"] < 0.04
    other = slm.fit(model, draws=5, random_seed=1, progressbar=False)
    pd.testing.assert_frame_equal(slm.summary(other), slm.summary(result), check_exact=True)


def test_the_stored_error_is_that_of_a_strategy_that_is_left_as_it_is():
    model, slope, weights = separated(2.5)
    result = slm.fit(model, strategy="gaussian", **QUIET)
    found = slm.summary(result).loc["beta[1]"]
    gap = (slope @ weights - found["mean"]) / found["sd"]
    assert gap > 0.2
    assert result.attrs["approximation_error"] == pytest.approx(gap, rel=0.25)


def test_gaussian_data_have_no_such_error():
    model = slm.build_model("CMEDV ~ RM", *slm.datasets.boston())
    assert slm.fit(model, draws=5).attrs["approximation_error"] == 0


RESPONSES = {
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    "logit": lambda rng, eta: rng.binomial(1, special.expit(eta)),
    "gamma": lambda rng, eta: rng.gamma(0.8, np.exp(eta)),
    "student_t": lambda rng, eta: eta + rng.standard_t(3, len(eta)),
    "zero_inflated_poisson": lambda rng, eta: rng.poisson(np.exp(eta + 1)) * (X % 0.3 > 0.08),
}


def generated(per_family):
    rng = np.random.default_rng(0)
    return [
        (
            family,
            str(rng.choice(["none", "slm", "icar"])),
            rng.choice([0.5, 1.5]),
            rng.integers(1000),
        )
        for family in sorted(RESPONSES) * per_family
    ]


def test_totals_on_a_mesh_have_no_wild_draws(shared):
    tows = pd.read_csv(shared / "data/pcod/pcod.csv").query("density > 0 and year <= 2009")
    grid = pd.read_csv(shared / "data/pcod/grid.csv").iloc[::20].assign(year=2009)
    terms = "matern(X, Y, mesh=mesh) + matern(X, Y, mesh=mesh):iid(year)"
    mesh = slm.Mesh(pd.concat([tows, grid])[["X", "Y"]], max_edge=25)  # noqa: F841
    priors = {"range_matern_X_Y": 12.0, "range_matern_X_Y_iid_year": 15.0}
    model = slm.build_model(f"density ~ C(year) + {terms}", tows, family="gamma", priors=priors)
    with warnings.catch_warnings(action="ignore"):
        result = slm.fit(model, draws=250, **QUIET)
    total = slm.totals(result, model, "year", grid).iloc[0]
    assert 1 < total["mean"] / total["50%"] < 1.1
    assert worst_gap(result).sds < 0.05
