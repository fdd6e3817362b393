"""Models as PyMC users write them: fitted, explained, and taken on by PyMC and ArviZ."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_slm as slm
from pymc_slm.inference.nuts import sampling as by_nuts
from tests.graphs import PYTHON, contiguity
from validation.gallery.models import MODELS

QUIET = {"random_seed": 1, "progressbar": False}
N = 50
RNG = np.random.default_rng(0)
W = slm.Weights(contiguity(N))
X = RNG.normal(size=N)
REAL = np.linalg.solve(np.eye(N) - 0.5 * W.sparse.toarray(), 1 + X + RNG.normal(size=N))
PLACES = np.sort(RNG.uniform(0, 10, N))[:, None]


def process(how):
    with pm.Model() as model:
        kernel = 1.3**2 * pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell", 0.5, 0.5))
        mean = pm.Normal("b", 0, 2) * X
        if how == "marginal":
            pm.MvNormal("y", mean, kernel(PLACES) + (0.64 + 1e-6) * np.eye(N), observed=REAL)
        else:
            f = pm.gp.Latent(cov_func=kernel).prior("f", PLACES, reparameterize=how == "latent")
            pm.Normal("y", mean + f, 0.8, observed=REAL)
    return model


@pytest.mark.parametrize("how", ["marginal", "latent", "centred"])
def test_a_gaussian_process_matches_quadrature(how):
    logs, terms, means = np.linspace(-3, 4, 141), [], []
    for h in np.abs(PLACES - PLACES.T) * 3**0.5 / np.exp(logs)[:, None, None]:
        covariance = 1.69 * (1 + h) * np.exp(-h) + (0.64 + 1e-6) * np.eye(N) + 4 * np.outer(X, X)
        terms.append(stats.multivariate_normal(cov=covariance).logpdf(REAL))
        means.append(4 * X @ np.linalg.solve(covariance, REAL))
    terms = np.array(terms) + stats.norm(0.5, 0.5).logpdf(logs) + np.log(0.05)
    weights, result = np.exp(terms - logsumexp(terms)), slm.fit(process(how), **QUIET)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(logsumexp(terms), abs=2e-3)
    table = slm.summary(result, var_names=["ell", "b"])
    expected = pd.Series({"ell": weights @ np.exp(logs), "b": weights @ means})
    assert (abs(table["mean"] - expected) < 0.01 * table["sd"]).all()


def test_a_soft_sum_over_many_areas_matches_dense_algebra():
    n = 150
    links, y = contiguity(n, islands=1).toarray().astype(int), RNG.normal(size=n)
    with pm.Model() as model:
        pm.Normal("y", 0.5 * pm.ICAR("phi", W=links), 0.7, observed=y)
    precision = np.diag(links.sum(0)) - links + (0.001 * n) ** -2 + np.eye(n) * 0.25 / 0.49
    covariance, result = np.linalg.inv(precision), slm.fit(model, **QUIET)
    table = slm.summary(result, var_names="phi")
    assert_allclose(table["mean"], covariance @ y * 0.5 / 0.49, atol=1e-8)
    assert_allclose(table["sd"], np.diag(covariance) ** 0.5, atol=1e-8)
    assert "phi" in result.attrs["improper_priors"]


def test_a_jacobian_as_a_potential_is_the_lag_model():
    def fitted(by_potential):
        with pm.Model():
            rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 2)
            mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * X
            if by_potential:
                pm.Normal("y", rho * W.lag(REAL) + mean, sigma, observed=REAL)
                pm.Potential("jacobian", by_potential(rho))
            else:
                slm.SpatialLag("y", mu=mean, rho=rho, sigma=sigma, W=W, observed=REAL)
            return slm.summary(slm.fit(**QUIET), var_names=["rho", "b"])

    values, expected = np.linalg.eigvals(W.sparse.toarray()).real, fitted(None)
    for jacobian in (W.logdet, lambda rho: pt.log(1 - rho * values).sum()):
        assert_allclose(fitted(jacobian).iloc[:, :2], expected.iloc[:, :2], atol=1e-5)
    assert W.logdet(pt.as_tensor(1.5)).eval(mode=PYTHON) == -np.inf


def test_the_draws_of_a_non_centred_model_keep_their_tight_sums():
    group = np.arange(N) % 5
    with pm.Model():
        effect = pm.Normal("mu", 0, 5) + pm.HalfNormal("sd") * pm.Normal("z", shape=5)
        pm.Normal("y", pm.Deterministic("effect", effect)[group], 0.05, observed=group + X / 20)
        result = slm.fit(**QUIET)
    assert_allclose(result["posterior"]["effect"].std(("chain", "draw")), 0.05 / 10**0.5, rtol=0.03)


def test_named_dimensions_give_the_plain_models_fit():
    pmd, group = pytest.importorskip("pymc.dims"), np.arange(N) % 5
    coords = {"row": range(N), "g": [*"abcde"], "term": ["level", "slope"]}
    with pm.Model(coords=coords) as named:
        x, index = pmd.Data("x", X, dims="row"), pmd.Data("group", group, dims="row")
        ab = pmd.Normal("ab", 0, pmd.HalfNormal("sd", dims="term"), dims=("g", "term"))
        own = ab.isel(g=index)
        mean = pmd.Deterministic("mean", own.isel(term=0) + own.isel(term=1) * x)
        pmd.Normal("y", mean, 0.9, observed=pmd.as_xtensor(REAL, dims=("row",)))
    with pm.Model(coords=coords) as plain:
        ab = pm.Normal("ab", 0, pm.HalfNormal("sd", dims="term"), dims=("g", "term"))
        pm.Normal("y", ab[group, 0] + ab[group, 1] * X, 0.9, observed=REAL)
    results = [slm.fit(model, **QUIET) for model in (named, plain)]
    found, expected = (r["posterior"]["ab"].mean(("chain", "draw")) for r in results)
    assert abs(found - expected).max() < 0.01
    assert_allclose(*(slm.summary(r, var_names="sd") for r in results), atol=1e-8)
    assert slm.predict(results[0], named, {"x": X + 1}, what="change")["mean"].min() > 0


def test_bambis_links_are_known_ones():
    pytest.importorskip("bambi")
    report = slm.explain(MODELS["bambi_bernoulli"]())
    assert report.likelihoods["y"].startswith("Binomial") and not report.doubts
    assert report.hyperparameters == ["1|g_sigma"]


@pytest.mark.parametrize("initval", [None, 2.0])
@pytest.mark.parametrize("is_mixture", [False, True])
def test_an_sd_with_a_prior_on_the_whole_line(is_mixture, initval):
    with pm.Model():
        if is_mixture:
            sd = pm.NormalMixture("sd", [0.5, 0.5], [0.5, 3], 1, initval=initval)
        else:
            sd = pm.Normal("sd", 1, 1, initval=initval)
        pm.Normal("y", 0, sd, observed=REAL)
        found = slm.summary(slm.fit(**QUIET)).loc["sd"]
    grid = np.linspace(0.5, 8, 2000)
    prior = stats.norm([0.5, 3] if is_mixture else [1]).pdf(grid[:, None]).sum(axis=1)
    weights = prior * np.exp(stats.norm(0, grid[:, None]).logpdf(REAL).sum(axis=1))
    assert found["mean"] == pytest.approx(np.average(grid, weights=weights), abs=0.01 * found["sd"])


def test_explain_lists_what_it_sees():
    report = slm.explain(MODELS["correlated_slopes"]())
    assert report.readable and report.latent == {"mu": 2, "z": 60}
    assert len(report.hyperparameters) == 4 and "Gaussian, 300 values" in str(report)


def test_explain_lists_every_obstacle_with_a_rewrite():
    with pm.Model():
        rough, change = pm.Laplace("rough", 0, 1, shape=N), pm.DiscreteUniform("change", 0, N)
        smooth = pm.Normal("smooth", shape=N)
        pm.Normal("y", rough + smooth + (np.arange(N) > change), observed=REAL)
        pm.Potential("penalty", -pt.abs(smooth).sum())
        report = slm.explain()
    assert set(report.obstacles) == {"rough", "change", "penalty"} and not report.readable
    assert all(rewrite and rewrite in str(report) for _, rewrite in report.obstacles.values())


def counts(y):
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.Poisson("y", pt.exp(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X)), observed=y)
    return model


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", ["no dims", "missing", "formula, missing"])
def test_arviz_pairs_the_groups(case):
    y = RNG.poisson(np.exp(1 + X / 2)).astype(float)
    y[: 3 * ("missing" in case)] = np.nan
    table = pd.DataFrame({"y": y, "x": X})
    model = slm.build_model("y ~ x", table, W, "slx", "poisson") if "formula" in case else counts(y)
    result = slm.fit(model, criteria=True, draws=200, **QUIET)
    assert result["log_likelihood"]["y"].shape == (4, 200, np.isfinite(y).sum())
    name, options = model.observed_RVs[0].name, {"compile_kwargs": {"mode": PYTHON}} | QUIET
    pm.sample_posterior_predictive(result, model, extend_inferencedata=True, **options)
    assert az.loo_pit(result)[name].shape == (np.isfinite(y).sum(),)
    expected = az.loo_expectations(result)[0]
    assert dict(expected.sizes) == dict(result["observed_data"][name].sizes)
    assert az.loo(result).elpd == pytest.approx(result.attrs["log_cpo"], abs=1)
    options.pop("random_seed")
    again = pm.compute_log_likelihood(result, model=model, extend_inferencedata=False, **options)
    assert_allclose(again[name], result["log_likelihood"][name], atol=1e-8)
    if "formula" not in case:
        assert_allclose(result["constant_data"]["x"], X)


SAMPLER = {"draws": 30, "chains": 2, "cores": 1, **QUIET}


@pytest.mark.filterwarnings("ignore")
def test_nuts_takes_a_discrete_unknown_and_pymcs_spellings():
    options = {"tune": None, "nuts_sampler_kwargs": {"max_treedepth": 3}}
    options["compile_kwargs"] = {"mode": PYTHON}
    with pm.Model():
        pm.Normal("y", pm.Normal("a") + 9 * pm.Bernoulli("on", 0.5), observed=9 + X)
        result = slm.fit(method="nuts", **options | SAMPLER | {"chains": 1})
    assert (result["posterior"]["on"] == 1).all()


def test_draws_outlive_a_failure_after_sampling(monkeypatch):
    model = slm.build_model("y ~ x", pd.DataFrame({"y": REAL, "x": X}), W)
    only_rho = slm.fit(model, draws=50, **QUIET).filter(
        lambda node: node.name in (None, "posterior")
    )
    only_rho["posterior"] = only_rho["posterior"].to_dataset()[["rho"]]
    only_rho.attrs = {}
    monkeypatch.setattr(by_nuts, "sample", lambda *_: only_rho)
    with pytest.warns(UserWarning, match="the draws are returned without it"):
        result = slm.fit(model, "nuts", var_names=["rho"], criteria=True)
    assert result["posterior"]["rho"].equals(only_rho["posterior"]["rho"])
    assert list(slm.summary(result).index) == ["rho"]
