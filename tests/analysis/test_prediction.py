import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.analysis.prediction import fitted, moran, predict, residuals
from tests.analysis import dense
from tests.analysis.dense import N, build, five_numbers, made_up, table, weights, without_long_draws
from tests.graphs import contiguity

QUIET = {"random_seed": 0, "progressbar": False}


def gap(found, reference):
    """The largest difference, in the reference's sds."""
    reference = np.asarray(reference)
    return (abs(np.asarray(found) - reference) / reference[:, 1:2]).max()


def normal_numbers(mean, sd):
    return np.column_stack([mean, sd, mean - 1.96 * sd, mean, mean + 1.96 * sd])


def conditional(mean, covariance, known, values):
    rest = np.setdiff1d(np.arange(len(mean)), known)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, rest)]).T
    variance = covariance[np.ix_(rest, rest)] - gain @ covariance[np.ix_(known, rest)]
    return mean[rest] + gain @ (values - mean[known]), np.sqrt(variance.diagonal())


def point_mass(model, count=4000, **given):
    """A posterior with all its mass at one point."""
    draws = made_up(model)[1] | {name: values[None] for name, values in given.items()}
    repeated = {name: np.repeat(values[:1], count, axis=0) for name, values in draws.items()}
    return made_up(model, count, **repeated)[0], dense.one_draw(model.definition, repeated, 0)


@pytest.fixture(scope="module")
def tracts():
    data, W = slm.datasets.boston()
    formula = (
        "log(median) ~ CRIM + ZN + INDUS + CHAS + I((NOX*10)**2) + I(RM**2) + AGE + log(DIS)"
        " + log(RAD) + TAX + PTRATIO + I(BB/100) + log(LSTAT/100)"
    )
    return data, lambda **options: slm.build_model(formula, data, W, "sdem", id="id", **options)


def test_boston_tracts_match_quadrature(tracts, shared):
    import pymc as pm

    vague = pm.Normal.dist(0, 1000**0.5)
    priors = {"beta": vague, "gamma": vague, "beta[Intercept]": pm.Flat.dist()}
    model = tracts[1](priors=priors | {"tau": pm.Gamma.dist(0.01, 0.01)})
    result = slm.fit(model, draws=10, **QUIET)
    reference = json.loads((shared / "reference/recomputed/gaussian.json").read_text())
    reference = pd.DataFrame(reference["boston_506_sdem"]["log_median"]).T
    found = predict(result, model)
    assert found.index.astype(str).tolist() == reference.index.tolist()
    assert gap(found[["mean", "sd"]], reference) < 0.02

    dollars = predict(result, model, transform=np.exp)
    assert_allclose(dollars.iloc[:, 2:], np.exp(found.iloc[:, 2:]))
    assert_allclose(dollars["mean"], np.exp(found["mean"] + found["sd"] ** 2 / 2), rtol=1e-4)
    assert_allclose(predict(result, model, transform=np.negative)["2.5%"], -found["97.5%"])
    above = predict(result, model, transform=lambda y: y > 10.7)["mean"]
    assert_allclose(above, stats.norm.sf(10.7, found["mean"], found["sd"]), atol=0.01)


@pytest.mark.filterwarnings("ignore:This result is incomplete")
def test_censored_predictions_respect_their_limits(tracts):
    data, make = tracts
    low, high = (data["censored"] == side for side in ("left", "right"))
    model = make(
        censoring=(np.where(high, np.log(5e4), -np.inf), np.where(low, np.log(5e3), np.inf))
    )
    result = slm.fit(model, **QUIET)
    found = predict(result, model, transform=np.exp, ci_prob=0.999)
    assert len(found) == 17 and low.sum() == 2
    assert (found.loc[data["id"][high], "0.05%"] >= 5e4).all()
    assert (found.loc[data["id"][low], "99.95%"] <= 5e3).all()
    exact = predict(result, model, transform=np.exp)
    assert gap(predict(result.drop_nodes("marginals"), model, transform=np.exp), exact) < 0.3
    assert predict(result, model, transform=np.exp, rows="all").loc[exact.index].equals(exact)


def test_limits_hold_with_noise_on_top_of_a_field():
    data = table()
    data.loc[[2, 9], "y"] = np.nan
    model = build("x", data, weights("islands"), "icar", censoring=(0.5, None))
    found = predict(slm.fit(model, draws=10, **QUIET), model, ci_prob=0.999)
    assert found.index.tolist() == [2, 9] and (found["0.05%"] >= 0.5).all()


@pytest.mark.parametrize("kind", ["gns", "sem", "slx"])
def test_observed_rows_are_predicted_from_the_others(kind):
    model = build("x + z", table(), weights("raw"), kind, case_weights="weight", offset="shift")
    design, (result, p) = model.definition, point_mass(model)
    mean, covariance = dense.latent_mean(design, p) + design.offset, dense.covariance(design, p)
    others = [np.delete(np.arange(N), i) for i in range(N)]
    exact = np.hstack([conditional(mean, covariance, rest, design.y[rest]) for rest in others])
    found = predict(result, model)
    assert_allclose(found[["mean", "sd"]], exact.T, rtol=1e-8)
    assert gap(found, normal_numbers(*exact)) < 0.2


