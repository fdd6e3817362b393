import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.linalg import logm
from scipy.optimize import minimize
from scipy.stats import norm

import pymc_slm as slm
from pymc_slm.analysis.joint import draws_of
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.numerics.fields import EXACT
from tests.estimated import dense

TABLE = dense.places(80)
FLAT = {"beta": pm.Flat.dist(), "gamma": pm.Flat.dist(), "sigma": pm.HalfFlat.dist()}
CASES = {"share": (dense.blend_of(TABLE), [0.7, 0.3]), "decay": (dense.decay_of(TABLE), 2.0)}
ONE = np.eye(80)


def table_of(key, seed=1, **truth):
    matrix = dense.matrix_of(CASES[key][0], TABLE, CASES[key][1])
    return TABLE.assign(y=dense.simulated(TABLE, matrix, np.random.default_rng(seed), **truth))


def fitted(model, draws=25):
    return slm.fit(model, draws=draws, random_seed=1, progressbar=False)


def each_draw(result, key):
    """W, its multiplier, and the coefficients by name."""
    names = [
        f"{v}[{t}]"
        for v, dim in (("beta", "term"), ("gamma", "lag_term"))
        for t in result["posterior"][dim].values
    ]
    coefficients = np.hstack([draws_of(result, "beta"), draws_of(result, "gamma")])
    rhos = draws_of(result, "rho") if "rho" in result["posterior"] else np.zeros(len(coefficients))
    for setting, rho, own in zip(draws_of(result, key), rhos, coefficients, strict=True):
        W = dense.matrix_of(CASES[key][0], TABLE, setting)
        yield W, np.linalg.inv(ONE - rho * W), dict(zip(names, own, strict=True))


@pytest.fixture(scope="module", params=CASES)
def durbin(request):
    table = table_of(request.param, gamma=0.8, rho=0.5)
    model = slm.build_model("y ~ x", table, CASES[request.param][0], "sdm", priors=FLAT)
    return request.param, table, fitted(model)


def test_the_posterior_and_the_impacts_are_those_of_quadrature(durbin):
    key, table, result = durbin
    assert (
        dense.gaps(result, dense.quadrature(table, CASES[key][0], "sdm", 32)).max(axis=None) < 0.02
    )


@pytest.mark.filterwarnings("ignore:The posterior has no")
@pytest.mark.parametrize(("key", "kind"), [("share", "sdem"), ("decay", "sem"), ("decay", "slx")])
def test_so_are_those_of_other_kinds(key, kind):
    table, W = table_of(key, rho=0, lam=0.6, gamma=0.8 * (kind != "sem")), CASES[key][0]
    result = fitted(slm.build_model("y ~ x", table, W, kind, priors=FLAT))
    assert dense.gaps(result, dense.quadrature(table, W, kind, 20)).max(axis=None) < 0.02


def test_each_draw_has_its_own_weights(durbin, tmp_path):
    key, table, result = durbin
    slm.save(result, tmp_path / "fit.nc")
    result, change = slm.load(tmp_path / "fit.nc"), 1.0 * (TABLE["east"] < 0.3).to_numpy()
    S = np.array(
        [A @ (c["beta[x]"] * ONE + c["gamma[x]"] * W) for W, A, c in each_draw(result, key)]
    )
    own, areas = np.einsum("sii->si", S), slm.impacts(result, by="area")["mean"]
    np.testing.assert_allclose(result["impacts"]["direct"].values.ravel(), own.mean(axis=1), 1e-4)
    np.testing.assert_allclose(areas["received[x]"], (S.sum(2) - own).mean(0), 1e-3)
    np.testing.assert_allclose(areas["emitted[x]"], (S.sum(1) - own).mean(0), 1e-3, 1e-4)
    found = slm.spillover(result, source=3, term="x")["mean"]
    np.testing.assert_allclose(found, S[:, :, 3].mean(0), atol=1e-4)
    found = slm.predict(result, data=table.assign(x=table["x"] + change), what="change")
    np.testing.assert_allclose(found["mean"], (S @ change).mean(0), atol=3e-4)
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    left = [
        np.linalg.solve(A, y) - c["beta[Intercept]"] - c["beta[x]"] * x - c["gamma[x]"] * W @ x
        for W, A, c in each_draw(result, key)
    ]
    np.testing.assert_allclose(slm.residuals(result)["mean"], np.mean(left, 0), atol=3e-4)
    assert len(slm.plot_weights(result).axes) == 1


