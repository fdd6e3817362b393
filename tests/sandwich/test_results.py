"""`cluster=`, from the argument to what is reported."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm
from tests.panel import panels
from tests.panel.panels import QUIET, simulate, weights

build = partial(panels.build, cluster="auto")
W = weights(n=40)
RIGHT = "x + D + fe(id) + fe(year)"


def panel(persistence, periods=10, time=0.0, W=W):
    rng, spread = np.random.default_rng(0), np.linalg.inv(np.eye(W.n) - 0.3 * W.sparse.toarray())
    start, error, y, frames = rng.integers(2, 2 * periods, W.n), 0.0, 0.0, []
    for year in range(-10, periods):
        x, error = rng.normal(size=W.n), persistence * error + rng.normal(size=W.n)
        y = spread @ (x + (year >= start) + time * y + error)
        frames.append(
            pd.DataFrame({"id": W.ids, "year": year, "x": x, "D": 1.0 * (year >= start), "y": y})
        )
    return pd.concat(frames[10:], ignore_index=True).assign(state=lambda d: d.index % W.n // 4)


DATA = panel(0.8)


@pytest.fixture(scope="module")
def fits():
    return [
        slm.fit(build(RIGHT, DATA, W, "sdm", cluster=c), criteria=True, **QUIET)
        for c in ("auto", False)
    ]


def test_auto_clusters_only_where_the_residuals_call_for_it(fits):
    assert (fits[0].attrs["cluster"], fits[0].attrs["n_clusters"]) == ("id", 40)
    unequal = panel(0.0).assign(y=lambda d: d["y"] * np.exp(abs(d["x"])))
    for data, right, kind, expected in (
        (panel(0.0), RIGHT, "sdm", None),
        (unequal, RIGHT, "iid", "id"),
        (panel(0.0), "x + D + C(id) + C(year)", "sdm", None),
        (DATA, RIGHT, "sem", "id"),
        (DATA, RIGHT, "none", "id"),
        (DATA, "x + iid(id)", "slm", None),
    ):
        result = slm.fit(build(right, data, W, kind), draws=20, **QUIET)
        assert result.attrs.get("cluster") == expected


def test_it_keeps_the_centre_the_noise_and_the_criteria(fits):
    new, old = map(slm.summary, fits)
    assert new.attrs["cluster"] == "id" and "cluster" not in old.attrs
    assert (abs(new["mean"] - old["mean"]) < 0.1 * old["sd"]).all()
    assert new.loc["direct[D]", "sd"] > 1.4 * old.loc["direct[D]", "sd"]
    assert new.loc["sigma"].equals(old.loc["sigma"])
    for name in ("log_marginal_likelihood", "waic", "log_cpo"):
        assert fits[0].attrs[name] == fits[1].attrs[name]
    np.testing.assert_allclose(*(slm.cross_validate(each, size=1, nodes=4) for each in fits))
    drawn = slm.summary(slm.add_impacts(fits[0], wrt=["x", "D"]))
    np.testing.assert_allclose(drawn["sd"], new["sd"], rtol=0.03)
    np.testing.assert_allclose(
        fits[0]["posterior"]["beta"].std(["chain", "draw"]), new["sd"][:2], rtol=0.02
    )


def test_every_way_of_fitting_agrees(fits):
    model, ends = slm.model_of(fits[0]), ["2.5%", "97.5%"]
    expected = slm.summary(fits[0])
    shuffled = build(RIGHT, DATA.sample(frac=1, random_state=0), W, "sdm")
    for other in (slm.maximum_likelihood(model), slm.fit(shuffled, **QUIET)):
        gaps = abs(slm.summary(other)[ends] - expected[ends]).max(axis=1) / expected["sd"]
        assert gaps.filter(regex="beta|gamma|rho").max() < 0.1  # the delta method has no skew


def test_hausmans_contrast_is_of_the_models_own_covariances():
    random = build("x + D + iid(id)", DATA, W)
    fixed = (build("x + D + fe(id)", DATA, W, cluster=own) for own in ("id", False))
    first, second = (slm.hausman_test(own, random, corrected=False).statistic for own in fixed)
    assert first == second


def test_saving_and_tables(fits, tmp_path):
    places = np.random.default_rng(0).random((W.n, 2))[DATA.index % W.n]
    model = build(RIGHT, DATA, W, cluster=slm.Conley(places, 0.1))
    by_state = slm.maximum_likelihood(build(RIGHT, DATA, W, cluster="state"))
    results = {"auto": fits[0], "none": fits[1], "near": slm.fit(model, **QUIET), "ml": by_state}
    for name in ("near", "ml"):
        slm.save(results[name], tmp_path / f"{name}.nc")
        loaded = slm.load(tmp_path / f"{name}.nc")
        pd.testing.assert_frame_equal(slm.summary(loaded), slm.summary(results[name]))
        again = slm.maximum_likelihood(slm.model_of(loaded)).table
        pd.testing.assert_frame_equal(again, slm.maximum_likelihood(results[name]).table)
    np.testing.assert_allclose(slm.summary(by_state)["p_value"], by_state.summary()["p_value"])
    (line,) = (own for own in str(slm.regression_table(results)).splitlines() if "Clustered" in own)
    assert line.split() == ["Clustered", "id", "No", "Conley,", "0.1", "state"]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + iid(id)", {}, r"term iid\(id\)"),
        ("x", {"family": "student_t"}, "family='student_t'"),
        ("x", {"variance": "robust"}, "variance="),
        ("x", {"priors": {"beta[x]": pm.HalfNormal.dist(1)}}, "neither Normal nor flat"),
        ("x", {"cluster": "county"}, "names 'county'"),
        ("x", {"cluster": "one"}, "fewer than two"),
        ("x", {"cluster": "gap"}, "missing in 40 rows"),
        ("x", {"cluster": True}, "cluster must be"),
        ("x", {"cluster": slm.Conley(["x", "D"], 100)}, "fewer than two"),
    ],
)
def test_refusals(right, options, message):
    data = DATA.assign(one=1, gap=DATA["state"].where(DATA["year"] > 0))
    with pytest.raises((ValueError, TypeError), match=message):
        build(right, data, W, **{"cluster": "id"} | options)


def test_one_treated_area_is_told_of():
    data = DATA.assign(D=1.0 * ((DATA["id"] == "a00") & (DATA["year"] > 4)))
    with pytest.warns(slm.SlmWarning, match=r"'beta\[D\]' rest mostly on single clusters"):
        slm.maximum_likelihood(build(RIGHT, data, W, "iid"))


def test_short_dynamic_panels():
    model = build("x + z + fe(id)", simulate(W, 6, time=0.3), W, dynamic=True)
    with warnings.catch_warnings(action="error", category=slm.SlmWarning):
        assert slm.fit(model, **QUIET).attrs["cluster"] == "id"
    with pytest.warns(slm.SlmWarning, match="serially correlated"):
        slm.maximum_likelihood(build("x + fe(id)", panel(-0.6, 7, 0.3), W, dynamic=True))
    with pytest.raises(ValueError, match="each area stays in one cluster"):
        build("x + fe(id)", panel(0, 6), W, dynamic=True, cluster="row")


def test_a_panel_that_needs_a_sandwich_and_can_have_none_is_refused():
    rng, area = np.random.default_rng(0), np.tile(np.arange(20), 10)
    data = {"id": area, "year": np.repeat(np.arange(10), 20), "x": rng.normal(size=200)}
    data["y"] = rng.normal(size=(10, 20)).cumsum(axis=0).ravel()
    with slm.build_model("y ~ x + fe(id) + fe(year)", pd.DataFrame(data)) as model:
        pm.Potential("more", 0 * model["sigma_noise"])
    with pytest.raises(ValueError, match="call for clustering.*cluster=False"):
        slm.fit(model, progressbar=False)
