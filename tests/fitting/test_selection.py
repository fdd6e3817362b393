"""Variable selection, against fitting each model alone."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm
from pymc_slm import select_variables
from pymc_slm.selection.selection import _stand_ins
from tests.fitting.regressions import simulate

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has")
DATA, W, M = simulate()


def alone(model):
    return slm.fit(model, draws=10, progressbar=False).attrs["log_marginal_likelihood"]


def formula_of(terms):
    return "y ~ " + " + ".join(["1", *terms])


def check_against_fits(selection, rows=(0, -1)):
    for row in rows:
        expected = selection.models["log_marginal_likelihood"].iloc[row]
        assert alone(selection.model(row)) == pytest.approx(expected, abs=2e-4)


def test_equals_dense_quadrature():
    data, weights, _ = simulate(25)
    selection = select_variables("y ~ a", data, weights)
    y, unit, lag = data.y.to_numpy(), data.y.std(ddof=0), weights.sparse.toarray()
    Z = 10 * unit * np.column_stack([np.ones(25), stats.zscore(data.a)])
    values, vectors = np.linalg.eigh(Z @ Z.T)
    (rho, weight), u = np.polynomial.legendre.leggauss(300), np.linspace(-3, 4, 700)
    residual = (y - np.outer(rho, lag @ y) - (1 - rho[:, None]) * y.mean()) @ vectors
    variance = values + np.exp(2 * u)[:, None]
    log = -(residual**2 @ (1 / variance.T) + np.log(2 * np.pi * variance).sum(axis=1)) / 2
    log += np.linalg.slogdet(np.eye(25) - rho[:, None, None] * lag)[1][:, None]
    log += stats.halfnorm.logpdf(np.exp(u), scale=2.5 * unit) + u
    expected = special.logsumexp(log, b=weight[:, None] / 2 * (u[1] - u[0]))
    found = selection.models.query("a")["log_marginal_likelihood"].item()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gns", {"M": M, "case_weights": "w", "offset": "o", "durbin": "a"}),
        ("sdm", {"W": slm.Weights(W, style="binary"), "lag_intercept": True}),
        ("slm", {"priors": {"beta": pm.Normal.dist(0, 100), "tau": pm.Gamma.dist(0.01, 0.01)}}),
        ("sem", {"priors": {"beta": pm.Normal.dist(0, 0.05), "lam": pm.Beta.dist(2, 2)}}),
        ("slm", {"priors": {"beta[Intercept]": pm.Flat.dist(), "rho": pm.Uniform.dist(0, 0.3)}}),
        ("slm", {"priors": {"beta[Intercept]": pm.Normal.dist(3, 9), "beta[b]": pm.Normal.dist()}}),
        ("slm", {"priors": {"sigma": pm.Uniform.dist(0, 1.1)}}),
        ("sem", {"priors": {"sigma": pm.LogNormal.dist(1, 0.01)}}),
        ("sac", {"priors": {"rho": 0.3, "sigma": 1.2}}),
        ("slm", {"priors": {"beta[a]": pm.Normal.dist(1, 1)}}),
        ("sdm", {"priors": {"beta[c]": 0.2, "gamma[a]": 0}, "keep": "c"}),
        ("slx", {"data": DATA.assign(y=DATA.y.mask(DATA.index < 4))}),
        ("sem", {"data": DATA.assign(y=1e6 + 1e-3 * DATA.y)}),
        ("slm", {"formula": "y ~ 0 + g + a + b"}),
        ("slm", {"formula": "y ~ 0 + a + b"}),
    ],
)
def test_follows_the_arguments_of_build_model(kind, options):
    arguments = {"formula": "y ~ a + b + c", "data": DATA, "W": W} | options
    check_against_fits(select_variables(kind=kind, **arguments))


@pytest.mark.parametrize(("kind", "n"), [("slm", 3000), ("sem", 3000), ("sac", 12)])
def test_is_accurate_for_sharp_and_for_broad_posteriors(kind, n):
    data, weights, _ = simulate(n, rho=0.97)
    check_against_fits(select_variables("y ~ a + b + c", data, weights, kind))


def test_kept_terms_and_interactions():
    selection = select_variables("y ~ a * g + b + I(c^2)", DATA, W, "sdm", keep="I(c^2)")
    models = selection.models
    assert len(models) == 10 and (models["a"] & models["g"])[models["a:g"]].all()
    assert selection.inclusion["I(c ** 2)"] == 1
    expected = alone(slm.build_model("y ~ g + I(c^2)", DATA, W, "sdm"))
    assert alone(selection.model(["g"])) == pytest.approx(expected, abs=1e-4)
    assert select_variables("y ~ a * g + b", DATA, W, keep=["g:a"]).models.shape[0] == 2


@pytest.mark.parametrize(
    ("prior", "each"),
    [(0.2, [64, 16, 4, 1]), ("beta-binomial", [3, 1, 1, 3]), ([1, 6, 3, 0], [1, 2, 1, 0])],
)
def test_prior_over_sizes(prior, each):
    models = select_variables("y ~ b + c + g", DATA, W, size_prior=prior).models
    odds = np.exp(models["log_marginal_likelihood"]) * np.array(each)[models["n_terms"]]
    assert models["probability"].to_numpy() == pytest.approx((odds / odds.sum()).to_numpy())
    assert models["probability"].is_monotonic_decreasing


def test_result_is_the_average_of_all_models():
    selection = select_variables("y ~ a + b + g", DATA, W, "sdm", keep="a", size_prior=0.9)
    terms = {"": 1, "+ b": 9, "+ g": 9, "+ b + g": 81}
    fits = {t: slm.fit(slm.build_model(f"y ~ a {t}", DATA, W, "sdm")) for t in terms}
    expected, found = slm.summary(slm.average(fits, terms)), slm.summary(selection.average(1.0))
    rows = [row for row in expected.index if row.startswith(("beta", "gamma", "rho", "sigma"))]
    assert found.loc[rows].to_numpy() == pytest.approx(expected.loc[rows].to_numpy(), abs=1e-3)
    assert found["50%"]["total[a]"] == pytest.approx(expected["50%"]["total[a]"], rel=1e-3)
    assert selection.result.attrs["coverage"] >= 0.999
    with pytest.warns(UserWarning, match="1 leading models"):
        short = selection.average(max_models=1)
    overall = slm.average(fits, terms).attrs["log_marginal_likelihood"]
    assert short.attrs["log_marginal_likelihood"] == pytest.approx(overall, abs=1e-4)
    assert short.attrs["coverage"] == selection.models["probability"][0]


@pytest.mark.parametrize(("kind", "steps"), [("slm", None), ("sem", 150)])
def test_search_agrees_with_enumeration(kind, steps):
    data, weights, _ = simulate(noise_columns=11)
    formula = formula_of(["a * b", "g", *(f"z{j}" for j in range(11))])
    options = {"kind": kind, "size_prior": 0.95, "random_seed": 0}
    exact = select_variables(formula, data, weights, **options)
    found = select_variables(formula, data, weights, method="search", steps=steps, **options)
    assert (abs(found.inclusion - exact.inclusion) < 4 * found.inclusion_error + 0.005).all()
    assert found.inclusion_error.max() < 0.03
    both = found.models.merge(exact.models, on=list(exact.inclusion.index))
    assert len(both) == len(found.models)
    gap = both["log_marginal_likelihood_x"] - both["log_marginal_likelihood_y"]
    assert abs(gap).max() < 1e-5


def test_many_terms_are_searched():
    data, weights, _ = simulate(300, noise_columns=30)
    selection = select_variables("y ~ . - w - o", data, weights, steps=400, random_seed=0)
    assert selection.method == "search" and "error" in repr(selection)
    assert set(selection.inclusion.index[selection.inclusion > 0.5]) == {"a", "b", "g"}
    with pytest.warns(UserWarning, match="chains of the search disagree"):
        select_variables("y ~ . - w - o", data, weights, steps=10, random_seed=0)


@pytest.mark.filterwarnings("ignore:The chains of the search")
def test_other_families_fit_each_model():
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(1 + 0.5 * DATA.a + 0.2 * DATA.c)))
    options = {"kind": "iid", "family": "poisson", "latent_noise": False}
    selection = select_variables("y ~ a + c", data, W, **options)
    expected = alone(slm.build_model("y ~ a", data, W, **options))
    found = selection.models.query("a and not c")["log_marginal_likelihood"].item()
    assert found == pytest.approx(expected, abs=1e-6)
    searched = select_variables("y ~ a + c", data, W, method="search", random_seed=0, **options)
    assert searched.inclusion.to_numpy() == pytest.approx(selection.inclusion.to_numpy(), abs=1e-3)


def test_stepwise_ends_where_no_step_lowers_dic():
    selection = select_variables("y ~ a + b + c", DATA, W, method="stepwise", random_seed=0)
    chosen = set(selection.inclusion.index[selection.inclusion == 1])

    def dic(terms):
        model = slm.build_model(formula_of(sorted(terms)), DATA, W)
        return slm.fit(model, criteria=True, random_seed=0).attrs["dic"]

    assert selection.result.attrs["dic"] == selection.models["dic"][0]
    assert dic(chosen) == pytest.approx(selection.models["dic"][0], abs=0.3)
    assert all(dic(chosen ^ {term}) > dic(chosen) for term in "abc")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep": "c"}, "not a term"),
        ({"keep": "a + b"}, "nothing to select"),
        ({"size_prior": 1}, "size_prior"),
        ({"size_prior": [1, 1]}, "size_prior"),
        ({"size_prior": 0.2, "method": "stepwise"}, "DIC alone"),
        ({"method": "all"}, "method must"),
        ({"steps": 0}, "steps must"),
        ({"priors": {"beta": pm.Flat.dist()}}, "is flat"),
        ({"priors": {"beta": pm.MvNormal.dist(np.zeros(3), np.eye(3))}}, "joint prior"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        select_variables("y ~ a + b", DATA, W, **options)


def test_stand_ins_keep_the_probability_of_a_term_that_no_leading_model_has():
    probability = 1 / np.arange(1, 5001) / (1 / np.arange(1, 5001)).sum()
    holds = (np.arange(5000) >= 200) & (np.random.default_rng(0).random(5000) < 0.5)
    found = [_stand_ins(probability, 0.999, 200, seed) for seed in range(200)]
    shares = np.array([weights @ holds for weights, _ in found])
    assert all(np.count_nonzero(weights) <= 200 for weights, _ in found)
    assert shares.mean() == pytest.approx(probability @ holds, abs=4 * shares.std() / 200**0.5)
    assert shares.std() < found[0][1]
