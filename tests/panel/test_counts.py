"""Poisson fixed effects, against the conditional likelihood, Newton and a linear program."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

import pymc_slm as slm
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.panel.separation import vanishing
from tests.panel.panels import QUIET, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*zeros that the effects alone explain")
W, T = weights(n=40), 4
KEYS = {"id": "id", "time": "year", "kind": "slx", "latent_noise": False}


def counts(level, noise=0.0):
    rng, area = np.random.default_rng(0), np.tile(np.arange(W.n), T)
    data = pd.DataFrame({"id": W.ids[area], "year": np.repeat(np.arange(T), W.n)})
    effect = rng.normal(size=W.n)[area]
    data["x"] = rng.normal(size=len(area)) + effect
    eta = level + effect + 0.3 * data.x + 0.2 * data.year + noise * rng.normal(size=len(area))
    return data.assign(y=rng.poisson(np.exp(eta)) * (area > 0), x=data.x + 200)


def fit(right, data, **options):
    return slm.fit(slm.build_model(f"y ~ {right}", data, family="poisson", **options), **QUIET)


def newton(data, X):
    """The estimates of X's coefficients, with errors clustered by area and no correction."""
    used = (data.groupby("id").y.transform("sum") > 0).to_numpy()
    data, k = data[used], X.shape[1]
    areas = pd.get_dummies(data.id).to_numpy(float)
    Z = np.hstack([X[used] - X.mean(0), areas, pd.get_dummies(data.year, drop_first=True)])
    y = data.y.to_numpy()
    b = np.linalg.lstsq(Z, np.log(y + y.mean() / 10))[0]
    for _ in range(30):
        bread = np.linalg.inv(Z.T @ (Z * (mean := np.exp(Z @ b))[:, None]))
        b += bread @ Z.T @ (y - mean)
    scores = areas.T @ (Z * (y - mean)[:, None]) @ bread[:, :k]
    return b[:k], np.linalg.norm(scores, axis=0)


def test_sparse_counts_have_the_posterior_of_the_conditional_likelihood():
    data = counts(-1.0)
    with pytest.warns(slm.SlmWarning, match=r"only zeros in fe\(id\)"):
        result = fit("x + fe(id)", data, cluster=False, priors={"beta": pm.Flat.dist()})
    grid, (x, y) = np.linspace(-1, 2, 1501), (data[c].to_numpy().reshape(T, -1) for c in "xy")
    eta = grid[:, None, None] * x
    mass = softmax((y * (eta - logsumexp(eta, axis=1, keepdims=True))).sum(axis=(1, 2)))
    mean, sd = mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)
    found = slm.summary(result).loc["beta[x]"]
    assert_allclose(found[["mean", "sd"]], [mean, sd], atol=0.03 * sd)
    by_area = slm.totals(result, by="id")["mean"]
    assert_allclose(by_area, data.groupby("id").y.sum(), rtol=0.05, atol=1e-9)
    assert slm.impacts(result).loc["total[x]", "mean"] == pytest.approx(mean * y.mean(), rel=0.02)


def test_durbin_terms_of_overdispersed_counts_are_clustered_and_saved(tmp_path):
    data = counts(2.0, 0.5)
    result = fit("x + fe(id) + fe(year)", data, W=W, **KEYS)
    lag = (W.sparse @ data.x.to_numpy().reshape(T, -1).T).T.ravel()
    estimates, errors = newton(data, np.column_stack([data.x, lag]))
    found = slm.summary(result).loc[["beta[x]", "gamma[x]"]]
    assert result.attrs["n_clusters"] == (data.groupby("id").y.sum() > 0).sum()
    assert_allclose(found["mean"], estimates, atol=0.02 * errors.min())
    assert (found["sd"] > errors).all() and (found["sd"] < 1.6 * errors).all()  # CR2, and t tails
    slm.save(result, tmp_path / "fit.nc")
    more = data.assign(x=data.x + 1)
    ratio = slm.relative_risk(slm.load(tmp_path / "fit.nc"), more, baseline=data)["50%"]
    assert_allclose(ratio, np.exp(estimates.sum()), rtol=0.02)


def test_amounts_take_the_same_estimator_in_any_unit():
    data = counts(2.0, 0.5).assign(y=lambda d: d.y**1.2)
    small, large = (fit("x + fe(id) + fe(year)", data.assign(y=data.y * c)) for c in (1e-6, 1e6))
    rows = [slm.summary(each).loc["beta[x]"] for each in (small, large)]
    assert_allclose(*rows, rtol=1e-3)
    assert rows[0]["mean"] == pytest.approx(newton(data, data[["x"]].to_numpy())[0][0], rel=1e-4)
    assert small.attrs["cluster"] == "id" and "log_marginal_likelihood" not in small.attrs
    for refused in (slm.predict, slm.fitted, slm.cross_validate, slm.predictive_check):
        with pytest.raises(ValueError, match="no Poisson likelihood"):
            refused(small)
    with pytest.raises(ValueError, match="no Poisson likelihood"):
        fit("x + fe(id)", data, cluster=False)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + fe(id)", {"W": W, "id": "id", "time": "year"}, "latent field of kind='slm'"),
        ("x + fe(id, slope=year)", {}, "no slope="),
        ("x + rare + fe(id)", {}, r"Separation: beside fe\(id\), '?beta\[rare\]"),
        ("x + I(x + rare) + fe(id)", {}, "Separation"),
    ],
)
def test_what_has_no_consistent_estimate_is_refused(right, options, message):
    data = counts(0.0)
    with pytest.raises(ValueError, match=message):
        fit(right, data.assign(rare=1.0 * ((data.y == 0) & (data.year == 1))), **options)


def test_a_column_of_both_signs_among_the_zeros_separates_nothing():
    data = counts(0.0)
    data["both"] = (data.y == 0) * np.where(data.year % 2, 1.0, -1.0)
    assert slm.summary(fit("both + fe(id)", data, cluster=False)).loc["beta[both]", "sd"] < 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), st.booleans()), min_size=3))
def test_two_factors_lose_the_zeros_that_a_linear_program_finds(cells):
    a, b, positive = (np.array(column) for column in zip(*cells, strict=True))
    factors = [indicator(a, 5), indicator(b, 4)]
    D = sparse.hstack(factors).toarray()
    step = D @ vanishing(factors, positive, ~positive)
    assert (step <= 0).all() and not step[positive].any()
    limits = np.vstack([D, -D]), np.append(np.zeros(len(D)), 1.0 * ~positive)
    lowest = [linprog(row, *limits, bounds=(None, None)).fun for row in np.unique(D, axis=0)]
    assert_allclose((step < 0)[np.unique(D, axis=0, return_index=True)[1]], np.less(lowest, -1e-9))


def test_a_linear_panel_is_known_by_its_effects():
    rng, data = np.random.default_rng(0), counts(0.0)
    data = pd.concat([data, data.assign(year=data.year + T)], ignore_index=True)
    data["y"] = rng.normal(size=(2 * T, W.n)).cumsum(axis=0).ravel()
    declared, bare = (
        slm.summary(slm.fit(slm.build_model("y ~ x + fe(year) + fe(id)", data, **keys), **QUIET))
        for keys in ({"cluster": "id"}, {})
    )
    pd.testing.assert_frame_equal(bare, declared)
