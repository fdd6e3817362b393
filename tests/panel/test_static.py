"""Fixed and random effects, against dense algebra."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from tests.formula.helpers import evaluator, random_point
from tests.panel.panels import QUIET, N, build, dummies, log_evidence, simulate, stacked, weights

pytestmark = pytest.mark.filterwarnings("ignore:Absent rows")
FLAT = {"beta": pm.Flat.dist(), "gamma": pm.Flat.dist()}
BY_PERIOD = {2000 + t: weights(name) for t, name in enumerate(["row", "knn", "row", "island"])}
CASES = {
    "areas": ("slm", "row", ["id"], 0, False),
    "two ways": ("sdm", "row", ["id", "year"], 0, False),
    "periods": ("slm", "knn", ["year"], 0, False),
    "errors": ("sem", "row", ["id", "year"], 0, False),
    "both": ("sac", "knn", ["id", "year"], 0, True),
    "island": ("slm", "island", ["id", "year"], 0, False),
    "binary": ("sac", "binary", ["id", "year"], 0, False),
    "unbalanced": ("slm", "row", ["id", "year"], 5, True),
    "unbalanced errors": ("sem", "knn", ["id"], 5, False),
    "groups": ("slm", "knn", ["g"], 0, False),
    "three ways": ("slm", "row", ["id", "year", "g"], 3, False),
    "a W for each period": ("sdm", BY_PERIOD, ["id", "year"], 0, False),
}


def case(name, **more):
    kind, matrix, factors, absent, weighted = CASES[name]
    W = matrix if isinstance(matrix, dict) else weights(matrix)
    data = simulate(weights()).iloc[absent:]
    right = " + ".join(["x + z", *(f"fe({factor})" for factor in factors)])
    more |= {"absent": "nonexistent", "lag_intercept": False}
    model = build(right, data, W, kind, case_weights="w" if weighted else None, **more)
    dense, X = stacked(data, W), data[["x", "z"]].to_numpy()
    X = np.hstack([X, dense @ X]) if kind == "sdm" else X
    given = (data["y"].to_numpy(), X, dummies(data, factors), dense)
    return model, lambda **at: log_evidence(
        *given, **at, weights=data["w"].to_numpy() if weighted else None
    )


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_dense_algebra(name):
    model, exact = case(name, priors=FLAT)
    grid = slm.fit(model, draws=10, **QUIET)["grid"].to_dataset().to_dataframe()
    names = [name for name in ("rho", "lam", "sigma") if name in grid]
    points = grid.nlargest(60, "weight").iloc[::6]
    expected = [exact(**row)[0] for row in points[names].to_dict("records")]
    assert_allclose(points["log_evidence"], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["two ways", "unbalanced", "both"])
def test_the_effects_are_those_of_least_squares(name):
    at = {"rho": 0.3, "sigma": 0.7} | ({"lam": 0.2} if name == "both" else {})
    model, exact = case(name, priors=FLAT | at)
    result, (evidence, means) = slm.fit(model, **QUIET), exact(**at)
    found = slm.summary(result, var_names=["fe_id", "fe_year"])
    assert_allclose(found["mean"], np.insert(means[-N - 3 :], N, 0), atol=1e-8)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=1e-5)
    assert not slm.summary(result).index.str.contains("fe_|Intercept").any()


def test_absorbing_the_effects_changes_nothing():
    W = weights(n=120)
    model = build("x + fe(id) + fe(year)", simulate(W).iloc[7:], W)
    grids = {"rho": [0.4], "sigma": [0.55]}
    quick = slm.fit(model, integration=grids, **QUIET)
    with model:  # so many other unknowns rule out the closed form, and change nothing
        pm.Normal("spare", shape=101)
    general = slm.fit(model, integration=grids, **QUIET)
    assert "factorisations" in general.attrs and "factorisations" not in quick.attrs
    names = ["beta", "rho", "fe_id", "fe_year"]
    assert_allclose(*(slm.summary(r, var_names=names) for r in (quick, general)), atol=1e-8)
    first, second = (slm.fitted(result, model) for result in (quick, general))
    assert (abs(first - second)[["mean", "sd"]].div(first["sd"], axis=0) < 0.1).all(axis=None)


@pytest.mark.parametrize("name", ["two ways", "unbalanced", "both"])
def test_pymc_gives_the_density_that_inla_integrates(name):
    model, _ = case(name)
    evaluate, latent = evaluator(model), read_model(model)
    for seed in range(2):
        point = random_point(model, seed)
        theta = Point(np.array([[point[hyper.name] for hyper in latent.hypers]]))
        ours = latent.log_joint(theta, lambda block, point=point: point[block.name][None])
        assert ours[0] == pytest.approx(evaluate(point)["logp"], rel=1e-9)


def test_the_order_of_rows_and_area_constants_change_nothing():
    W, data = weights(), simulate(weights())
    moved = data.sort_values(["id", "year"])
    moved = moved.assign(x=moved["x"] + 100 * pd.factorize(moved["id"])[0])
    models = [build("x + I(z**2) + fe(id)", table, W, "sdm") for table in (data, moved)]
    first, second = (slm.fit(model, **QUIET) for model in models)
    assert_allclose(slm.summary(first), slm.summary(second), rtol=1e-3, atol=1e-4)
    assert slm.compare({1: first, 2: second})["log_bayes_factor"].min() > -1e-4


def test_fixed_effects_in_a_cross_section():
    W = weights(n=40)
    data = simulate(W, 1).set_index("id").loc[W.ids]
    model = slm.build_model("y ~ x + fe(g)", data, W, priors=FLAT | {"rho": 0.5, "sigma": 2})
    exact = log_evidence(data["y"], data[["x"]], dummies(data, ["g"]), W.sparse.toarray(), 2, 0.5)
    assert slm.fit(model, **QUIET).attrs["log_marginal_likelihood"] == pytest.approx(exact[0])


@pytest.mark.parametrize(
    ("family", "right"), [("poisson", "x + iid(id)"), ("threshold_probit", "x"), ("student_t", "x")]
)
def test_other_families_repeat_the_field_in_each_period(family, right):
    W, data = weights(), simulate(weights()).iloc[3:].reset_index(drop=True)
    data["y"] = {"poisson": data["y"].abs().round(), "student_t": data["y"]}.get(
        family, (data["y"] > data["y"].median()) * 1
    )
    priors = {"nu": 6, "sigma_noise": 0.5} if family == "student_t" else {}
    options = {"family": family, "priors": priors}
    model = build(right, data, W, absent="nonexistent", **options)
    plain = slm.build_model(
        f"y ~ {right}", data, slm.Weights(stacked(data, W)), id=False, **options
    )
    # A grid's points, unlike those of the default rule, do not depend on rounding.
    found, expected = (slm.fit(m, integration="grid", draws=100, **QUIET) for m in (model, plain))
    names = ["beta", "rho"]
    assert_allclose(
        slm.summary(found, var_names=names), slm.summary(expected, var_names=names), atol=1e-3
    )
    assert slm.fitted(found, model).index.tolist() == list(
        zip(data["id"], data["year"], strict=True)
    )
    assert slm.impacts(found, model, by="area", scale="link").loc["direct[x]"].index.equals(W.ids)
    by_area, by_row = (
        slm.impacts(found, model, by="area"),
        slm.impacts(expected, plain, by="area"),
    )
    assert_allclose(
        by_area.loc["direct[x]", "50%"],
        by_row.loc["direct[x]", "50%"].groupby(data["id"].to_numpy()).mean(),
        rtol=0.25,
    )


def test_missing_responses_and_new_periods_are_predicted():
    W, data = weights(), simulate(weights(), 5)
    late = data["year"] == 2004
    at = FLAT | {"rho": 0.4, "sigma": 0.5}
    whole = build("x + fe(id)", data.assign(y=data["y"].mask(late)), W, priors=at)
    expected = slm.predict(slm.fit(whole, **QUIET), whole)
    part = build("x + fe(id)", data[~late], W, priors=at)
    result = slm.fit(cloudpickle.loads(cloudpickle.dumps(part)), **QUIET)
    for table in (data, data[late].drop(columns="y")):
        found = slm.predict(result, part, table).loc[expected.index]
        assert (abs(found - expected)[["mean", "sd"]].div(expected["sd"], axis=0) < 0.06).all(
            axis=None
        )


def test_impacts_by_area_are_those_of_one_period():
    W = weights("knn")
    model = build("x + fe(id)", simulate(W), W, priors={"rho": 0.4, "beta[x]": 2})
    result, S = (
        slm.fit(model, draws=10, **QUIET),
        2 * np.linalg.inv(np.eye(N) - 0.4 * W.sparse.toarray()),
    )
    assert_allclose(
        slm.impacts(result, model, by="area").loc["emitted[x]", "mean"], S.sum(0) - S.diagonal()
    )
    assert_allclose(
        slm.spillover(result, model, source="a03", term="x")["mean"], S[:, 3], atol=1e-9
    )


def test_criteria_leave_a_row_out_with_the_effects_refitted():
    W, data = weights(), simulate(weights())
    at = {"priors": FLAT | {"rho": 0.4, "sigma": 0.5}}
    result = slm.fit(build("x + fe(id)", data, W, **at), criteria=True, **QUIET)
    without = slm.fit(
        build("x + fe(id)", data.assign(y=data["y"].mask(data.index == 5)), W, **at), **QUIET
    )
    gain = result.attrs["log_marginal_likelihood"] - without.attrs["log_marginal_likelihood"]
    assert result["criteria"]["y_log_cpo"][5] == pytest.approx(gain, abs=1e-6)


def test_between_is_each_areas_mean_and_has_no_impact():
    W, data = weights(), simulate(weights()).iloc[2:]
    model = build("x + between(x) + iid(id)", data, W)
    by_hand = build(
        "x + mean + iid(id)", data.assign(mean=data.groupby("id")["x"].transform("mean")), W
    )
    result, names = slm.fit(model, **QUIET), ["beta", "rho", "total[x]"]
    assert_allclose(
        slm.summary(result, var_names=names),
        slm.summary(slm.fit(by_hand, **QUIET), var_names=names),
        rtol=1e-6,
    )
    assert slm.impacts(result).index.tolist() == ["direct[x]", "indirect[x]", "total[x]"]
    total = slm.impacts(result, model, wrt="x").loc["total[x]", "50%"]
    assert total == pytest.approx(slm.impacts(result).loc["total[x]", "50%"], rel=0.02)
    change = slm.predict(result, model, data.assign(x=data["x"] + 1), what="change")
    complete = data.groupby("year")["x"].transform("size").to_numpy() == W.n
    assert_allclose(change["50%"][complete], total, rtol=1e-3)


def test_a_users_names_are_not_taken():
    W, data = weights(), simulate(weights()).rename(columns={"z": "fe"})
    with pytest.raises(ValueError, match="you also have a function called between"):
        build("fe + between(x) + fe(id)", data, W, context={"between": np.exp})
    own = build("fe + x + fe(id)", data, W)
    plain = build("z + x + fe(id)", simulate(weights()), W)
    assert_allclose(*(slm.maximum_likelihood(m, corrected=True).table[:4] for m in (own, plain)))


@pytest.mark.parametrize("name", ["two ways", "unbalanced", "unbalanced errors", "both"])
def test_the_corrected_likelihood_is_the_evidence_but_for_the_coefficients(name):
    fixed = {"beta[x]": 0, "beta[z]": 0, "gamma": 0}
    model, _ = case(name, priors=fixed)
    kind, matrix, factors, absent, weighted = CASES[name]
    data, found = simulate(weights()).iloc[absent:], slm.maximum_likelihood(model, corrected=True)
    given = (
        data["y"],
        np.empty((len(data), 0)),
        dummies(data, factors),
        stacked(data, weights(matrix)),
    )

    def exact(point):
        at = dict(zip(found.covariance.index, point, strict=True))
        return log_evidence(*given, **at, weights=data["w"].to_numpy() if weighted else None)[0]

    point = found.table.estimate[found.covariance.index].to_numpy()
    assert found.log_likelihood == pytest.approx(exact(point), abs=1e-5)
    assert abs(optimize.approx_fprime(point, exact, 1e-6)).max() < 2e-3


def test_random_effects_by_maximum_likelihood():
    W, data = weights(), simulate(weights()).iloc[4:]
    model = build("x + iid(id)", data, W, "sac", absent="nonexistent")
    found, dense = slm.maximum_likelihood(model), stacked(data, W)
    D, one = dummies(data, ["id"]), np.eye(len(data))

    def exact(point):
        intercept, slope, rho, lam, sigma, spread = point
        A, B = (np.linalg.inv(one - value * dense) for value in (rho, lam))
        covariance = A @ (sigma**2 * B @ B.T + spread**2 * D @ D.T) @ A.T
        return stats.multivariate_normal(A @ (intercept + slope * data["x"]), covariance).logpdf(
            data["y"]
        )

    point, steps = found.table.estimate[:6].to_numpy(), np.diag(0.01 * found.table.se[:6])
    assert found.log_likelihood == pytest.approx(exact(point))
    second = [
        [
            exact(point + a + b)
            - exact(point + a - b)
            - exact(point - a + b)
            + exact(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(-np.array(second) / np.outer(*[2 * steps.diagonal()] * 2))
    assert_allclose(found.table.se[:6], np.sqrt(covariance.diagonal()), rtol=0.01)


def test_effects_that_go_with_a_covariate_are_detected():
    W = weights(n=60)
    data = simulate(W)
    for term, rejects in (("x + z", True), ("z", False)):
        fixed, random = (build(f"{term} + {each}(id)", data, W) for each in ("fe", "iid"))
        test = slm.hausman_test(random, fixed)
        assert (test.p_value < 0.01) == rejects
    mundlak = slm.lr_test(random, build("z + between(z) + iid(id)", data, W))
    assert test.statistic == pytest.approx(mundlak.statistic, abs=1e-5)
    pooled = slm.lr_test(build("z", data, W), slm.maximum_likelihood(fixed, corrected=False))
    assert pooled.df == 59 and pooled.p_value < 1e-6
    with pytest.raises(ValueError, match="not nested"):
        slm.lr_test(random, slm.maximum_likelihood(fixed, corrected=False))
    with pytest.raises(ValueError, match="edge of its range"):
        slm.lr_test(build("z", data, W), random)


def test_an_effect_for_two_columns_is_told_how():
    W = weights(n=20)
    with pytest.raises(ValueError, match="combinations in a column"):
        build("x + fe(id:year)", simulate(W), W)


def test_only_like_effects_are_compared():
    W, data = weights(), simulate(weights())
    fits = {
        right: slm.fit(build(right, data, W), draws=10, **QUIET)
        for right in ("x + fe(id)", "w + fe(id)", "x")
    }
    with pytest.raises(ValueError, match="improper prior on fe_id"):
        slm.compare(fits)
    del fits["x"]
    assert slm.compare(fits)["probability"].idxmax() == "x + fe(id)"
    assert "total[w]" in slm.summary(slm.average(fits)).index
    right = "x + z + fe(id) + fe(year)"
    best = slm.select_variables(f"y ~ {right}", data, W, id="id", time="year").models.iloc[0]
    alone = slm.fit(build(right, data, W), draws=10, **QUIET).attrs["log_marginal_likelihood"]
    assert best["n_terms"] == 2 and best["log_marginal_likelihood"] == pytest.approx(alone)