@pytest.mark.parametrize("kind", ["gns", "sdem", "iid"])
def test_new_areas_are_conditional_on_the_old(kind):
    data, whole = table(30), weights("knn", 30)
    whole = slm.Weights(whole, ids=[f"a{i}" for i in range(30)])
    data, old = data.assign(id=whole.ids), np.arange(30)[np.arange(30) % 5 > 0]
    options = {"id": "id", "case_weights": "weight", "offset": "shift"}
    model = build("x + z", data.iloc[old], whole.subset(whole.ids[old]), kind, **options)
    result, p = point_mass(model)
    design = build("x + z", data, whole, kind, **options).definition
    mean, covariance = dense.latent_mean(design, p) + design.offset, dense.covariance(design, p)
    exact = normal_numbers(*conditional(mean, covariance, old, design.y[old]))
    found = predict(result, model, data.iloc[::-1], whole)
    assert found.index.tolist() == whole.ids[::5][::-1].tolist()
    assert gap(found.iloc[::-1, :2], exact[:, :2]) < 0.06
    assert gap(found.iloc[::-1], exact) < 0.2


@pytest.mark.parametrize(
    ("kind", "family"), [("leroux", "gaussian"), ("bym2", "poisson"), ("icar", "logit")]
)
def test_new_areas_agree_with_a_fit_that_has_them_missing(kind, family):
    """With the same draws for the old areas, the two differ only in who draws the new ones."""
    W, data, response = slm.Weights(contiguity(40)), table(40), dense.RESPONSES.get(family, "flag")
    data.loc[35:, response] = np.nan
    full = build("x", data, W, kind, family)
    # At the default draws, chance alone moves the sd of a Poisson mean by 0.04 of itself.
    result = slm.fit(full, draws=10_000, **QUIET)
    old = result["posterior"].to_dataset().isel(row=slice(35), area=slice(35))
    cut = type(result).from_dict({"posterior": old})
    model = build("x", data[:35], W.subset(range(35)), kind, family)
    found, reference = predict(cut, model, data, W, what="mean"), predict(result, full, what="mean")
    assert found.index.equals(reference.index)
    assert gap(found.iloc[:, [0, 1, 3]], reference.iloc[:, [0, 1, 3]]) < 0.07


@pytest.mark.parametrize("family", ["gaussian", "poisson", "threshold_probit"])
def test_a_scenario_holds_the_innovations_still(family):
    data, W = table(), weights("islands")
    model = build("x + z + iid(group)", data, W, "gns", family, offset="shift")
    design, eta = model.definition, np.random.default_rng(2).normal(size=(60, N))
    result, draws = made_up(model, eta=eta)
    changed = data.assign(x=data["x"] + (data.index == 3), shift=data["shift"] + 0.1)
    changed.loc[5, "group"] = 2
    other = build("x + z + iid(group)", changed, W, "gns", family).definition
    points = [dense.one_draw(design, draws, i) for i in range(60)]
    shift = 0.1 + np.array(
        [dense.latent_mean(other, p) - dense.latent_mean(design, p) for p in points]
    )
    base = design.y + 0 * eta if family == "gaussian" else eta + design.offset
    inverse = {"gaussian": np.positive, "poisson": np.exp}.get(family, lambda v: (v > 0) * 1.0)
    found = predict(result, model, changed, what="change")
    assert_allclose(found, five_numbers(inverse(base + shift) - inverse(base)), atol=1e-7)
    assert_allclose(predict(result, model, changed)["mean"], inverse(base + shift).mean(axis=0))
    assert not predict(result, model, data, what="change").any(axis=None)
    if family == "gaussian":
        dollars = predict(result, model, changed, transform=np.exp, what="change")
        assert_allclose(dollars, five_numbers(np.exp(base + shift) - np.exp(base)), atol=1e-7)


def test_new_rows_in_old_areas():
    data = table(40).assign(area=np.arange(40) % N)
    model = build("x", data, weights("knn"), "sem", area="area", case_weights="weight")
    field = np.random.default_rng(0).normal(size=N)
    result, p = point_mass(model, field=field)
    new = pd.DataFrame({"x": [1.0, -2.0], "area": [7, 2], "weight": [4.0, 1.0]}, index=["a", "b"])
    found = predict(result, model, new)
    assert_allclose(found["mean"], p["beta"][0] + p["beta"][1] * new["x"] + field[[7, 2]])
    assert_allclose(found["sd"], p["sigma_noise"] / np.array([2, 1]))
    with pytest.raises(ValueError, match="needs the fitted rows"):
        predict(result, model, new, what="change")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "logit", "probit", "student_t"])
