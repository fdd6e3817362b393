"""Criteria and the shape of marginals, against quadrature, refits and many draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm
from tests.graphs import contiguity

W = slm.Weights(contiguity(49))
PRIORS = {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(2)}
PRIORS["sigma_noise"] = PRIORS["sigma"]
SCORES = ["dic", "dic_parameters", "waic", "waic_parameters"]


@pytest.fixture(scope="module")
def data():
    return simulated()


def simulated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=W.n)
    y = np.linalg.solve(np.eye(W.n) - 0.4 * W.sparse, 1 + 0.6 * x + 0.5 * rng.normal(size=W.n))
    return pd.DataFrame({"x": x, "y": y, "count": rng.poisson(np.exp(y)), "g": np.arange(W.n) % 6})


@pytest.mark.parametrize(
    ("response", "kind", "family", "raised"),
    [
        ("y", "slm", "gaussian", 6.0),
        ("y", "slm", "gaussian", 12.5),
        ("y", "iid", "gaussian", 12.5),
        ("count", "slm", "poisson", 20_000),
    ],
)
def test_an_outliers_cpo_equals_a_refit_without_it(data, response, kind, family, raised):
    def fit(value, **arguments):
        table = data.assign(**{response: data[response].mask(data.index == 20, value)})
        model = slm.build_model(f"{response} ~ x", table, W, kind, family, priors=PRIORS)
        return slm.fit(model, draws=5, **arguments)

    whole, without = fit(data[response][20] + raised, criteria=True), fit(np.nan)
    expected = whole.attrs["log_marginal_likelihood"] - without.attrs["log_marginal_likelihood"]
    assert expected < -20
    assert whole["criteria"]["y_log_cpo"][20] == pytest.approx(expected, abs=0.03)
    assert whole["criteria"]["y_pit"][20] == pytest.approx(1, abs=1e-6)


def test_an_outliers_cpo_is_the_student_t_density_of_a_normal_sample():
    y = np.append(np.random.default_rng(0).normal(size=30), -25)
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), pm.HalfFlat("sigma"), observed=y)
        found = slm.fit(criteria=True, draws=5)["criteria"]
    for row in range(len(y)):
        rest = np.delete(y, row)
        exact = stats.t(28, rest.mean(), np.sqrt(30 * rest.var() / 28 * (1 + 1 / 30)))
        assert found["y_log_cpo"][row] == pytest.approx(exact.logpdf(y[row]), abs=0.01)
        assert found["y_pit"][row] == pytest.approx(exact.cdf(y[row]), abs=0.002)


def test_outliers_beyond_the_twenty_refitted_are_reported():
    y = np.append(np.random.default_rng(0).normal(size=30_000), np.full(21, 300.0))
    with pm.Model(), pytest.warns(UserWarning, match="CPO and PIT of 1 influential"):
        pm.Normal("y", 0, pm.HalfFlat("sigma"), observed=y)
        slm.fit(criteria=True, draws=5)


@pytest.fixture(scope="module")
def zeros():
    """Counts that are mostly zero, and each row's exact posterior on a grid of eta."""
    rng = np.random.default_rng(1)
    offset = rng.choice([-0.5, 0.5], 200)
    y = rng.poisson(np.exp(-3 + offset + 2.4 * rng.normal(size=200)))
    eta = np.linspace(-30, 8, 1521)
    terms = stats.poisson.logpmf(y[:, None], np.exp(eta + offset[:, None]))
    level, sigma = (g.ravel() for g in np.meshgrid(np.linspace(-7, 0, 50), np.linspace(1, 6, 50)))
    prior = stats.norm.pdf(eta, level[:, None], sigma[:, None])
    mass = prior @ np.exp(terms).T
    log_weights = np.log(mass).sum(axis=1) - (level / 5) ** 2 / 2 - (sigma / 2) ** 2 / 2
    density = (special.softmax(log_weights)[:, None] / mass).T @ prior * np.exp(terms)
    table = pd.DataFrame({"y": y, "o": offset})
    model = slm.build_model(
        "y ~ 1", table, contiguity(200), "iid", "poisson", offset="o", priors=PRIORS
    )
    return (
        model,
        slm.fit(model, criteria=True, random_seed=0),
        eta + offset[:, None],
        terms,
        density,
    )


def test_fitted_values_at_zero_counts_match_quadrature(zeros):
    model, result, eta, _, density = zeros
    mean = (density * np.exp(eta)).sum(axis=1)
    sd = np.sqrt((density * np.exp(2 * eta)).sum(axis=1) - mean**2)
    np.testing.assert_allclose(slm.fitted(result, model)[["mean", "sd"]].T, [mean, sd], rtol=0.04)
    offset = eta[:, 0] + 30
    rates = np.exp(result["posterior"]["eta"].values.reshape(-1, 200) + offset)
    # One row's draws have Monte Carlo error, which the rows together average out.
    assert np.abs((rates.mean(axis=0) - mean) / sd).max() < 4.5 / len(rates) ** 0.5
    for rows in (result["observed_data"]["y"].values == 0, result["observed_data"]["y"].values > 0):
        assert (rates.mean(axis=0) / mean)[rows].mean() == pytest.approx(1, abs=0.025)
        assert (rates.var(axis=0) / sd**2)[rows].mean() ** 0.5 == pytest.approx(1, abs=0.025)


def test_waic_and_dic_at_zero_counts_match_quadrature(zeros):
    _, result, _, terms, density = zeros
    mean = (density * terms).sum(axis=1)
    penalty = (density * (terms - mean[:, None]) ** 2).sum()
    waic = -2 * (np.log((density * np.exp(terms)).sum(axis=1)).sum() - penalty)
    assert result.attrs["waic"] == pytest.approx(waic, abs=1)
    assert result.attrs["dic"] - result.attrs["dic_parameters"] == pytest.approx(
        -2 * mean.sum(), abs=1
    )


def test_corrected_draws_keep_their_constraints():
    y = np.random.default_rng(0).poisson(np.exp(np.linspace(-6, 3, W.n)))
    with pm.Model():
        u = slm.ICAR("u", sigma=4, W=W)
        pm.Poisson("y", pm.math.exp(pm.Normal("level", 0, 5) + u), observed=y)
        draws = slm.fit(draws=50, random_seed=0)["posterior"]["u"].values
    np.testing.assert_allclose(draws.sum(axis=-1), 0, atol=1e-6)