@pytest.mark.filterwarnings("ignore:.*The weights are not identified")
@pytest.mark.parametrize(("key", "kind"), [("share", "sdm"), ("decay", "slx")])
def test_impacts_through_a_link(key, kind):
    table = table_of(key, rho=0.4 * (kind == "sdm"), gamma=1.0, sigma=1.0)
    table["y"] = 1 * (table["y"] > 0.3)
    result = fitted(slm.build_model("y ~ x + d", table, CASES[key][0], kind, "threshold_probit"))
    x, d, found = table["x"].to_numpy(), table["d"].to_numpy(), []
    for W, A, c in each_draw(result, key):
        S, D = (A @ (c[f"beta[{t}]"] * ONE + c[f"gamma[{t}]"] * W) for t in "xd")
        mean, sd = A.sum(1) * c["beta[Intercept]"] + S @ x, np.linalg.norm(A, axis=1)
        S *= (norm.pdf((mean + D @ d) / sd) / sd)[:, None]
        contrast = (norm.cdf((mean + D.sum(1)) / sd) - norm.cdf(mean / sd)).mean()
        found.append([np.trace(S) / 80, S.sum() / 80, contrast])
    stored = result["impacts"]
    own = [
        stored[name].sel(term=t).values.ravel()
        for name, t in (("direct", "x"), ("total", "x"), ("total", "d"))
    ]
    np.testing.assert_allclose(np.transpose(own), found, atol=5e-4)


def test_a_model_by_hand_is_the_formula_model(durbin):
    key, table, result = durbin
    W, x = CASES[key][0], table["x"].to_numpy()
    with pm.Model() as model:
        own = W.at(pm.Dirichlet(key, np.ones(2)) if key == "share" else pm.Uniform(key, 0, 6))
        data, beta, gamma = pm.Data("x", x), pm.Flat("beta"), pm.Flat("gamma")
        mu, sigma = pm.Flat("level") + beta * data + gamma * own.lag(data), pm.HalfFlat("sigma")
        slm.SpatialLag(
            "y", mu=mu, rho=pm.Uniform("rho", -1, 1), sigma=sigma, W=own, observed=table["y"]
        )
    by_hand, expected = fitted(model), slm.summary(result).loc["rho"]
    assert abs(slm.summary(by_hand).loc["rho"] - expected).max() < 0.02 * expected["sd"]
    direct = []
    for setting, rho, b, g in zip(
        *(draws_of(by_hand, n) for n in (key, "rho", "beta", "gamma")), strict=True
    ):
        M = dense.matrix_of(W, TABLE, setting)
        direct.append(np.trace(np.linalg.solve(ONE - rho * M, b * ONE + g * M)) / 80)
    for asked in ({"wrt": "x"}, {"beta": "beta", "gamma": "gamma"}):
        found = slm.impacts(by_hand, model, **asked)["mean"].iloc[0]
        assert found == pytest.approx(np.mean(direct), rel=1e-4)


def test_weights_that_act_on_nothing_are_said_to_be_unidentified():
    table = table_of("share", rho=0.0)
    with pm.Model() as by_hand:
        mu, rho = pm.Normal("a") + pm.Normal("b") * table["x"].values, pm.Uniform("rho", -1, 1)
        slm.SpatialLag("y", mu=mu, rho=rho, sigma=0.5, W=CASES["share"][0], observed=table["y"])
    for model in (by_hand, slm.build_model("y ~ x", table, CASES["share"][0])):
        with pytest.warns(slm.SlmWarning, match="weights are not identified"):
            assert slm.summary(fitted(model)).loc["share[near]", "sd"] > 0.25


