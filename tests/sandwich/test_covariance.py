"""The sandwich against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_slm as slm
from pymc_slm.analysis.sandwich import Spread
from pymc_slm.analysis.sandwich.quadratic import quadratic_parts
from pymc_slm.analysis.sandwich.residuals import residuals
from pymc_slm.model.design import design_of
from tests.panel.panels import QUIET, build, dummies, lagged, simulate, stacked, weights

W = weights(n=24)
DATA = simulate(W, periods=6).assign(state=lambda d: d["id"].str[1:].astype(int) // 3)
DATA["w"] = DATA.groupby("id")["w"].transform("first")
DATA[["east", "north"]] = np.random.default_rng(0).random((24, 2))[W.ids.get_indexer(DATA["id"])]
TWO_WAY = "x + z + fe(id) + fe(year)"


def cr2(X, e, groups, near=None):
    """Bell and McCaffrey's covariance of least squares, and Satterthwaite's degrees of freedom."""
    codes, influence = pd.factorize(np.asarray(groups))[0], np.linalg.pinv(X)
    rest, adjusted = np.eye(len(X)) - X @ influence, np.zeros((codes.max() + 1, *X.shape))
    for g, own in enumerate(adjusted):
        rows = codes == g
        values, vectors = linalg.eigh(rest[np.ix_(rows, rows)])
        inverse = np.where(values > 1e-9, values, np.inf) ** -0.5
        own[rows] = vectors * inverse @ vectors.T @ influence.T[rows]
    scores, gram = e @ adjusted, np.einsum("gij,hij->jgh", adjusted, rest @ adjusted)
    df = np.einsum("jgg->j", gram) ** 2 / ((gram**2).sum(axis=(1, 2)) + 1e-300)
    return scores.T @ (scores if near is None else near @ scores), df


def least_squares(data, factors=("id", "year"), weighted=False):
    effects = dummies(data, factors) if factors else np.ones(len(data))
    root = np.sqrt(data["w"].to_numpy()) if weighted else np.ones(len(data))
    X, y = root[:, None] * np.column_stack([data[["x", "z"]], effects]), root * data["y"].to_numpy()
    return X, y - X @ np.linalg.lstsq(X, y)[0]


def of_slopes(result):
    spread = Spread.in_result(result)
    places = [spread.names.index(name) for name in ("beta[x]", "beta[z]")]
    return (spread.root.T @ spread.root)[np.ix_(places, places)], spread.df[places]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cluster", ["id", "state", "year"])
def test_one_way_is_cr2(cluster, weighted):
    model = build(TWO_WAY, DATA, W, "iid", cluster=cluster, case_weights="w" if weighted else None)
    covariance, df = cr2(*least_squares(DATA, weighted=weighted), DATA[cluster])
    table = slm.maximum_likelihood(model).summary().iloc[:2]
    # Where a cluster has several rows of a year, the root is taken in the regressors' span alone.
    tolerance = 0.02 if cluster == "state" else 1e-7
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(covariance)[:2]), rtol=tolerance)
    np.testing.assert_allclose(table["df"], df[:2], rtol=tolerance)
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(abs(table["z"]), table["df"]))


def test_white_two_way_and_conley():
    X, e = least_squares(DATA, ())
    white = cr2(X, e, DATA.index)[0]
    places = DATA.drop_duplicates("id")[["east", "north"]].to_numpy()
    near = np.linalg.norm(places[:, None] - places, axis=2) <= 0.2
    conley = cr2(X, e, DATA["id"], near)[0] * (1 - 1 / 24) / (1 - near.mean())
    for cluster, expected in (
        ("row", white),
        (["id", "year"], cr2(X, e, DATA["id"])[0] + cr2(X, e, DATA["year"])[0] - white),
        (["id", "state"], cr2(X, e, DATA["state"])[0]),
        (slm.Conley(["east", "north"], 0.2), conley),
        (slm.Conley(DATA[["east", "north"]].to_numpy(), 0.2), conley),
    ):
        result = slm.fit(slm.build_model("y ~ x + z", DATA, cluster=cluster), draws=20, **QUIET)
        assert np.linalg.eigvalsh(expected).min() > 0
        np.testing.assert_allclose(of_slopes(result)[0], expected[:2, :2], rtol=1e-7)


def test_missing_responses_count_as_rows_left_out():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 9 == 0))
    result = slm.fit(build(TWO_WAY, data, W, "iid", cluster="id"), draws=20, **QUIET)
    expected = cr2(*least_squares(data.dropna()), data.dropna()["id"])[0]
    np.testing.assert_allclose(np.diag(of_slopes(result)[0]), np.diag(expected)[:2], rtol=0.01)


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_generalised_linear_models_take_their_score_sandwich(family):
    rng, X = np.random.default_rng(0), np.column_stack([DATA[["x", "z"]], np.ones(len(DATA))])
    counts = rng.poisson(np.exp(0.3 * DATA["x"] + 0.2 * DATA["y"].clip(-5, 5)))
    y, b = counts if family == "poisson" else 1 * (counts > 0), np.zeros(3)
    for _ in range(60):
        mean = np.exp(X @ b) if family == "poisson" else 1 / (1 + np.exp(-X @ b))
        variance = mean if family == "poisson" else mean * (1 - mean)
        b += np.linalg.solve(X.T * variance @ X, X.T @ (y - mean)) / 2
    expected = cr2(X * np.sqrt(variance)[:, None], (y - mean) / np.sqrt(variance), DATA["id"])[0]
    model = slm.build_model("y ~ x + z", DATA.assign(y=y), family=family, cluster="id")
    found = of_slopes(slm.fit(model, draws=20, **QUIET))[0]
    np.testing.assert_allclose(found, expected[:2, :2], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:There are only 5 periods")
def test_quadratic_parts_of_every_lag():
    point = {"rho": 0.3, "lam": 0.2, "rho_time": 0.4, "rho_space_time": -0.1}
    data = lagged(DATA)
    found = residuals(
        design_of(build(TWO_WAY, DATA, W, "sac", dynamic=True, case_weights="w")), point
    )
    lag, one, ids, years = stacked(data, W), np.eye(len(data)), *data[["id", "year"]].to_numpy().T
    back = 1.0 * ((ids[:, None] == ids) & (years[:, None] == years + 1))
    root = np.sqrt(data["w"].to_numpy())[:, None]
    white = root * (one - 0.2 * lag)
    spread = np.linalg.inv(white @ (one - 0.3 * lag - 0.4 * back + 0.1 * lag @ back))
    forms = [white @ each @ spread for each in (lag, back, lag @ back)]
    forms.insert(1, root * lag @ np.linalg.inv(white))
    X = white @ np.column_stack([data[["x", "z"]], dummies(data, ["id", "year"])])
    rest, y, before = one - X @ np.linalg.pinv(X), *data[["y", "before"]].to_numpy().T
    e = rest @ white @ (y - 0.3 * lag @ y - 0.4 * before + 0.1 * lag @ before)
    np.testing.assert_allclose(found.e, e, atol=1e-8)

    parts = pd.get_dummies(data["state"]).to_numpy() * e[:, None]
    slopes = white @ lag @ y, forms[1] @ e, white @ before, white @ lag @ before
    levels = [slope @ e / (e @ e) for slope in slopes]
    pairs = zip(forms, levels, strict=True)
    q = np.array([parts.T @ rest @ (G + G.T - 2 * c * one) @ rest @ parts for G, c in pairs])
    within, between = quadratic_parts(found, found.e, data["state"].to_numpy())
    np.testing.assert_allclose(within, np.einsum("jgg->gj", q) / 2, atol=1e-7)
    np.testing.assert_allclose(between, np.einsum("jgh,kgh->jk", *[np.triu(q, 1)] * 2), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "cluster", "change"),
    [
        ("sdm", "id", lambda data: data),
        ("slm", "row", lambda data: data),
        ("sem", "id", lambda data: data.assign(y=data["y"].mask(data.index % 12 == 0))),
        ("slm", "id", lambda data: data[data.index % 12 > 0]),
    ],
)
def test_under_the_model_it_is_the_models_own_covariance(kind, cluster, change):
    large = weights(n=400)
    data = change(simulate(large, periods=3, rho=0.4 * (kind != "sem")))
    model = build(TWO_WAY, data, large, kind, cluster=cluster)
    spread = Spread.in_result(slm.fit(model, draws=20, **QUIET))
    ratios = np.linalg.norm(spread.root, axis=0) / np.linalg.norm(spread.own_root, axis=0)
    np.testing.assert_allclose(ratios, 1, atol=0.15)  # three times the sd of 400 clusters


def test_normal_priors_count_as_observations():
    priors = {"beta[x]": pm.Normal.dist(1, 0.002)}
    sds = [
        slm.summary(slm.fit(build(TWO_WAY, DATA, W, priors=priors, cluster=cluster), **QUIET))["sd"]
        for cluster in ("id", False)
    ]
    assert sds[0]["beta[x]"] == pytest.approx(sds[1]["beta[x]"], rel=0.07)
