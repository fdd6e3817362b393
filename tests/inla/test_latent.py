"""The sparse solver against dense algebra, and its approximations against importance sampling."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.numerics.likelihoods import Interval
from tests.distributions.test_fields import definitions
from tests.graphs import contiguity


def table_of(result, name):
    return slm.summary(result, var_names=[name])


@pytest.mark.parametrize("n", [14, 150])
@pytest.mark.parametrize("benchmark", [False, True])
@pytest.mark.parametrize("name", ["sac", "scaled", "leroux", "gmrf", "rw2"])
def test_constrained_fields_match_dense_conditioning(name, benchmark, n):
    """Two fields, coefficients, unobserved areas and a known total, all at a fixed theta."""
    rng = np.random.default_rng(1)
    cases = definitions(n, 5, density=1.5 / n)
    (dist, keywords, mean, covariance), (other, other_keywords, *second) = (
        cases[name],
        cases["icar"],
    )
    X, a = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.uniform(size=n)
    seen, y = np.flatnonzero(np.arange(n) % 4), rng.normal(size=n)
    with pm.Model():
        rest = X @ pm.Normal("beta", 0, 2, shape=2) + other("v", **other_keywords)
        x = dist("x", **keywords, constraint=(a, 3 - a @ rest) if benchmark else None)
        eta = pm.Deterministic("eta", x + rest)
        pm.Deterministic("contrast", eta[: n // 2].mean() - eta[-1])
        pm.Normal("y", eta[seen], 0.5, observed=y[seen])
        result = slm.fit(random_seed=0)

    mean, covariance = mean + second[0], covariance + second[1] + 4 * X @ X.T
    H, values, noise = np.eye(n)[seen], y[seen], np.full(len(seen), 0.25)
    if benchmark:
        H, values, noise = np.vstack([H, a]), np.append(values, 3), np.append(noise, 0)
    marginal = H @ covariance @ H.T + np.diag(noise)
    gain = np.linalg.solve(marginal, H @ covariance).T
    gap = values - H @ mean
    evidence = (
        -(gap @ np.linalg.solve(marginal, gap) + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
    )
    mean, covariance = mean + gain @ gap, covariance - gain @ H @ covariance
    sd = np.sqrt(np.diag(covariance))
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=1e-5)
    np.testing.assert_allclose(table_of(result, "eta")[["mean", "sd"]].T, [mean, sd], atol=1e-6)
    contrast = (np.arange(n) < n // 2) / (n // 2) - np.eye(n)[-1]
    expected = [contrast @ mean, np.sqrt(contrast @ covariance @ contrast)]
    np.testing.assert_allclose(table_of(result, "contrast").iloc[0, :2], expected, atol=1e-6)
    draws = result["posterior"]["eta"].values.reshape(-1, n)
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.1
    if benchmark:
        np.testing.assert_allclose(draws @ a, 3, atol=1e-6)


N = 12
W = slm.Weights(contiguity(N))
X = np.column_stack([np.ones(N), np.linspace(-1.5, 1.5, N)])
COUNTS = np.array([0, 0, 1, 0, 2, 0, 1, 3, 0, 2, 5, 1])
BINARY, REAL = np.minimum(COUNTS, 1), np.log(COUNTS + 0.5)
LOWER, UPPER = np.where(BINARY, -0.5, -np.inf), np.where(BINARY, np.inf, 0.5)


def inflated(x):
    return np.log(0.8 * stats.poisson.pmf(COUNTS, np.exp(x)) + 0.2 * (COUNTS == 0) + 1e-300)


# name -> (the PyMC observation of a field, its pointwise log density)
FAMILIES = {
    "poisson": (
        lambda x: pm.Poisson("y", pt.exp(x), observed=COUNTS),
        lambda x: COUNTS * x - np.exp(x) - special.gammaln(COUNTS + 1),
    ),
    "logit": (
        lambda x: pm.Bernoulli("y", logit_p=x, observed=BINARY),
        lambda x: special.log_expit((2 * BINARY - 1) * x),
    ),
    "probit": (
        lambda x: slm.Probit("y", x, observed=BINARY),
        lambda x: special.log_ndtr((2 * BINARY - 1) * x),
    ),
    "student": (
        lambda x: pm.StudentT("y", nu=4, mu=x, sigma=1, observed=REAL),
        lambda x: stats.t.logpdf(REAL - x, 4),
    ),
    "inflated": (lambda x: pm.ZeroInflatedPoisson("y", 0.8, pt.exp(x), observed=COUNTS), inflated),
    "interval": (None, lambda x: np.where((x > LOWER) & (x < UPPER), 0.0, -np.inf)),
}


def small_model(family):
    observe = FAMILIES[family][0]
    with pm.Model() as model:
        keywords = {"mu": X @ pm.Normal("beta", 0, 0.7, shape=2), "sigma": 0.6, "W": W}
        keywords["rho"] = pm.Uniform("rho", -0.5, 0.7)
        if observe is None:
            slm.IntervalObserved("x", slm.SpatialLag.dist(**keywords), LOWER, UPPER)
        else:
            observe(slm.SpatialLag("x", **keywords))
    return model


@pytest.fixture(scope="module")
def prior_draws():
    """Columns rho, beta and x, from dense algebra."""
    rng, blocks = np.random.default_rng(0), []
    for rho in -0.5 + 1.2 * (np.arange(200) + 0.5) / 200:
        beta = 0.7 * rng.normal(size=(4000, 2))
        inverse = np.linalg.inv(np.eye(N) - rho * W.sparse.toarray())
        x = (beta @ X.T + 0.6 * rng.normal(size=(4000, N))) @ inverse.T
        blocks.append(np.column_stack([np.full(4000, rho), beta, x]))
    return np.vstack(blocks)


def gaps(result, draws, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    table = slm.summary(result, var_names=["rho", "beta", "x"])
    return np.abs((table["mean"] - mean) / sd), np.abs(table["sd"] / sd - 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_default_strategy_matches_importance_sampling(family, prior_draws):
    terms = FAMILIES[family][1](prior_draws[:, 3:])
    total, result = terms.sum(axis=1), slm.fit(small_model(family), random_seed=0)
    evidence = special.logsumexp(total)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(
        evidence - np.log(len(total)), abs=0.05
    )
    means, sds = gaps(result, prior_draws, total)
    assert means.max() < 0.05 and sds.max() < 0.05
    if family == "interval":
        x = result["posterior"]["x"].values
        assert ((x >= LOWER) & (x <= UPPER)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_cpo_matches_importance_sampling(family, prior_draws):
    terms = FAMILIES[family][1](prior_draws[:, 3:])
    evidence = special.logsumexp(terms.sum(axis=1))
    result = slm.fit(small_model(family), criteria=True, draws=5)
    without = [special.logsumexp(np.delete(terms, i, axis=1).sum(axis=1)) for i in range(N)]
    name = "x" if family == "interval" else "y"
    np.testing.assert_allclose(
        result["criteria"][f"{name}_log_cpo"], evidence - np.array(without), atol=0.05
    )


def test_laplace_strategies_improve_on_the_gaussian_one_and_report_by_how_much(prior_draws):
    total, model = FAMILIES["poisson"][1](prior_draws[:, 3:]).sum(axis=1), small_model("poisson")
    results = {s: slm.fit(model, strategy=s) for s in ("gaussian", "simplified_laplace", "laplace")}
    worst = {name: gaps(result, prior_draws, total)[0].max() for name, result in results.items()}
    assert worst["gaussian"] > 0.15 and max(worst["simplified_laplace"], worst["laplace"]) < 0.05
    plain, full = (table_of(results[name], "beta").iloc[0] for name in ("gaussian", "laplace"))
    shift = (plain["mean"] - full["mean"]) / full["sd"]
    assert results["laplace"]["divergence"]["beta"][0] == pytest.approx(shift**2 / 2, rel=0.15)


@pytest.mark.parametrize("copies", [1, 2])
def test_outliers_that_leave_no_fixed_point_match_quadrature(copies):
    """Each pulls its own way, and asks for more negative precision than the prior has to give."""
    y, level = np.repeat([-2, 2.3], copies), np.linspace(-15, 15, 3001)
    with pm.Model():
        pm.StudentT("y", nu=2, mu=pm.Normal("level", 0, 3), sigma=0.5, observed=y)
        result = slm.fit(draws=5)
    log_density = stats.t.logpdf(y[:, None], 2, level, 0.5).sum(0) + stats.norm.logpdf(level, 0, 3)
    mean, square = special.softmax(log_density) @ np.column_stack([level, level**2])
    assert result.attrs["doubts"] == "[]"
    exact = [mean, np.sqrt(square - mean**2)]
    np.testing.assert_allclose(table_of(result, "level").iloc[0, :2], exact, atol=0.01)


def unsettle(monkeypatch, sds):
    """A likelihood whose moments never come out the same twice has no fixed point."""
    tilted, rng = Interval.tilted, np.random.default_rng(0)

    def shaken(*arguments):
        found = tilted(*arguments)
        moves = sds * np.sqrt(found.variance) * rng.choice([-1, 1], found.mean.shape)
        return found._replace(mean=found.mean + moves)

    monkeypatch.setattr(Interval, "tilted", shaken)


def test_failure_to_converge_warns(monkeypatch):
    unsettle(monkeypatch, 0.06)
    with pytest.warns(UserWarning, match="did not converge"):
        slm.fit(small_model("interval"), integration={"rho": [0.1]}, draws=5)


def test_the_evidence_far_from_convergence_is_not_used(monkeypatch):
    unsettle(monkeypatch, 1.0)
    with pytest.raises(ValueError, match="did not converge"):
        slm.fit(small_model("interval"), integration={"rho": [0.1]}, draws=5)


def test_limits_have_no_laplace_approximation():
    with pytest.raises(ValueError, match="no Laplace"):
        slm.fit(small_model("interval"), strategy="laplace")


def test_separation_under_a_flat_prior_is_never_silent():
    x = np.linspace(-2, 2, 60)
    with pm.Model(), pytest.raises((ValueError, UserWarning), match="separation|not converge"):
        beta = pm.Flat("beta", shape=2)
        field = slm.SpatialLag(
            "x", mu=beta[0] + beta[1] * x, rho=pm.Uniform("rho"), W=contiguity(60)
        )
        slm.Probit("y", field, observed=x > 0)
        with warnings.catch_warnings(action="error"):
            slm.fit(draws=5)


def test_joint_draws_carry_the_skewness_of_small_counts(prior_draws):
    weights = special.softmax(FAMILIES["poisson"][1](prior_draws[:, 3:]).sum(axis=1))
    x = prior_draws[:, 3:] - weights @ prior_draws[:, 3:]
    expected = weights @ x**3 / (weights @ x**2) ** 1.5
    draws = slm.fit(small_model("poisson"), draws=5000, random_seed=0)["posterior"]["x"].values
    assert expected.mean() < -0.15
    assert stats.skew(draws.reshape(-1, N)).mean() == pytest.approx(expected.mean(), abs=0.04)
