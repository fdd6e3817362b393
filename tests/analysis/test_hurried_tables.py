"""Tables that were sorted, recased or coded in a hurry give the right answer, or an error."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm

QUIET = {"progressbar": False, "random_seed": 0, "draws": 100}
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=40), "z": rng.normal(size=40), "g": [*"abcd"] * 10})
DATA["y"], DATA["people"] = rng.poisson(np.exp(1 + DATA.x / 2)), np.arange(40.0) + 10


@pytest.fixture(scope="module")
def result():
    return slm.fit(slm.build_model("y ~ x + z + iid(g)", DATA, family="poisson"), **QUIET)


def test_a_sorted_table_is_paired_by_its_index_or_refused(result):
    ordered = DATA.sort_values("x").assign(z=0.0)
    wanted = slm.predict(result, DATA.assign(z=0.0), what="change")
    assert_allclose(slm.predict(result, ordered, what="change").sort_index(), wanted)
    with pytest.raises(ValueError, match="same values of .*x.* in other rows"):
        slm.predict(result, ordered.reset_index(drop=True), what="change")
    with pytest.raises(ValueError, match="in other rows"):
        slm.relative_risk(result, ordered.reset_index(drop=True), baseline=DATA)


def test_one_column_may_be_shuffled_on_purpose(result):
    found = slm.relative_risk(result, DATA.assign(x=DATA.x.values[::-1]), baseline=DATA)
    slope = result.posterior["beta"].sel(term="x").values.reshape(-1, 1)
    assert_allclose(found["mean"], np.exp(slope * (DATA.x.values[::-1] - DATA.x.values)).mean(0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(g=d.g.str.upper()), "differ only in case"),
        (lambda d: d.drop(columns="g"), r"marginalise= or exclude='iid\(g\)'"),
        (lambda d: d.assign(x=d.x.where(d.index > 0)), "take those rows out"),
        (lambda d: d.assign(people=d.people.where(d.index > 1, -9999)), "code for a missing"),
    ],
)
def test_errors_name_a_remedy_that_works(result, change, message):
    with pytest.raises(ValueError, match=message):
        slm.totals(result, data=change(DATA), weights="people")


def test_a_model_by_hand_takes_series_by_position_as_pymc_did():
    data = DATA.sort_values("x")
    with pm.Model() as model:
        eta = pm.Normal("a") + pm.Normal("b") * pm.Data("x", data.x)
        pm.Poisson("y", pm.math.exp(eta), observed=data.y)
    result = slm.fit(model, **QUIET)
    wanted = slm.totals(result, model, "g", data, weights="people")
    assert_allclose(slm.totals(result, model, data.g, weights=data.people), wanted)
    with pytest.raises(ValueError, match="in other rows"):
        slm.predict(result, model, data.sort_index(), what="change")


def test_impacts_by_a_column_that_the_file_does_not_hold(tmp_path):
    data, W = slm.datasets.boston()
    result = slm.fit(slm.build_model("log(CMEDV) ~ RM", data, W), **QUIET)
    slm.save(result, tmp_path / "fit.nc")
    saved = slm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(slm.impacts(saved, by=data.CHAS), slm.impacts(result, by="CHAS"))
    with pytest.raises(ValueError, match="holds only the columns that its model uses"):
        slm.impacts(saved, by="CHAS")