@pytest.mark.parametrize("key", CASES)
def test_maximum_likelihood(key):
    (W, _), table = CASES[key], table_of(key, gamma=0.8, rho=0.5, lam=0.2).assign(o=TABLE["z"])
    fit = slm.maximum_likelihood(slm.build_model("y ~ x", table, W, "gns", offset="o"))
    setting = "share[near]" if key == "share" else key
    names = ["beta[Intercept]", "beta[x]", "gamma[x]", "rho", "lam", setting, "sigma"]

    def height(p):
        M = dense.matrix_of(W, TABLE, [p[5], 1 - p[5]] if key == "share" else p[5])
        A, B, x = ONE - p[3] * M, ONE - p[4] * M, table["x"].to_numpy()
        e = B @ (A @ (table["y"] - table["o"]) - p[0] - p[1] * x - p[2] * M @ x)
        return np.linalg.slogdet(A @ B)[1] + norm.logpdf(e, scale=p[6]).sum()

    estimate, se = fit.table.loc[names].to_numpy().T
    assert fit.log_likelihood == pytest.approx(height(estimate), abs=2e-3)
    assert -minimize(lambda p: -height(p), estimate).fun < fit.log_likelihood + 2e-3
    steps = np.diag(1e-3 * se)
    second = [
        [
            height(estimate + a + b)
            - height(estimate + a - b)
            - height(estimate - a + b)
            + height(estimate - a - b)
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(second)) * -4e-6, 1, rtol=0.02)
    assert fit.n_parameters == 7


def test_a_share_whose_likelihood_peaks_at_zero():
    near = CASES["share"][0].matrices["near"]
    table = TABLE.assign(
        y=dense.simulated(
            TABLE,
            1.3 * near.sparse - 0.3 * CASES["share"][0].matrices["like"].sparse,
            np.random.default_rng(0),
        )
    )
    with pytest.warns(slm.SlmWarning, match="highest at a limit"):
        fit = slm.maximum_likelihood(slm.build_model("y ~ x", table, CASES["share"][0]))
    plain = slm.maximum_likelihood(slm.build_model("y ~ x", table, near))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    assert fit.n_parameters == plain.n_parameters + 1
    assert slm.summary(fit).loc["share[near]", "mean"] == 1


@pytest.fixture(scope="module")
def panel():
    areas, rng = dense.places(15), np.random.default_rng(2)
    W, effects, parts = dense.blend_of(areas), rng.normal(size=15), []
    for year in range(5):
        own = areas.assign(id=range(15), year=year, x=rng.normal(size=15))
        y = dense.simulated(own, dense.matrix_of(W, areas, [0.7, 0.3]), rng, rho=0.5)
        parts.append(own.assign(y=y + effects + year))
    return areas, W, pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("lacking", [0, 4])
