"""No estimate or test depends on a unit, even one that changes by period, on any map."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.panel.panels import QUIET, build, log_evidence, simulate, stacked, weights

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no", "ignore:There are only")
ISLAND = weights("island", 30)
DATA = simulate(ISLAND, 5)
DEFLATOR = 7 * np.cos(DATA["year"]) + 50
NOMINAL = DATA.assign(x=DATA["x"] + DEFLATOR, y=DATA["y"] - 2 * DEFLATOR)


def rows(model, names=("rho", "beta[x]")):
    return slm.summary(slm.fit(model, draws=10, **QUIET)).loc[list(names), ["mean", "sd"]]


@pytest.mark.parametrize(
    ("matrix", "effects", "kind", "options"),
    [
        ("island", "fe(id) + fe(year)", "sdm", {}),
        ("binary", "fe(year)", "slm", {}),
        ("island", "fe(id) + fe(year)", "slm", {"dynamic": True}),
    ],
)
def test_effects_of_periods_absorb_a_deflator(matrix, effects, kind, options):
    W = weights(matrix, 30)
    real, nominal = (build(f"x + {effects}", d, W, kind, **options) for d in (DATA, NOMINAL))
    assert_allclose(*(slm.maximum_likelihood(m).table[-4:] for m in (real, nominal)), atol=1e-5)
    if not options:  # the priors follow the lag in space, and not that in space and time
        assert_allclose(rows(real), rows(nominal), atol=1e-4)
    plain = build(f"x + {effects}", DATA, W, kind, lag_intercept=False, **options)
    assert design_of(plain).linear.lag_names == ("x",) * (kind == "sdm")


def test_the_lags_of_periods_are_those_of_least_squares_and_have_no_impacts():
    model, W = build("x + fe(year)", DATA, ISLAND, "slx"), stacked(DATA, ISLAND)
    own = np.column_stack([DATA["x"], pd.get_dummies(DATA["year"])]).astype(float)
    expected = np.linalg.lstsq(np.hstack([own, W @ own]), DATA["y"])[0][[0, 6]]
    found = slm.maximum_likelihood(model).table["estimate"]
    assert_allclose(found[["beta[x]", "gamma[x]"]], expected)
    result = slm.fit(model, draws=50, **QUIET)
    assert list(slm.summary(result).filter(like="total", axis=0).index) == ["total[x]"]
    change = slm.predict(result, model, DATA.assign(x=DATA["x"] + 1)[::-1], what="change")
    total = slm.summary(result).loc["total[x]", "mean"]
    assert change["mean"].mean() == pytest.approx(total, rel=0.02)


@pytest.mark.parametrize("matrix", ["row", "island", "binary"])
def test_durbin_models_take_dummies_as_they_take_effects(matrix):
    W = weights(matrix, 14)
    data = simulate(W, 8)
    found = [
        slm.maximum_likelihood(build(f"x + {effects}", data, W, "sdm")).table
        for effects in ("fe(id) + fe(year)", "fe(id) + C(year)", "C(id) + C(year)")
    ]
    for table in found[1:]:
        assert_allclose(*(t.loc[["rho", "total[x]"]] for t in (table, found[0])), atol=1e-4)


def test_the_lag_of_a_trend_goes_unless_it_is_asked_for():
    W = weights("row", 30)
    assert design_of(build("x + year", DATA, W, "sdm")).linear.lag_names == ("x",)
    fixed = build("x + year", DATA, W, "sdm", priors={"gamma[year]": 0.5})
    assert design_of(fixed).linear.lag_names == ("x", "year")
    with pytest.raises(ValueError, match="collinear"):
        build("x + year", DATA, W, "sdm", durbin="x + year")


def test_the_common_factor_is_tested_beside_an_island():
    models = (build("x + fe(id) + fe(year)", DATA, ISLAND, kind) for kind in ("sem", "sdm"))
    assert slm.lr_test(*models).df == 1 + 4


def test_default_priors_of_lagged_products_have_no_origin():
    moved = DATA.assign(x=DATA["x"] + 40, z=DATA["z"] - 70)
    models = (build("x * z + I(x**2) + fe(g)", d, ISLAND, "sdm") for d in (DATA, moved))
    assert_allclose(*(rows(model, ["rho", "gamma[x:z]"]) for model in models), atol=1e-5)


@pytest.mark.parametrize("kind", ["iid", "sem"])
@pytest.mark.parametrize("right", ["x", "x + fe(id) + fe(year)"])
def test_lm_tests_are_those_of_the_lag_model(kind, right):
    moved = NOMINAL if "fe" in right else DATA.assign(y=DATA["y"] + 50)
    expected = slm.lm_tests(build(right, DATA, ISLAND))
    assert_allclose(slm.lm_tests(build(right, moved, ISLAND, kind)), expected, rtol=1e-6)
    plain = [
        slm.lm_tests(build(right, DATA, ISLAND, k, lag_intercept=False)) for k in (kind, "slm")
    ]
    assert_allclose(*plain)
    assert not np.allclose(plain[0]["statistic"], expected["statistic"])


def test_many_lags_of_periods_are_corrected_as_dummies_are():
    place = np.arange(14) ** 1.5
    links = (abs(place[:, None] - place) < 9) - np.eye(14)
    W = slm.Weights(links, ids=weights().ids, style="binary")
    data = simulate(W, 12)
    model, dense = build("x + fe(year)", data, W), stacked(data, W)
    periods = pd.get_dummies(data["year"]).to_numpy(float)
    D, found = (
        np.hstack([periods, dense @ periods]),
        slm.maximum_likelihood(model).table["estimate"],
    )
    heights = [
        log_evidence(data["y"].to_numpy(), data[["x"]].to_numpy(), D, dense, found["sigma"], rho)[0]
        for rho in found["rho"] + np.array([-2e-4, 0, 2e-4])
    ]
    assert np.argmax(heights) == 1
    assert_allclose(slm.lm_tests(build("x + fe(year)", data, W, "iid")), slm.lm_tests(model))
