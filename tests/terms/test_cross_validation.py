"""Leave-group-out densities against dense algebra, and against fits that lack the group."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_slm as slm
from tests.formula.helpers import N, ring, table
from tests.terms import covariances as dense
from tests.terms.covariances import W, by_row

DATA = dense.table()
PRODUCT = by_row(DATA, "id", dense.icar()) * by_row(DATA, "year", dense.ar1(0.7))


def fit(model):
    return slm.fit(model, progressbar=False, random_seed=0)


def given_the_rest(y, covariance, inside):
    """For each row i, the density and the CDF of y_i given the rows outside inside[i]."""
    out = []
    for i, rest in enumerate(~inside):
        gain = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        law = stats.norm(gain @ y[rest], np.sqrt(covariance[i, i] - gain @ covariance[rest, i]))
        out.append([law.logpdf(y[i]), law.cdf(y[i])])
    return np.array(out)


def same(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels))


def test_gaussian_groups_given_and_automatic():
    priors = {"sigma_noise": 0.5, "sigma_icar_id_ar1_year": 1, "rho_icar_id_ar1_year": 0.7}
    model = slm.build_model("y ~ 0 + icar(id):ar1(year)", DATA, W, priors=priors)
    result, y, covariance = fit(model), DATA.y.to_numpy(), PRODUCT + 0.25 * np.eye(len(DATA))
    found = slm.cross_validate(result, model, "year")
    np.testing.assert_allclose(found.iloc[:, :2], given_the_rest(y, covariance, same(DATA.year)))

    precision = np.linalg.inv(covariance)
    strength = abs(precision) / np.sqrt(np.outer(*[np.diag(precision)] * 2))
    inside = strength >= np.sort(strength, axis=1)[:, [-4]] - 1e-9
    found = slm.cross_validate(result, model, size=4)
    np.testing.assert_array_equal(found["size"], inside.sum(axis=1))
    np.testing.assert_allclose(found.iloc[:, :2], given_the_rest(y, covariance, inside))


def test_an_observed_field_with_a_missing_response():
    data = table().assign(y=lambda d: (d.y - 10).where(d.index != 4))
    priors = {"rho": 0.5, "sigma": 2, "beta": pm.Normal.dist(0, 1)}
    model = slm.build_model("y ~ 1", data, ring(), id="tract", priors=priors)
    spread, known = np.linalg.inv(np.eye(N) - 0.5 * ring().sparse.toarray()), data.y.notna()
    covariance = (spread @ (1 + 4 * np.eye(N)) @ spread.T)[np.ix_(known, known)]
    wanted = given_the_rest(data.y[known].to_numpy(), covariance, same(data.g[known]))
    np.testing.assert_allclose(slm.cross_validate(fit(model), model, "g").iloc[:, :2], wanted)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_group_leaves_the_hyperparameters_too(family):
    """p(y_i | y_-I) is a ratio of the evidence of two fits."""
    data = DATA.assign(cases=DATA.cases + 7 * (DATA.id == "b"))
    priors = {"sigma_iid_id": pm.HalfNormal.dist(2), "sigma_noise": 2.5}
    priors["beta"] = pm.Normal.dist(0, 5)

    def built(hidden):
        part = data.assign(cases=data.cases.mask(hidden))
        return slm.build_model("cases ~ iid(id)", part, family=family, priors=priors)

    def evidence(hidden):
        return fit(built(hidden)).attrs["log_marginal_likelihood"]

    model = built(data.id == "")
    found = slm.cross_validate(fit(model), model, "id", nodes=100)["log_density"]
    group = data.id == "e"
    row = group.idxmax()
    assert found[row] == pytest.approx(
        evidence(group & (data.index != row)) - evidence(group), abs=0.02
    )


def test_a_group_that_nothing_else_determines_is_refused():
    model = slm.build_model("y ~ x + fe(id)", DATA, priors={"sigma_noise": 1})
    with pytest.raises(ValueError, match="say nothing of it"):
        slm.cross_validate(fit(model), model, "id")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_group_that_decides_a_hyperparameter_is_refitted(family):
    data = DATA.assign(cases=DATA.cases + 60 * (DATA.id == "b"))
    priors = {"sigma_iid_id": pm.HalfNormal.dist(30), "beta": pm.Normal.dist(0, 5)}
    priors |= {"sigma_noise": 2.5} if family == "gaussian" else {}

    def built(hidden):
        part = data.assign(cases=data.cases.mask(hidden))
        return slm.build_model("cases ~ iid(id)", part, family=family, priors=priors)

    def evidence(hidden):
        return fit(built(hidden)).attrs["log_marginal_likelihood"]

    model, group = built(data.id == ""), data.id == "b"
    with warnings.catch_warnings(action="error"):
        found = slm.cross_validate(fit(model), model, "id")["log_density"]
    row = group.idxmax()
    assert found[row] == pytest.approx(
        evidence(group & (data.index != row)) - evidence(group), abs=0.05
    )


@pytest.mark.parametrize(("family", "kind"), [("poisson", "none"), ("gaussian", "slm")])
def test_small_groups_come_from_one_selected_inverse_as_from_a_solve_a_row(family, kind):
    rng, area = np.random.default_rng(0), np.tile(np.arange(N), 12)
    data = pd.DataFrame({"id": ring().ids[area], "year": np.repeat(range(12), N)})
    data["y"] = rng.poisson(np.exp(2 + rng.normal(0, 0.4, N)))[area] + rng.poisson(9, len(area))
    formula, rows = "y ~ icar(id) + iid(year)", {"id": "id", "time": "year"}
    priors = {"sigma_icar_id": 2, "sigma_iid_year": 1}
    result = fit(slm.build_model(formula, data, ring(), kind, family, priors=priors, **rows))
    by, is_late = area + N * (data.year // 3), data.year >= 3
    found = slm.cross_validate(result, by=by, nodes=4)
    # One large group calls for the solves, and changes nothing for the rows of the others.
    solved = slm.cross_validate(result, by=by.mask(is_late & (area > 2), -1), nodes=4)
    early = ~is_late.to_numpy()
    np.testing.assert_allclose(found[early], solved[early], rtol=1e-7)
