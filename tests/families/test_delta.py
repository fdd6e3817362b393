"""Families whose zeros are a response of their own, with random terms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_slm as slm
from pymc_slm.model.families import FAMILIES, Given, Response
from tests.families.regions import draws, fit

N, GROUPS = 120, 8
FIXED = {"sigma_iid_g": 0.5, "sigma_iid_g_zero": 0.8, "alpha": 3.0, "sigma_noise": 0.6}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=N), "d": RNG.integers(2, size=N), "g": np.arange(N) % 8})
_ETA = 0.5 + 0.4 * DATA.x + 0.5 * RNG.normal(size=GROUPS)[DATA.g]
_IS_THERE = RNG.logistic(size=N) > DATA.x - DATA.d + RNG.normal(size=GROUPS)[DATA.g]
DATA["y"] = RNG.gamma(3, np.exp(_ETA) / 3) * _IS_THERE
DATA["count"] = (1 + RNG.poisson(np.exp(_ETA))) * _IS_THERE
DATA[["east", "north"]] = RNG.random((N, 2))


@pytest.fixture(scope="module")
def varied():
    priors = FIXED | {"sigma_x_iid_g_zero": 0.4, "sigma_d_iid_g_zero": 0.4}
    zero = "~ x + d + iid(g) + x:iid(g) + d:iid(g)"
    model = slm.build_model("y ~ x + iid(g)", DATA, family="delta_gamma", zero=zero, priors=priors)
    return fit(model)


def parts(result, data):
    """psi and the positive mean at each draw, from the stored variables alone."""
    x, d, g = (data[name].to_numpy() for name in "xdg")
    odds = draws(result, "beta_zero") @ [np.ones(len(x)), x, d]
    for name, covariate in (("iid_g", 1), ("x_iid_g", x), ("d_iid_g", d)):
        odds += draws(result, f"{name}_zero")[:, g] * covariate
    eta = draws(result, "beta") @ [np.ones(len(x)), x] + draws(result, "iid_g")[:, g]
    return expit(-odds), np.exp(eta)


def test_cross_validation_is_that_of_the_two_parts():
    def left_out(response, family, table, **priors):
        priors |= {"beta": pm.Normal.dist(0, 1)}
        model = slm.build_model(f"{response} ~ x + iid(g)", table, family=family, priors=priors)
        return slm.cross_validate(fit(model), by=["g", "d"])["log_density"]

    zero = {"sigma_iid_g_zero": 0.8, "beta_zero": pm.Normal.dist(0, 1)}
    both = left_out("y", "delta_gamma", DATA, sigma_iid_g=0.5, alpha=3.0, **zero)
    zeros = left_out("none", "logit", DATA.assign(none=DATA.y == 0), sigma_iid_g=0.8)
    amounts = left_out("y", "gamma", DATA[DATA.y > 0], sigma_iid_g=0.5, alpha=3.0)
    assert_allclose(both, zeros.add(amounts, fill_value=0), atol=1e-3)


PARTS = {None: lambda psi, m: psi * m, "zero": lambda psi, m: 1 - psi, "amount": lambda psi, m: m}


@pytest.mark.parametrize("part", PARTS)
def test_predictions_and_impacts_hold_both_parts(varied, part):
    def mean(data):
        return PARTS[part](*parts(varied, data))

    for data in (None, DATA.assign(x=DATA.x + 1)):
        found = slm.predict(varied, data=data, what="mean", part=part, summary=False)
        assert_allclose(found.values.reshape(-1, N), mean(DATA if data is None else data))
    slope = (mean(DATA.assign(x=DATA.x + 1e-5)) - mean(DATA.assign(x=DATA.x - 1e-5))) / 2e-5
    step = mean(DATA.assign(d=1)) - mean(DATA.assign(d=0))
    found = slm.impacts(varied, part=part)["mean"]
    assert_allclose(found[["total[x]", "total[d]"]], [slope.mean(), step.mean()], atol=1e-7)
    at = mean(DATA.assign(d=1, g=3)) - mean(DATA.assign(d=0, g=3))
    found = slm.impacts(varied, wrt="d", at={"g": 3}, part=part)["mean"]
    assert_allclose(found.iloc[-1], at.mean(), atol=1e-7)


def test_new_levels_and_integrated_terms_act_on_the_zeros_too():
    model = slm.build_model("y ~ x + iid(g)", DATA, family="delta_lognormal", priors=FIXED)
    result, z = fit(model, draws=1000), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    odds, eta = (draws(result, name).sum(axis=1) for name in ("beta_zero", "beta"))
    exact = expit(-odds[:, None] - 0.8 * z).mean(axis=1) * np.exp(eta + 0.5**2 / 2)
    row = pd.DataFrame({"x": [1.0]})
    found = slm.predict(result, data=row, what="mean", marginalise="iid(g)")
    assert found["mean"].item() == pytest.approx(exact.mean(), rel=1e-3)
    new = slm.predict(result, data=pd.DataFrame({"x": 1.0, "g": 100 + np.arange(50)}), what="mean")
    assert new["mean"].mean() == pytest.approx(exact.mean(), rel=0.01)
    alone = slm.predict(result, data=row[[]], what="mean", exclude=["iid(g)", "x"], part="zero")
    assert alone["mean"].item() == pytest.approx(expit(draws(result, "beta_zero")[:, 0]).mean())


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_delta_model_is_its_two_parts_fitted_apart(family):
    data, wide = DATA.assign(y=DATA.y.mask(DATA.index < 3)), pm.Normal.dist(0, 3)
    priors = FIXED | {"beta": wide, "beta_zero": wide}
    whole = slm.build_model("y ~ x + iid(g)", data, family=f"delta_{family}", priors=priors)
    priors = {"beta": wide, "sigma_iid_g": 0.8}
    zeros = slm.build_model("I(y == 0) ~ x + iid(g)", data, family="logit", priors=priors)
    priors |= {"sigma_iid_g": 0.5, "alpha": 3.0, "sigma_noise": 0.6}
    amounts = slm.build_model("y ~ x + iid(g)", data[data.y > 0], family=family, priors=priors)
    whole, zeros, amounts = (fit(model, criteria=True) for model in (whole, zeros, amounts))
    for name in ("log_marginal_likelihood", "log_cpo", "waic", "dic"):
        assert whole.attrs[name] == pytest.approx(zeros.attrs[name] + amounts.attrs[name], abs=0.02)
    table, is_positive = whole["criteria"], (data.y.dropna() > 0).to_numpy()
    chance = zeros["criteria"]["y_cpo"].values
    chance[is_positive] = 1 - chance[is_positive] * (1 - amounts["criteria"]["y_pit"].values)
    assert_allclose(table["y_pit"], chance, atol=1e-3)
    assert whole["log_likelihood"]["y"].shape[-1] == N - 3
    assert whole.attrs["measure"] == f"{(data.y == 0).sum()} masses"  # as under a Tweedie


def test_a_lognormal_model_is_a_gaussian_one_of_the_logarithm():
    data, priors = DATA[DATA.y > 0], {"sigma_noise": 0.6, "beta": pm.Normal.dist(0, 3)}
    ours = fit(slm.build_model("y ~ x", data, family="lognormal", priors=priors))
    logged = fit(slm.build_model("I(log(y) + 0.18) ~ x", data, priors=priors))
    evidence = logged.attrs["log_marginal_likelihood"] - np.log(data.y).sum()
    assert ours.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=1e-6)
    response = Response("y", pd.RangeIndex(40_000), np.full(40_000, np.nan))
    at, family = Given(np.ones(40_000), response, priors), FAMILIES["lognormal"]
    peer = stats.lognorm(0.6, scale=np.exp(1 - 0.18))
    assert_allclose([family.mean(at)[0], family.variance(at)[0]], peer.stats())
    assert stats.kstest(family.draw(at, np.random.default_rng(0)), peer.cdf).pvalue > 0.01


def test_a_hurdle_with_a_vanishing_effect_on_its_zeros_is_the_plain_hurdle():
    options = {"formula": "count ~ x", "data": DATA, "family": "hurdle_poisson"}
    plain = fit(slm.build_model(zero="~ d", **options))
    parted = slm.build_model(zero="~ d + iid(g)", priors={"sigma_iid_g_zero": 1e-3}, **options)
    parted, rows = fit(parted), ["beta", "beta_zero"]
    evidence = plain.attrs["log_marginal_likelihood"]
    assert parted.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.02)
    assert_allclose(*(slm.summary(each, var_names=rows) for each in (plain, parted)), atol=0.01)


def test_fields_of_both_parts_are_saved_and_predict_at_new_places(tmp_path):
    field = "matern(east, north, max_edge=0.3)"
    priors = {"sigma_matern_east_north": 0.3, "range_matern_east_north": 0.9, "alpha": 3.0}
    priors |= {"sigma_matern_east_north_zero": 0.5, "range_matern_east_north_zero": 0.9}
    result = fit(slm.build_model(f"y ~ x + {field}", DATA, family="delta_gamma", priors=priors))
    slm.save(result, tmp_path / "delta.nc")
    grid = DATA.assign(east=DATA.east + 0.5)
    totals = [
        slm.totals(each, data=grid.assign(x=1.0), baseline=grid, what="change")
        for each in (result, slm.load(tmp_path / "delta.nc"))
    ]
    assert_allclose(*totals)
    assert 0.05 < slm.predictive_check(result).loc["zeros", "p"] < 0.95


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ d", {}, "zero or more"),
        ("I(y + 1) ~ x", {}, "has no zeros.*family='gamma'"),
        ("y ~ me(x, 0.1)", {}, "repeats the formula.*me"),
        ("y ~ x", {"zero": "~ fe(g)"}, "cannot hold"),
        ("y ~ x", {"zero": "~ C(g) + iid(g)"}, "confounded"),
        (
            "count ~ x",
            {"family": "hurdle_poisson", "zero": "~ iid(g)", "censoring": (1, 2)},
            "censoring= does not go",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model(formula, DATA, **{"family": "delta_gamma"} | options)


@pytest.mark.parametrize("part", PARTS)
def test_risks_are_of_either_part(varied, part):
    exact = PARTS[part](*parts(varied, DATA))
    assert_allclose(slm.relative_risk(varied, part=part)["mean"], exact.mean(axis=0))
    assert_allclose(slm.exceedance(varied, threshold=0.5, part=part), (exact > 0.5).mean(axis=0))


def test_the_risk_of_a_zero_has_no_offset_and_no_centre():
    model = slm.build_model("count ~ x", DATA, family="zero_inflated_poisson", offset="east")
    result = fit(model)
    zeros, found = 1 - draws(result, "psi"), slm.relative_risk(result, part="zero")
    assert_allclose(found["mean"], zeros.mean())
    assert_allclose(slm.exceedance(result, threshold=0.3, part="zero"), (zeros > 0.3).mean())
    assert "centre" not in found.attrs


def test_a_map_names_the_part_and_the_exposure():
    data = DATA.assign(lon=DATA.east, lat=DATA.north)[:40]
    fixed = {"range_matern_lon_lat": 50.0, "sigma_matern_lon_lat": 0.5, "alpha": 3.0}
    formula = "y ~ matern(lon, lat, crs='EPSG:4326')"
    result = fit(
        slm.build_model(formula, data, family="delta_gamma", zero="~ x", offset="d", priors=fixed)
    )
    for part, label in {None: "y per unit of exposure", "zero": "probability of a zero"}.items():
        panel, bar = slm.plot_surface(result, data=data, part=part).axes
        assert bar.get_ylabel() == f"{label}: mean" and panel.get_ylabel() == "km north"
    zeros = slm.predict(result, what="mean", part="zero")["mean"]
    assert_allclose(bar.get_ylim(), [zeros.min(), zeros.max()])
    with pytest.raises(ValueError, match="part is of a table's rows"):
        slm.plot_surface(result, part="zero")
    plt.close("all")
