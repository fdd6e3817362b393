"""Covariates with errors or gaps, against the dense Gaussian that they make."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_slm as slm
from tests.families.regions import DENSE, EYE, N, W, draws, fit, table

DATA = table()[0].assign(sd=np.tile([0.0, 0.3, 0.5, 0.4], N // 4))
GAP = np.arange(N) % 8 == 1
DATA["w"] = (DATA["x"] + DATA["sd"] * np.random.default_rng(1).normal(size=N)).mask(GAP)
FIXED = {"rho": 0.4, "sigma": 0.6, "sigma_me_w": 0.9, "beta[Intercept]": 0.4, "beta[w]": 0.6}


def prior_of_x():
    """Its mean is normal around that of the values given, with 2.5 of their sds."""
    return np.full(N, DATA["w"].mean()), 0.81 * EYE + (2.5 * DATA["w"].std(ddof=0)) ** 2


def conditioned(mean, covariance, H, values, noise):
    total = H @ covariance @ H.T + noise
    gain = covariance @ np.linalg.solve(total, H).T
    evidence = stats.multivariate_normal(H @ mean, total).logpdf(values)
    return mean + gain @ (values - H @ mean), covariance - gain @ H @ covariance, evidence


@pytest.fixture(scope="module")
def durbin():
    priors = FIXED | {"gamma[w]": -0.3}
    model = slm.build_model("eta ~ me(w, sd)", DATA, W, "sdm", missing="impute", priors=priors)
    return model, fit(model, criteria=True, draws=500)


def test_true_values_and_the_evidence_are_those_of_the_dense_model(durbin):
    _, result = durbin
    measured = EYE[~GAP], DATA["w"][~GAP], np.diag(DATA["sd"][~GAP] ** 2)
    mean, covariance, _ = conditioned(*prior_of_x(), *measured)
    A = EYE - 0.4 * DENSE  # the lag is of the true covariate
    response = 0.6 * EYE - 0.3 * DENSE, A @ DATA["eta"] - 0.4, 0.36 * EYE
    mean, covariance, evidence = conditioned(mean, covariance, *response)
    found, rows = slm.summary(result, var_names="me_w"), np.flatnonzero(DATA["sd"])
    assert list(found.index) == [f"me_w[{row}]" for row in rows]
    assert_allclose(found["mean"], mean[rows], atol=1e-6)
    assert_allclose(found["sd"], np.diag(covariance)[rows] ** 0.5, rtol=1e-5)
    expected = evidence + np.linalg.slogdet(A)[1]
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(expected, abs=1e-6)
    assert list(result["log_likelihood"].data_vars) == ["y"]


def test_residuals_and_scenarios_use_the_true_values(durbin):
    model, result = durbin
    x = DATA["w"].to_numpy(copy=True)
    x[DATA["sd"] > 0] = draws(result, "me_w").mean(axis=0)
    A, slopes = EYE - 0.4 * DENSE, 0.6 * EYE - 0.3 * DENSE
    assert_allclose(
        slm.residuals(result, model)["mean"], A @ DATA["eta"] - 0.4 - slopes @ x, atol=1e-9
    )
    # Measured values rise by one, and missing ones are set to exactly two.
    changed = DATA.assign(w=(DATA["w"] + 1).fillna(2), sd=DATA["sd"].mask(GAP, 0))
    expected = np.linalg.solve(A, slopes @ np.where(GAP, 2 - x, 1))
    assert_allclose(slm.predict(result, model, changed, what="change")["mean"], expected, atol=1e-9)


def test_new_rows_get_their_true_values_from_the_covariates_model():
    priors = FIXED | {"sigma_noise": 0.6}
    model = slm.build_model("eta ~ me(w, sd)", DATA, missing="impute", priors=priors)
    result = fit(model, draws=1000)
    level = DATA["w"].mean() + DATA["w"].std(ddof=0) * draws(result, "me_w_regression_raw")
    # As long as the fitted table, with which it must not be mistaken.
    new = {"w": np.resize([3.0, 3.0, np.nan], N), "sd": np.resize([0.0, 0.9, np.nan], N)}
    found = slm.predict(result, model, new, what="mean")[:3]
    trust = np.array([1, 0.5, 0])
    sd = 0.6 * np.sqrt(0.81 * (1 - trust) + (1 - trust) ** 2 * level.var())
    assert_allclose(found["mean"], 0.4 + 0.6 * (3 * trust + (1 - trust) * level.mean()), atol=0.03)
    assert_allclose(found["sd"], sd, rtol=0.05, atol=1e-9)


def test_the_coefficient_has_the_posterior_of_quadrature():
    priors = FIXED | {"beta[w]": pm.Normal.dist(0, 1)}
    model = slm.build_model("eta ~ me(w, sd)", DATA, W, missing="impute", priors=priors)
    measured = EYE[~GAP], DATA["w"][~GAP], np.diag(DATA["sd"][~GAP] ** 2)
    mean, covariance, _ = conditioned(*prior_of_x(), *measured)
    grid, y = np.linspace(-0.2, 1.6, 91), (EYE - 0.4 * DENSE) @ DATA["eta"] - 0.4
    logs = [conditioned(mean, covariance, b * EYE, y, 0.36 * EYE)[2] - b**2 / 2 for b in grid]
    weights = np.exp(logs) / np.exp(logs).sum()
    centre, found = weights @ grid, slm.summary(fit(model))
    sd, ends = np.sqrt(weights @ (grid - centre) ** 2), weights.cumsum() - weights / 2
    expected = np.array([centre, sd, *np.interp([0.025, 0.975], ends, grid)])
    for row, factor in (("beta[w]", 1), ("total[w]", 1 / 0.6)):
        own = found.loc[row, ["mean", "sd", "2.5%", "97.5%"]]
        assert_allclose(own, expected * factor, atol=0.05 * sd * factor)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("eta ~ me(x)", {}, r"Write me\(x, sd\)"),
        ("eta ~ me(x, z)", {}, "negative.*rows"),
        ("eta ~ me(x, sd) + x", {}, "twice"),
        ("eta ~ me(x, sd) + I(x**2)", {}, r"one plain numeric term.*I\(x \*\* 2\)"),
        ("eta ~ me(x, sd):z", {}, "term of its own"),
        ("eta ~ exp(me(x, sd))", {}, "term of its own"),
        ("eta ~ w * z", {"missing": "impute"}, "one plain numeric term"),
        ("eta ~ rw2(w)", {"missing": "impute"}, "missing"),
        ("eta ~ w", {}, "missing='impute'"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model(formula, DATA, W, **options)


def test_errors_as_large_as_the_covariates_spread_are_doubted():
    with pytest.warns(UserWarning, match="margin of error"):
        slm.build_model("eta ~ me(x, 1.5)", DATA, W)


def test_a_users_own_me_is_refused():
    with pytest.raises(ValueError, match="you also have a function called me"):
        slm.build_model("eta ~ me(x, z)", DATA, W, context={"me": np.hypot})