def test_predictive_distributions(family):
    options = {"trials": 20} if family in ("logit", "probit") else {}
    model = build("x", table(), weights("knn"), "slm", family, offset="shift", **options)
    eta = np.linspace(-1, 1, N)
    (result, p), mean = point_mass(model, 20_000, eta=eta), eta + table()["shift"].to_numpy()
    alpha = p.get("alpha", 1)
    exact = {
        "poisson": stats.poisson(np.exp(mean)),
        "negative_binomial": stats.nbinom(alpha, alpha / (alpha + np.exp(mean))),
        "logit": stats.binom(20, special.expit(mean)),
        "probit": stats.binom(20, special.ndtr(mean)),
        "student_t": stats.t(p.get("nu", 3), mean, p.get("sigma_noise", 1)),
    }[family]
    found = predict(result, model)
    assert gap(found[["mean", "sd"]], np.column_stack([exact.mean(), exact.std()])) < 0.03
    assert (exact.ppf(0.97) <= found["97.5%"]).all() and (found["97.5%"] <= exact.ppf(0.98)).all()
    assert_allclose(fitted(result, model)["mean"], exact.mean())
    scale = p["sigma_noise"] if family == "student_t" else exact.std()
    pearson = (model.definition.y - exact.mean()) / scale
    assert_allclose(residuals(result, model, standardised=True)["50%"], pearson)
    if family == "student_t":
        with pytest.warns(UserWarning, match="no sd"):
            assert predict(result, model, transform=np.exp)["mean"].isna().all()


@pytest.mark.filterwarnings("ignore:This result is incomplete")
def test_a_field_without_draws():
    W, data = weights("knn", 150), table(150)
    data.loc[:4, "count"] = np.nan
    model = build("x", data, W, "slm", "poisson")
    whole = slm.fit(model, **QUIET)
    with_draws, result = whole.drop_nodes("marginals"), without_long_draws(whole)
    assert "eta" not in result["posterior"]
    changed = data.assign(x=data["x"] + 0.2)
    for ask in (fitted, predict, lambda *fit: predict(*fit, changed)):
        assert (
            gap(ask(result, model)[["mean", "sd"]], ask(with_draws, model)[["mean", "sd"]]) < 0.15
        )


def test_gaussian_residuals_are_the_innovations():
    data, W, M = table(), weights("knn"), weights("islands")
    model = build("x", data, W, "sac", M=M, case_weights="weight")
    (result, p), y = made_up(model), data["y"].to_numpy()
    u = y - p["rho"][:, None] * (W.sparse @ y) - p["beta"] @ model.definition.X.T
    e = u - p["lam"][:, None] * (u @ M.sparse.T)
    assert_allclose(residuals(result, model), five_numbers(e))
    assert_allclose(fitted(result, model), five_numbers(y - e))
    e *= np.sqrt(data["weight"].to_numpy()) / p["sigma"][:, None]
    assert_allclose(residuals(result, model, standardised=True), five_numbers(e))
    e -= e.mean(axis=1, keepdims=True)
    statistic = (e * (e @ M.sparse.T)).sum(axis=1) / (e * e).sum(axis=1) * N / M.sparse.sum()
    assert_allclose(moran(result, model, M).loc["innovations", "I"], statistic.mean())


@pytest.mark.parametrize("family", ["gaussian", "poisson", "threshold_probit"])
def test_moran_tells_a_missing_spatial_term(family):
    W, data, rng = slm.Weights(contiguity(300)), table(300), np.random.default_rng(5)
    noise = np.linalg.solve(np.eye(300) - 0.8 * W.sparse.toarray(), rng.normal(0, 0.5, 300))
    data = data.assign(y=noise, count=rng.poisson(np.exp(2 + noise)), flag=(noise > 0) * 1)
    checks = {}
    for kind in ("iid", "sem"):
        model = build("x", data, W, kind, family)
        checks[kind] = moran(slm.fit(model, draws=200, **QUIET), model)
    assert checks["iid"].loc["innovations", "p"] < 0.01
    assert checks["sem"]["p"].between(0.05, 0.95).all()
    assert abs(checks["sem"]["replicated"] + 1 / 299).max() < 0.005


def test_bad_requests():
    data, W = table(), weights("knn")
    model = build("x", data, W, "slm")
    result = made_up(model)[0]
    for arguments, message in [
        ({"W": W}, "need the new table"),
        ({"what": "change"}, "need the new table"),
        ({"what": "mean", "transform": np.sign}, "not the mean of the transform"),
        ({"transform": np.log}, "not finite"),
        ({"transform": np.sum}, "each value"),
        ({"data": data, "W": weights("islands")}, "other weights"),
        ({"data": data[:20], "W": W.subset(range(20))}, "every fitted area"),
        ({"data": table(30), "W": slm.Weights(contiguity(30, seed=4))}, "keeps only"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict(result, model, **arguments)
    with pytest.raises(ValueError, match="not a fit of this model"):
        predict(result, build("x", data, W, "sem"))
    with pytest.raises(TypeError, match="no argument 'newdata'"):
        predict(result, model, newdata=data)
