"""What follows the fit of a joined model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import minimize

import pymc_slm as slm
from pymc_slm.model.terms import MeshTerm, SiteTerm
from pymc_slm.results import marginal_of
from tests.families.regions import DENSE, EYE, N, W, fit
from tests.joining.responses import (
    ICAR,
    TABLES,
    R,
    build,
    columns,
    equations,
    given,
    log_density,
    of_coefficients,
    stacked,
)
from tests.points.gaussian_process import simulate
from tests.points.test_mending import on_a_coarse_mesh

ALL, Y = np.arange(2 * N), stacked("ab")
FIELD = {"sigma_noise": 0.7, "sigma_icar_id": 0.9}


def by_row(table, model, response):
    """In the order of the areas."""
    return table.set_axis(model.joining.designs[response].table.id.to_numpy()).sort_index()


@pytest.fixture(scope="module", params=["shared", "innovations"])
def fixed(request):
    """A model, its fit, and the covariance of y."""
    if request.param == "innovations":
        models, covariance = equations(("sem", "slm"))
        model = slm.join(models, correlated="innovations", priors={"corr": -0.6})
    else:
        models = {name: build(name, "y ~ x + icar(id)", priors=FIELD) for name in "ab"}
        model = slm.join(models, shared="icar(id)", priors={"b::loading_icar_id": -1.0})
        covariance = np.kron([[1, -1], [-1, 1]], 0.81 * ICAR) + 0.49 * np.eye(2 * N)
        covariance += of_coefficients("ab")
    return model, fit(model, criteria=True, draws=500), covariance


@pytest.mark.parametrize("response", ["a", "b"])
def test_rows_that_are_left_out_are_predicted_from_both_responses(fixed, response):
    (model, result, covariance), own = fixed, np.arange(N) + N * (response == "b")

    def exact(groups):
        left = [
            given(covariance, Y, [i], np.setdiff1d(ALL, own[groups == groups[i % N]])) for i in own
        ]
        return stats.norm.logpdf(Y[own], *np.array(left)[..., 0].T)

    found = by_row(
        slm.cross_validate(result, by="g", response=response, model=None), model, response
    )
    assert_allclose(found.log_density, exact(np.arange(N) % 5), atol=1e-6)
    cpo = by_row(result["criteria"][f"{response}::y_log_cpo"].to_series(), model, response)
    is_sampled = "a::y_pareto_k" in result["criteria"]
    assert_allclose(cpo, exact(np.arange(N)), atol=0.15 if is_sampled else 1e-6)
    table = slm.compare({"joined": result}, response=response)
    assert_allclose(table.log_cpo, cpo.sum())
    assert table.log_marginal_likelihood.isna().all()


def test_missing_responses_borrow_from_the_other():
    covariance, gone = equations(("sem", "slm"))[1], np.arange(10)
    table = TABLES["a"].assign(y=TABLES["a"].y.mask(TABLES["a"].id < 10))
    first = build("a", kind="sem", priors={"lam": 0.3, "sigma": 0.8}, table=table)
    models = equations(("sem", "slm"))[0] | {"a": first}
    result = fit(slm.join(models, correlated="innovations", priors={"corr": -0.6}))
    found = slm.predict(result, response="a").sort_index().loc[gone, ["mean", "sd"]]
    assert_allclose(found.T, given(covariance, Y, gone, ALL[10:]), atol=1e-6)


@pytest.fixture(scope="module")
def mixed():
    counts = TABLES["b"].assign(y=np.random.default_rng(0).poisson(np.exp(TABLES["b"].y / 2)))
    models = {
        "a": build("a", "y ~ x + iid(g)", "slm", {"sigma": 1.0}),
        "b": build("b", "y ~ x + iid(g)", table=counts, family="poisson"),
    }
    return models, fit(
        slm.join(models, shared="iid(g)", priors={"b::loading_iid_g": pm.Normal.dist()}),
        criteria=True,
        draws=100,
    )


@pytest.mark.filterwarnings("ignore:The posterior has no sd")
def test_responses_with_no_tie_are_their_own_fits(mixed):
    models = {"a": mixed[0]["a"], "b": build("b", "y ~ x", "slx", {"sigma": 1.0})}
    both = fit(slm.join(models), criteria=True)
    for name, model in models.items():
        alone = fit(model, criteria=True)
        ours, own = slm.summary(both, response=name), slm.summary(alone)
        assert list(ours.index) == list(own.index)
        assert (abs(ours["50%"] - own["50%"]) < 0.02 * (own["97.5%"] - own["2.5%"]) + 1e-12).all()
        table = slm.compare({"joined": both, "alone": alone}, response=name)
        assert_allclose(*table[["dic", "waic", "log_cpo"]].to_numpy(), atol=0.1)


def test_a_later_response_is_its_loading_times_the_term(mixed):
    result, table = mixed[1], TABLES["b"].assign(x=1.0)
    beta, u, loading = (
        result["posterior"][n].values for n in ("b::beta", "iid_g", "b::loading_iid_g")
    )
    mean = np.exp(beta.sum(axis=-1, keepdims=True) + (loading[..., None] * u)[..., table.g])
    found = slm.predict(result, data=table, what="mean", summary=False, response="b")
    assert_allclose(found.values.reshape(mean.shape), mean)
    total = slm.totals(result, data=table, response="b")
    assert_allclose(total["mean"], mean.sum(axis=-1).mean())
    gap = slm.hypothesis(result, "a::beta[x] - b::total[x]")["mean"]
    own = (
        result["posterior"]["a::beta"][..., 1].values - result["impacts"]["b::total"][..., 0].values
    )
    assert_allclose(gap, own.mean())


def test_reports_name_each_response(mixed):
    result = mixed[1]
    rows = ["a::beta[x]", "a::rho", "b::loading_iid_g", "sigma_iid_g", "a::total[x]", "b::total[x]"]
    whole = slm.summary(result)
    assert set(rows) <= set(whole.index)
    assert_allclose(slm.impacts(result, response="a").loc["total[x]"], whole.loc["a::total[x]"])
    frame = slm.regression_table(result).frame
    assert_allclose(frame.loc["beta[x]", ("b", "mean")], whole.loc["b::beta[x]", "mean"])
    assert marginal_of(result, "a::total") is not None
    priors = slm.sensitivity(result, response="b", power=1.1).index.unique("prior")
    assert "b::loading_iid_g" in priors
    with pytest.raises(ValueError, match="responses 'a', 'b'. Choose one with response="):
        slm.predict(result)
    with pytest.raises(ValueError, match="None is 'c'"):
        slm.impacts(result, response="c")
    with pytest.raises(ValueError, match="response= is for a model from slm.join"):
        slm.summary(fit(build("a")), response="a")


def test_a_saved_result_carries_the_joined_model(mixed, tmp_path):
    slm.save(mixed[1], tmp_path / "both.nc")
    loaded, table = slm.load(tmp_path / "both.nc"), TABLES["b"].assign(g=7)
    assert_frame_equal(slm.summary(loaded), slm.summary(mixed[1]))
    before, after = (
        slm.predict(r, data=table, response="b", random_seed=0) for r in (mixed[1], loaded)
    )
    assert_frame_equal(before, after)
    assert list(slm.model_of(loaded).named_vars) == list(slm.model_of(mixed[1]).named_vars)


def test_the_priors_of_ties_are_saved(tmp_path):
    models, covariance = equations(("sem", "iid", "slm"))
    slm.save(fit(slm.join(models, correlated="innovations", priors={"corr": R})), tmp_path / "a.nc")
    again = fit(slm.model_of(slm.load(tmp_path / "a.nc")))
    assert_allclose(again.attrs["log_marginal_likelihood"], log_density(stacked("abc"), covariance))


def test_a_common_mesh_is_mended_for_all_its_responses(tmp_path):
    data, known = (
        simulate(200, range_=0.15, noise=0.2),
        {"range_matern_x_y": 0.15, "sigma_noise": 0.2},
    )
    tables, known["sigma_matern_x_y"] = {"a": data[data.x < 0.6], "b": data[data.x >= 0.6]}, 1.0
    models = {
        n: slm.build_model("value ~ z + matern(x, y)", t, priors=known) for n, t in tables.items()
    }
    joined = slm.join(
        models, shared=["matern(x, y)", "z", "Intercept"], priors={"b::loading_matern_x_y": 1.0}
    )
    joined = on_a_coarse_mesh(joined, data, 0.08)
    assert isinstance(joined.joining.designs["b"].effects[0], MeshTerm)
    slm.save(fit(joined), tmp_path / "both.nc")
    result = slm.load(tmp_path / "both.nc")
    assert isinstance(slm.model_of(result).joining.designs["b"].effects[0], SiteTerm)
    slm.predict(result, joined, data[:3], response="b")

    whole = fit(slm.build_model("value ~ z + matern(x, y)", data, priors=known))
    exact = marginal_of(whole, "eta").take(np.flatnonzero(data.x >= 0.6))
    assert_allclose(marginal_of(result, "b::eta").mean, exact.mean, atol=0.1 * exact.sd.min())


def test_maximum_likelihood_is_the_dense_one():
    models = {"a": build("a", kind="sem", case_weights="w"), "b": build("b", kind="sac")}
    found = slm.maximum_likelihood(slm.join(models, shared=["x", "lam"], correlated="innovations"))

    def fall(theta):
        level, slope, lam, first, other_level, rho, second, corr = theta
        errors = EYE - lam * DENSE
        F = block_diag(np.sqrt(TABLES["a"].w.to_numpy())[:, None] * errors, errors)
        lag = block_diag(EYE, EYE - rho * DENSE)
        mean = np.append(columns("a") @ [level, slope], columns("b") @ [other_level, slope])
        S = np.array([[1, corr], [corr, 1]]) * np.outer([first, second], [first, second])
        e = (F @ (lag @ Y - mean)).reshape(2, N).T
        return -stats.multivariate_normal(cov=S).logpdf(e).sum() - np.linalg.slogdet(F @ lag)[1]

    ours = found.table.loc[found.covariance.index]
    best = minimize(
        fall,
        [1, 1, 0, 1, 1, 0, 1, 0],
        method="L-BFGS-B",
        tol=1e-13,
        bounds=[(-5, 5)] * 2
        + [(-0.9, 0.9), (0.1, 5), (-5, 5), (-0.9, 0.9), (0.1, 5), (-0.95, 0.95)],
    )
    assert_allclose(found.log_likelihood, -best.fun, atol=1e-6)
    assert_allclose(ours.estimate, best.x, atol=1e-3)
    x, h = ours.estimate.to_numpy(), 1e-4 * np.eye(8)
    H = [
        [fall(x + a + b) - fall(x + a - b) - fall(x - a + b) + fall(x - a - b) for a in h]
        for b in h
    ]
    assert_allclose(ours.se, np.sqrt(np.diag(np.linalg.inv(np.array(H) / 4e-8))), rtol=1e-3)
    impacts = slm.impacts(found, response="b")
    assert_allclose(impacts.loc["total[x]", "mean"], x[1] / (1 - x[5]))
    assert_allclose(slm.summary(found).loc["corr[a, b]", ["mean", "sd"]], ours.iloc[-1])


def test_the_two_equations_of_homicides(shared):
    folder = shared / "data" / "homicides"
    data, W = (
        pd.read_csv(folder / "homicides.csv"),
        slm.read_weights(folder / "homicides_knn10.gal"),
    )
    models = {
        f"19{t}": slm.build_model(f"HR{t} ~ PS{t} + UE{t}", data, W, "sem", id="id")
        for t in (80, 90)
    }
    found = slm.maximum_likelihood(slm.join(models, correlated="innovations")).table.estimate
    exact = [3.9555, 1.0147, 0.4376, 0.6697, 5.531, 3.1478, 1.1533, 0.4527, 0.6209, 5.342, 0.296]
    assert_allclose(found[~found.index.str.contains("direct|total")], exact, atol=6e-4)


def _grouped(name, **changes):
    return build(name, "y ~ x + iid(g)", table=TABLES[name].assign(**changes))


def _on(weights):
    return slm.build_model("y ~ icar(id)", TABLES["b"], weights, "none")


@pytest.mark.parametrize(
    ("models", "ties", "message"),
    [
        (lambda: (_on(W), _on(slm.Weights(1 - EYE))), {"shared": "icar(id)"}, "different maps"),
        (lambda: (_on(W), build("b")), {"shared": "icar(id)"}, "only 'a' has"),
        (lambda: (_on(W), _on(W)), {"shared": "bym2(id)"}, "which no model has"),
        (lambda: (_on(W), _on(W)), {"shared": "icar(id)", "correlated": "icar(id)"}, "twice"),
        (lambda: (_on(W), _on(W)), {"correlated": "innovations"}, "autoregressive kind"),
        (
            lambda: (_grouped("a"), _grouped("b", g=TABLES["b"].g + 9)),
            {"shared": "iid(g)"},
            "Nothing identifies b::loading_iid_g",
        ),
        (
            lambda: (_grouped("a"), build("b", "y ~ iid(g)", priors={"sigma_iid_g": 2.0})),
            {"shared": "iid(g)"},
            "would have no effect",
        ),
        (lambda: (build("a"), pm.Model()), {}, "must be a model from build_model"),
    ],
)
def test_refusals(models, ties, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slm.join(dict(zip("ab", models(), strict=True)), **ties)


def test_years_name_responses():
    a, b = build("a"), build("b")
    result = fit(slm.join({1980: a, np.int64(1990): b}))
    slope = slm.summary(result).loc["1990::beta[x]"]
    assert_allclose(slm.impacts(result, response=1990).loc["total[x]"], slope)
    with pytest.raises(ValueError, match="Two responses are named '1980'"):
        slm.join({1980: a, "1980": b})


def test_a_table_shows_the_criteria_of_every_response(fixed):
    result, other = fixed[1], fit(build("c"), criteria=True)
    waic = slm.compare({"one": result, "two": result}, response="b")["waic"].iloc[0]
    assert f"{waic:.2f}" in str(slm.regression_table(result))
    text = str(slm.regression_table({"one": result, "two": result, "other": other}))
    assert text.count(f"{waic:.2f}") == 2 and f"{other.attrs['waic']:.2f}" not in text
