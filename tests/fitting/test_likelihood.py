"""Maximum likelihood and its tests, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
from numpy.linalg import cholesky
from scipy import optimize, stats

import pymc_slm as slm
from pymc_slm import hausman_test, lr_test, maximum_likelihood
from tests.fitting.regressions import KINDS, simulate
from tests.formula.helpers import read

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood has a second")
DATA, W, M = simulate()


def build(kind, formula="y ~ a + b", data=DATA, **options):
    return slm.build_model(formula, data, options.pop("W", W), kind, **options)


def dense(design, values):
    """The mean and covariance of y, and the impacts of `a`."""
    values, one = design.fixed | values, np.eye(len(design.y))
    lag = design.W.sparse.toarray()
    spread = np.linalg.inv(one - values.get("rho", 0) * lag)
    root = spread @ np.linalg.inv(one - values.get("lam", 0) * (design.M or design.W).sparse)
    mean = design.X @ [values[f"beta[{term}]"] for term in design.terms]
    mean = mean + design.WX @ [values[f"gamma[{term}]"] for term in design.lag_terms]
    effect = spread @ (values["beta[a]"] * one + values.get("gamma[a]", 0) * lag)
    direct, total = effect.trace() / len(one), effect.sum() / len(one)
    variance = (root * values["sigma"] ** 2 / design.case_weights) @ root.T
    return spread @ mean + design.offset, variance, np.array([direct, total - direct, total])


@pytest.mark.parametrize(
    ("kind", "priors"),
    [(kind, {}) for kind in KINDS]
    + [("gns", {"rho": 0.2, "beta[b]": 0.05}), ("sac", {"lam": -0.3, "tau": 0.5})]
    + [("sdm", {"rho": 0.5, "sigma": 1.2, "gamma": 0})],
)
def test_equals_the_dense_likelihood_and_information(kind, priors):
    options = {"M": M} if kind in ("sem", "sac", "gns") else {}
    if kind in ("sdm", "slx"):  # row sums that vary
        options |= {"W": slm.Weights(W, style="binary").sparse / 7.0, "lag_intercept": True}
    model = build(kind, case_weights="w", offset="o", priors=priors, **options)
    assert_equals_dense_likelihood(model, is_least_squares=kind in ("iid", "slx"))


def assert_equals_dense_likelihood(model, is_least_squares=False):
    fitted, design = maximum_likelihood(model), read(model)
    names = list(fitted.covariance)
    best, se = fitted.table.loc[names].to_numpy().T

    def at(x):
        mean, variance, impacts = dense(design, dict(zip(names, x, strict=True)))
        law = stats.multivariate_normal(mean, stats.Covariance.from_cholesky(cholesky(variance)))
        return mean, variance, impacts, law.logpdf(design.y)

    _, variance, impacts, value = at(best)
    assert fitted.log_likelihood == pytest.approx(value, abs=1e-8)
    assert fitted.aic == pytest.approx(2 * len(names) - 2 * value)
    pairs = [zip(at(best + h), at(best - h), strict=True) for h in np.diag(1e-5 * se)]
    slopes = [[(up - down) / 2e-5 for up, down in pair] for pair in pairs]
    means, variances, changes, scores = map(np.array, zip(*slopes, strict=True))
    assert abs(scores).max() < 1e-5
    precision = np.linalg.inv(variance)
    shares = precision @ variances
    expected = np.linalg.inv(means @ precision @ means.T + np.einsum("aij,bji", shares, shares) / 2)
    if is_least_squares:
        expected[:-1, :-1] *= len(design.y) / (len(design.y) - len(names) + 1)
    assert fitted.covariance.to_numpy() / np.outer(se, se) == pytest.approx(expected, abs=1e-4)
    rows = fitted.table.loc[["direct[a]", "indirect[a]", "total[a]"]]
    assert rows.estimate.to_numpy() == pytest.approx(impacts, abs=1e-8)
    errors = np.sqrt(np.diag(changes.T @ expected @ changes))
    assert rows.se.to_numpy() == pytest.approx(errors, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("kind", ["sdm", "sem", "iid"])
def test_rows_are_those_of_the_summary(kind):
    model = build(kind, "y ~ a + g")
    fitted = maximum_likelihood(model)
    assert list(fitted.table.index) == list(slm.summary(slm.fit(model, draws=10)).index)
    assert "AIC" in repr(fitted) and "beta[a]" in repr(fitted)


def test_finds_both_modes_and_warns():
    data, weights = slm.datasets.boston()
    model = slm.build_model("log(CMEDV) ~ 1", data, weights, "sac")
    with pytest.warns(UserWarning, match="second maximum"):
        modes = maximum_likelihood(model).modes
    assert len(modes) == 2 and modes.rho[0] > modes.rho[1]
    assert modes.rho.to_numpy() == pytest.approx(modes.lam.to_numpy()[::-1], abs=1e-6)


@pytest.mark.parametrize("n", [150, 2500])
def test_looks_below_minus_one(n):
    data, weights, _ = simulate(n, rho=-1.5, lam=0)
    rho = maximum_likelihood(build("slm", "y ~ a + b + g", data, W=weights)).table.loc["rho"]
    assert abs(rho.estimate + 1.5) < 3 * rho.se < 0.4


def test_priors_are_ignored():
    priors = {"rho": pm.Uniform.dist(-0.1, 0), "beta": pm.Normal.dist(0, 0.01)}
    found = maximum_likelihood(build("slm", priors=priors))
    assert found.table.equals(maximum_likelihood(build("slm")).table)


def test_independent_rows_may_lack_a_response():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 5))
    design = read(model := build("slx", data=data))
    expected = np.linalg.lstsq(np.hstack([design.X, design.WX])[5:], data.y[5:])[0]
    fitted = maximum_likelihood(model)
    assert fitted.table.estimate.to_numpy()[:5] == pytest.approx(expected)
    assert fitted.n_observations == len(data) - 5
    with pytest.raises(ValueError, match="missing in 5 rows"):
        maximum_likelihood(build("sem", data=data))


def test_refuses_other_models():
    with pm.Model() as by_hand:
        pm.Normal("y", pm.Normal("mu"), observed=DATA.y)
    with build("slm") as extended:
        pm.Potential("extra", -extended["rho"])
    for model, cause in [
        (by_hand, "hand-written"),
        (extended, "Potential"),
        (build("slm", family="student_t"), "student_t"),
        (build("leroux"), "latent field"),
        (build("slm", "y ~ a + iid(g)"), r"the term iid\(g\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            maximum_likelihood(model)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [("iid", "slm", 1), ("sem", "sdem", 2), ("slm", "gns", 3), ("sem", "sdm", 2)],
)
def test_likelihood_ratio(small, large, df):
    a, b = maximum_likelihood(build(small)), maximum_likelihood(build(large))
    found = lr_test(a, b)
    assert found.statistic == pytest.approx(2 * (b.log_likelihood - a.log_likelihood))
    assert (found.df, found.p_value) == (df, pytest.approx(stats.chi2.sf(found.statistic, df)))
    assert lr_test(build(large), build(small)) == found


def test_likelihood_ratio_needs_nesting_and_the_same_data():
    for a, b, cause in [
        (build("slm"), build("sdem"), "values of rho"),
        (build("slm"), build("sdm", W=M), "weights matrix"),
        (build("sem", M=M), build("sdm"), "not nested"),
        (build("slm", "y ~ c"), build("slm"), r"beta\[c\]"),
        (build("slm", data=DATA.assign(a=DATA.c)), build("sdm"), r"beta\[a\]"),
        (build("slm", priors={"rho": 0.3}), build("sdm", priors={"rho": 0.4}), "values of rho"),
        (build("slm", "I(2 * y) ~ a"), build("slm"), "different responses"),
        (build("iid", case_weights="w"), build("slm"), "different case weights"),
        (build("slm"), build("slm"), "same model"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lr_test(a, b)
    assert lr_test(build("slm", "y ~ I(a + b)", priors={"rho": 0.1}), build("slm")).df == 2


def test_bayes_factors_stand_beside_the_tests():
    small, large = build("slx"), build("sdem")
    low, high = (slm.fit(m, draws=10).attrs["log_marginal_likelihood"] for m in (small, large))
    for found in (lr_test(large, small, bayes_factor=True), hausman_test(large, bayes_factor=True)):
        assert found.log_bayes_factor == pytest.approx(high - low)
        assert "Bayes factor" in repr(found)


def test_corrected_hausman_equals_its_definition():
    model = build("sem", M=M, case_weights="w")
    fitted, design = maximum_likelihood(model), read(model)
    X, w, (lam, sigma) = design.X, design.case_weights, fitted.table.estimate[["lam", "sigma"]]
    root = np.linalg.inv(np.eye(len(w)) - lam * M.sparse)
    variance = sigma**2 * (root / w) @ root.T
    ordinary = np.linalg.solve((X.T * w) @ X, X.T * w)
    gap = ordinary @ design.y - fitted.table.estimate.to_numpy()[:3]
    spread = ordinary @ variance @ ordinary.T - np.linalg.inv(X.T @ np.linalg.solve(variance, X))
    assert hausman_test(fitted).statistic == pytest.approx(gap @ np.linalg.solve(spread, gap))
    with pytest.raises(ValueError, match="'sem' or 'sdem'"):
        hausman_test(build("slm"))


def test_corrected_hausman_p_values_are_uniform():
    data, weights, _ = simulate(30)
    spread = np.linalg.inv(np.eye(30) - 0.6 * weights.sparse)
    samples = spread @ np.random.default_rng(0).normal(size=(30, 120))
    options = {"W": weights, "priors": {"lam": 0.6}}
    models = (build("sdem", "y ~ a + b + c", data.assign(y=y), **options) for y in samples.T)
    assert stats.kstest([hausman_test(m).p_value for m in models], "uniform")[1] > 0.01


def test_no_start_finds_a_higher_maximum():
    data, weights, _ = simulate(60, seed=3, rho=0.8, lam=-0.5)
    model = build("gns", "y ~ c", data, W=weights)
    fitted, design = maximum_likelihood(model), read(model)

    def loss(point):
        A, B = (np.eye(60) - value * weights.sparse.toarray() for value in point)
        squares = np.linalg.lstsq(B @ np.hstack([design.X, design.WX]), B @ A @ design.y)[1][0]
        return 30 * (np.log(2 * np.pi * squares / 60) + 1) - np.linalg.slogdet(B @ A)[1]

    bounds = [np.array(weights.rho_bounds) * 0.999] * 2
    starts = [(0.8, -0.8), (-0.8, 0.8), (0, 0), (0.8, 0.8), (-0.8, -0.8)]
    best = min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)
    assert fitted.log_likelihood == pytest.approx(-best, abs=1e-6)


def test_a_negative_hausman_statistic_is_given_only_on_request():
    model = slm.build_model("log(CMEDV) ~ CRIM + RM + log(LSTAT)", *slm.datasets.boston(), "sem")
    found = hausman_test(model, corrected=False)
    assert found.statistic == pytest.approx(-4165.865, rel=1e-4)  # from spatialreg 1.2-6
    assert 0 < found.corrected.statistic == hausman_test(model).statistic < 506


@pytest.mark.parametrize("kind", ["slm", "sem", "sac", "sdm"])
@pytest.mark.parametrize("level", [1e6, 1e9])
def test_a_large_mean_changes_only_the_intercept(kind, level):
    data, W = slm.datasets.boston()
    data = data.assign(y=np.log(data["CMEDV"]) / np.log(data["CMEDV"]).std())
    plain, raised = (
        maximum_likelihood(slm.build_model("y ~ RM + CRIM", table, W, kind)).table[1:]
        for table in (data, data.assign(y=data["y"] + level))
    )
    assert raised.to_numpy() == pytest.approx(plain.to_numpy(), rel=1e-4, abs=1e-7)
