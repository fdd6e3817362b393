"""Unequal variances and Student t innovations, against dense algebra and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.analysis.joint import Joint
from tests.families.regions import DENSE, EYE, N, W, draws, fit, table
from tests.graphs import PYTHON
from tests.reader.test_spellings import assert_same_density

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
DATA = table()[0]
X, Z, Y = np.column_stack([np.ones(N), DATA["x"]]), DATA["z"].to_numpy(), DATA["eta"].to_numpy()
FILTER = EYE - 0.4 * DENSE
PRIORS = {"beta": pm.Normal.dist(0, 1), "rho": 0.4, "sigma": 0.6, "delta": pm.Normal.dist(0, 0.5)}


@pytest.mark.parametrize("nu", [None, 4.0])
def test_the_density_is_that_of_the_innovations_times_the_jacobian(nu):
    sds, weights = np.exp(Z / 2), 1 + np.arange(N) % 3
    dist = slm.SAC.dist(mu=X[:, 1], rho=0.4, lam=-0.3, sigma=sds, nu=nu, W=W, case_weights=weights)
    errors, peer = EYE + 0.3 * DENSE, stats.t(nu or 1e12, scale=sds / np.sqrt(weights))
    expected = (
        peer.logpdf(errors @ (FILTER @ Y - X[:, 1])).sum() + np.linalg.slogdet(errors @ FILTER)[1]
    )
    assert pm.logp(dist, Y).eval(mode=PYTHON) == pytest.approx(expected, rel=1e-7)
    sample = pm.draw(dist, 50, random_seed=0, mode=PYTHON)
    levels = peer.cdf((sample @ FILTER.T - X[:, 1]) @ errors.T)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("how", ["covariate", "groups", "robust", "latent"])
def test_a_sigma_for_each_area_is_read_as_pymc_defines_it(how):
    with pm.Model() as model:
        delta, rho = pm.Normal("delta", shape=2), pm.Uniform("rho", -1, 1)
        sigma = pt.exp(delta[np.arange(N) % 2] if how == "groups" else X @ delta)
        own = {"robust": {"nu": pm.Gamma("nu", 9, 1)}} if how == "robust" else {}
        keywords = own.get(how, {}) | ({} if how == "latent" else {"observed": Y})
        x = slm.SpatialLag(
            "x", mu=X @ pm.Normal("beta", shape=2), rho=rho, sigma=sigma, W=W, **keywords
        )
        if how == "latent":
            pm.Poisson("y", pt.exp(x), observed=np.arange(N) % 4)
    assert len(assert_same_density(model).unequal) == (how in ("covariate", "robust"))


@pytest.mark.parametrize("is_latent", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_sigma_for_each_area_may_come_from_pm_data(is_latent, grouped):
    def build(wrap):
        with pm.Model() as model:
            delta = pm.Normal("delta", shape=2)
            logs = delta[wrap("g", np.arange(N) % 2)] if grouped else wrap("X", X) @ delta
            x = slm.SpatialLag(
                "x", rho=0.4, sigma=pt.exp(logs), W=W, observed=None if is_latent else Y
            )
            if is_latent:
                pm.Poisson("y", pt.exp(x), observed=np.arange(N) % 4)
        assert x.type.shape == (N,)
        assert_same_density(model)
        return slm.fit(model, draws=5, progressbar=False).attrs["log_marginal_likelihood"]

    assert build(pm.Data) == pytest.approx(build(lambda name, values: values), abs=1e-6)


def covariance(delta):
    inverse = np.linalg.inv(FILTER)
    return inverse * (0.36 * np.exp(2 * delta * (Z - Z.mean()))) @ inverse.T


def test_the_evidence_the_criteria_and_a_missing_response_match_dense_algebra():
    model = slm.build_model(
        "eta ~ x", DATA.assign(eta=np.append(np.nan, Y[1:])), W, variance="~ z", priors=PRIORS
    )
    result, grid = fit(model, criteria=True, draws=250), np.linspace(-1, 1, 81)
    through = np.linalg.solve(FILTER, X)
    totals = np.array([covariance(delta) + through @ through.T for delta in grid])
    terms = [stats.multivariate_normal(cov=each[1:, 1:]).logpdf(Y[1:]) for each in totals]
    terms += stats.norm.logpdf(grid, 0, 0.5) + np.log(grid[1] - grid[0])
    weights = special.softmax(terms)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(
        special.logsumexp(terms), abs=0.01
    )
    assert slm.summary(result).loc["delta[z]", "mean"] == pytest.approx(weights @ grid, abs=0.003)
    missing = [each[0, 1:] @ np.linalg.solve(each[1:, 1:], Y[1:]) for each in totals]
    assert slm.predict(result, model)["mean"].item() == pytest.approx(weights @ missing, abs=0.005)
    precision = np.linalg.inv(covariance(draws(result, "delta")[5, 0]))
    gap = np.append(draws(result, "y_unobserved")[5], Y[1:]) - through @ draws(result, "beta")[5]
    expected = stats.norm.logpdf(
        precision @ gap / np.diag(precision), 0, np.diag(precision) ** -0.5
    )
    assert_allclose(draws(result, "y", "log_likelihood")[5], expected[1:])


def test_impacts_through_a_link_and_new_areas_use_each_areas_variance():
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(Y)))
    model = slm.build_model("y ~ x", data, W, "slm", "poisson", variance="~ z", priors=PRIORS)
    result = fit(model)
    beta, inverse = draws(result, "beta")[3], np.linalg.inv(FILTER)
    slopes = np.exp(inverse @ X @ beta + np.diag(covariance(draws(result, "delta")[3, 0])) / 2)
    expected = beta[1] * (slopes * inverse.sum(axis=1)).mean()
    assert draws(result, "total", "impacts")[3, 0] == pytest.approx(expected, rel=1e-4)

    priors = PRIORS | {"delta": pm.Normal.dist(0.8, 1e-3), "beta": 0.5}
    whole = slm.Weights(DENSE, style="raw")
    model = slm.build_model(
        "eta ~ 0 + x", DATA[:-3], whole.subset(range(N - 3)), variance="~ z", priors=priors
    )
    found = slm.predict(fit(model, draws=500), model, DATA, whole)
    total = covariance(0.8) * np.exp(1.6 * (Z.mean() - Z[:-3].mean()))
    gain, mean = np.linalg.solve(total[:-3, :-3], total[:-3, -3:]).T, inverse @ X[:, 1] / 2
    sd = np.sqrt(np.diag(total[-3:, -3:] - gain @ total[:-3, -3:]))
    assert_allclose((found["mean"] - mean[-3:] - gain @ (Y - mean)[:-3]) / sd, 0, atol=0.1)
    assert_allclose(found["sd"], sd, rtol=0.07)


def test_a_robust_fields_conditionals_match_quadrature():
    y = Y + 6 * (np.arange(N) == 4)
    priors = {"rho": 0.7, "sigma": 0.6, "nu": 3.0}
    model = slm.build_model("eta ~ x", DATA.assign(eta=y), W, variance="robust", priors=priors)
    result, steep = fit(model, criteria=True), EYE - 0.7 * DENSE
    r, moves = steep @ y - X @ draws(result, "beta")[0], np.arange(-30, 30, 0.02) + 0.01
    logs = stats.t.logpdf(r[:, None] + steep * moves[:, None, None], 3, scale=0.6).sum(axis=1)
    expected = stats.t.logpdf(r, 3, scale=0.6).sum() - special.logsumexp(logs, 0) - np.log(0.02)
    assert_allclose(draws(result, "y", "log_likelihood")[0], expected, atol=0.01)
    joint, shares = Joint.of(result, model), special.softmax(logs, axis=0)
    first = np.zeros(500, dtype=int)
    given = joint.noise[0].heavy_conditionals(first, joint.innovations(first))
    assert_allclose(given.mean[0], moves @ shares, atol=0.015)
    below = np.exp(given.log_mass(np.array(-np.inf), np.zeros(N))[0])
    assert_allclose(below, (moves < 0) @ shares, atol=0.005)
    assert_allclose((given.draw(np.random.default_rng(0)) < 0).mean(axis=0), below, atol=0.08)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ x", {"family": "poisson", "variance": "robust"}, "for family='gaussian'"),
        ("n ~ x", {"family": "poisson", "kind": "bym2", "variance": "~ z"}, "own noise"),
        ("n ~ x", {"family": "zero_inflated_poisson", "variance": "~ z"}, "does not go with"),
        ("eta ~ x + fe(n)", {"variance": "robust"}, "fe"),
        ("eta ~ x", {"variance": "~ 1"}, "no term"),
        ("eta ~ x", {"variance": "z"}, "or 'robust'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(formula, options, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model(formula, DATA.assign(n=np.arange(N) % 4), W, **options)


@pytest.mark.parametrize("function", [slm.maximum_likelihood, slm.lm_tests])
def test_the_classical_methods_do_not_ignore_it(function):
    with pytest.raises(ValueError, match="it has variance="):
        function(slm.build_model("eta ~ x", DATA, W, "iid", variance="~ z"))