def test_the_correction_of_fixed_effects(panel, lacking):
    _, W, table = panel
    options = {"id": "id", "time": "year", "absent": "nonexistent", "lag_intercept": False}
    design = slm.build_model("y ~ x + fe(id) + fe(year)", table[lacking:], W, **options).design
    (correction,) = corrections_of(design, design.absorption, (-1, 1))
    D, M = design.absorption.D.toarray(), design.rows.W.at([0.6, 0.4]).sparse.toarray()
    exact = -np.trace(D @ np.linalg.pinv(D) @ logm(np.eye(len(M)) - 0.7 * M)).real
    values = {"rho": 0.7, "share[near]": 0.6, "share[like]": 0.4}
    assert correction(values, EXACT) == pytest.approx(exact, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The estimates lie so near", "ignore:The likelihood is highest")
@pytest.mark.parametrize("kind", ["sdm", "sem"])
def test_a_panel_at_given_shares_is_that_of_fixed_weights(panel, kind):
    _, W, table = panel

    def maximised(weights):
        options = {"id": "id", "time": "year", "cluster": False}
        return slm.maximum_likelihood(
            slm.build_model("y ~ x + fe(id)+ fe(year)", table, weights, kind, **options)
        )

    fit = maximised(W)
    plain = maximised(W.at(fit.table["estimate"].filter(like="share").to_numpy()))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(
        fit.table["estimate"][plain.table.index], plain.table["estimate"], atol=1e-3
    )
    effects = [slm.summary(own, var_names="fe_id")["mean"] for own in (fit, plain)]
    np.testing.assert_allclose(*effects, atol=0.02)


def test_what_cannot_work_is_refused(panel, durbin):
    _, W, table = panel
    keys = {"id": "id", "time": "year"}
    refusals = {
        "dynamic= needs one fixed": lambda: slm.build_model(
            "y ~ x", table, W, dynamic=True, **keys
        ),
        "panel that lacks rows": lambda: slm.build_model("y ~ x", table[1:], W, **keys),
        "cluster= cannot go with weights": lambda: slm.build_model(
            "y ~ x", table, W, cluster="id", **keys
        ),
        "endogenous= needs": lambda: slm.build_model("y ~ x", table, W, endogenous="x ~ z", **keys),
        "its weights are estimated": lambda: slm.lm_tests(
            slm.build_model("y ~ x", table, W, "iid", **keys)
        ),
        'by="order" needs': lambda: slm.impacts(durbin[2], by="order"),
        "range \\(0, 6\\)": lambda: slm.build_model(
            "x ~ z", TABLE, CASES["decay"][0], priors={"decay": pm.Gamma.dist(2, 1)}
        ),
    }
    for message, refused in refusals.items():
        with pytest.raises(ValueError, match=message):
            refused()


def test_no_one_matrix_is_taken_for_estimated_weights():
    (W, _), table = CASES["share"], table_of("share")
    lag, error = (slm.build_model("y ~ x", table, W, kind) for kind in ("slm", "sem"))
    with pytest.raises(ValueError, match="hausman_test needs one fixed"):
        slm.hausman_test(error)
    even, result = W.at([0.5, 0.5]), fitted(lag)
    with pytest.raises(ValueError, match="do not estimate the same weights"):
        slm.lr_test(lag, slm.build_model("y ~ x + z + d", table, even))
    assert slm.lr_test(lag, slm.build_model("y ~ x", table, W, "sdm")).df == 1
    for weights in W, even:
        with pytest.raises(ValueError, match=r"slm\.spillover"):
            slm.plot_map(result, (8, 10), source=0, term="x", W=weights)


def test_a_power_and_a_rate_are_not_averaged():
    table, decays = table_of("decay", gamma=1.0, rho=0.0), {}
    for function in "power", "exponential":
        W = dense.decay_of(TABLE, function=function)
        decays[function] = fitted(slm.build_model("y ~ x", table, W, "slx"))
    with pytest.warns(slm.SlmWarning, match="decay: it is a power in some"):
        assert "decay" not in slm.average(decays)["posterior"]


def test_maximum_likelihood_finds_both_maxima_of_a_lag_and_an_error():
    data, border = slm.datasets.boston()
    values = data[["LSTAT"]] + np.random.default_rng(0).normal(0, 1e-4, (len(data), 1))
    W = slm.Blend({"border": border, "alike": slm.Weights.knn(values, 5, ids=data["id"])})
    with pytest.warns(slm.SlmWarning, match="second maximum"):
        free, fixed = (
            slm.maximum_likelihood(
                slm.build_model("log(CMEDV) ~ CRIM + RM", data, own, "sac")
            ).modes
            for own in (W, W.at([0.7, 0.3]))
        )
    np.testing.assert_allclose(free[["rho", "lam"]], fixed[["rho", "lam"]], atol=0.03)
    assert (free["log_likelihood"] > fixed["log_likelihood"]).all()
