"""lag(x, k), trends in fe(), and the main effects that fe() absorbs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.panel.panels import QUIET, build, dummies, log_evidence, simulate, stacked, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*rows have no lag")
W = weights()
DATA = simulate(W, 7).assign(p=lambda d: np.exp(d["z"]), g=lambda d: d["g"].map("g{}".format))


def shifted(data, k):
    """The table with x1, p1 and g1 from k years before, where there are such."""
    before = data[["id", "year", "x", "p", "g"]].assign(year=data["year"] + k)
    return data.merge(before, on=["id", "year"], suffixes=("", "1"))


def estimates(right, data, kind="sdm", **options):
    return slm.summary(slm.maximum_likelihood(build(right, data, W, kind, **options)))["mean"]


@pytest.mark.parametrize("k", [1, 2, -1])
def test_lags_respect_gaps(k):
    data = DATA[(DATA["year"] != 2003) & (DATA.index % 17 > 0)]
    right = f"lag(x, {k}) + lag(log(p) > 0, k={k}) + lag(g, {k}):z"
    with pytest.warns(slm.SlmWarning, match="rows have no lag.*the periods.*count as absent"):
        found = design_of(build(right, data, W, "sem"))
    expected = design_of(build("x1 + I(log(p1) > 0) + g1:z", shifted(data, k), W, "sem"))
    assert found.rows.index.equals(expected.rows.index)
    assert_allclose(found.linear.X, expected.linear.X)


def test_the_impact_of_a_variable_holds_its_lags_and_not_its_leads():
    right = "log(p) + lag(log(p)) + lag(x) + lag(x, 2) + lag(x, -1) + fe(id)"
    fit = slm.maximum_likelihood(build(right, DATA, W, "slx"))
    table, parts = slm.impacts(fit)["mean"], slm.impacts(fit, merge=False)["mean"]
    assert [*table.index[:3]] == ["direct[log(p)]", "direct[x]", "direct[lag(x, -1)]"]
    assert_allclose(table["total[log(p)]"], parts[["total[log(p)]", "total[lag(log(p))]"]].sum())
    assert_allclose(table["direct[x]"], parts[["direct[lag(x)]", "direct[lag(x, 2)]"]].sum())
    assert_allclose(slm.impacts(fit, wrt="x").loc["direct[x]", "mean"], table["direct[x]"])


def test_the_chain_rule_passes_through_lags():
    table = estimates("x + I(x**2) + lag(x) + lag(I(x**2))", DATA, "iid")
    rows, b = shifted(DATA, 1), table.to_numpy()[1:5]
    assert_allclose(table["direct[x]"], b @ [1, 2 * rows["x"].mean(), 1, 2 * rows["x1"].mean()])


def test_scenarios_and_forecasts_reach_later_periods(tmp_path):
    fit = slm.fit(build("x + lag(x) + fe(id)", DATA, W, "iid"), draws=50, **QUIET)
    slm.save(fit, tmp_path / "fit.nc")
    fit, b = slm.load(tmp_path / "fit.nc"), fit["posterior"]["beta"].mean(["chain", "draw"]).values
    raised = DATA.assign(x=DATA["x"] + DATA["year"].isin([2000, 2003]))
    change = slm.predict(fit, raised, what="change")["mean"].groupby("time").mean()
    assert_allclose(change, [b[1], 0, b[0], b[1], 0, 0], atol=0.02)
    last = DATA[DATA["year"] == 2006]
    future = last.assign(year=2007, x=0.0).drop(columns="y")
    whole = pd.concat([DATA, future], ignore_index=True)
    moved = whole.assign(x=whole["x"] + (whole["year"] == 2006))
    change = slm.predict(fit, moved, baseline=whole, what="change")["mean"].xs(2007, level="time")
    assert_allclose(change, b[1], atol=0.02)
    pd.testing.assert_frame_equal(*(slm.predict(fit, t, random_seed=0) for t in (future, whole)))
    with pytest.raises(ValueError, match="its first periods too"):
        slm.predict(fit, DATA[DATA["year"] > 2000])


@pytest.mark.filterwarnings("ignore:There are only")
def test_a_dynamic_model_conditions_on_the_period_that_has_no_lag():
    expected = estimates("x1 + fe(id)", shifted(DATA, 1), "iid", dynamic="time")
    later = DATA.assign(y=DATA["y"].where(DATA["year"] > 2000))
    assert_allclose(estimates("lag(x) + fe(id)", later, "iid", dynamic="time"), expected)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("lag(y, 2)", "dynamic=True"),
        ("lag(x, 1.5)", "whole number"),
        ("lag(x, 9)", "No row has"),
        ("lag(nothing)", "no column 'nothing'"),
        ("x + fe(id, year)", r"fe\(group, slope=x\)"),
        ("x + fe(year, slope=year)", "constant in each level"),
    ],
)
def test_mistakes(right, message):
    with pytest.raises(ValueError, match=message):
        build(right, DATA, W)


def test_the_lag_of_a_panel_in_the_table():
    data = DATA[(DATA["id"] != "a03") | (DATA["year"] != 2001)]
    found = W.lag(data[["x", "z"]], id=data["id"], time=data["year"])
    wide = data.pivot(index="id", columns="year", values="z")
    expected = W.lag(wide).to_numpy()[W.ids.get_indexer(data["id"]), data["year"] - 2000]
    assert_allclose(found["z"], expected)
    assert found.index.equals(data.index) and found["x"].isna().any()
    with pytest.raises(ValueError, match="twice in a period"):
        W.lag(data["x"], id=data["id"], time=data["year"] // 2)


@pytest.mark.filterwarnings("ignore:Absent rows leave")
@pytest.mark.parametrize(("name", "share", "weighted"), [("row", 1, False), ("knn", 0.85, True)])
def test_trends_are_corrected_as_dense_algebra_says(name, share, weighted):
    own = weights(name)
    data = simulate(own, 7).sample(frac=share, random_state=0)
    options = {"absent": "nonexistent", "priors": {"sigma": 0.5}, "lag_intercept": False}
    options |= {"case_weights": "w"} if weighted else {}
    model = build("x + fe(id, slope=year) + fe(year)", data, own, **options)
    trends = dummies(data, ["id"])[:, 1:] * (data[["year"]].to_numpy() - 2003)
    D, matrix = np.hstack([dummies(data, ["id", "year"]), trends]), stacked(data, own)
    grid, w = np.linspace(-0.4, 0.8, 17), data["w"].to_numpy() if weighted else None
    found = [log_evidence(data["y"], data[["x"]], D, matrix, 0.5, r, weights=w) for r in grid]
    mass = np.exp(np.array([each[0] for each in found]) - max(each[0] for each in found))
    expected = mass @ np.column_stack([grid, [each[1][0] for each in found]]) / mass.sum()
    table = slm.summary(slm.fit(model, draws=10, **QUIET))["mean"]
    assert_allclose(table[["rho", "beta[x]"]], expected, atol=2e-3)


def test_trends_continue_into_new_periods():
    data = DATA.assign(y=DATA["y"] / 1e3 + W.ids.get_indexer(DATA["id"]) * (DATA["year"] - 2000))
    data["year"] = pd.to_datetime(data["year"].astype(str))
    fit = slm.fit(build("fe(id, slope=year)", data, W, "iid"), draws=20, **QUIET)
    assert_allclose(slm.summary(fit, var_names="fe_id_year")["mean"], range(W.n), atol=0.01)
    future = pd.DataFrame({"id": W.ids, "year": pd.Timestamp("2010")})
    assert_allclose(slm.predict(fit, future)["mean"], 10 * np.arange(W.n), atol=0.05)


POLICY = DATA.assign(
    treated=DATA["id"] < "a06", post=DATA["year"] > 2003, size=W.ids.get_indexer(DATA["id"]) / 2
)


@pytest.mark.parametrize("dose", ["treated", "size", "C(treated)"])
def test_absorbed_main_effects_are_omitted(dose):
    with pytest.warns(slm.SlmWarning, match="'post' is omitted"):
        model = build(f"x + {dose} * post + fe(id) + fe(year)", POLICY, W, "sdm")
    fit = slm.maximum_likelihood(model)
    data = POLICY.assign(both=POLICY["size" if dose == "size" else "treated"] * POLICY["post"])
    assert_allclose(slm.summary(fit)["mean"], estimates("x + both + fe(id) + fe(year)", data), 1e-6)
    change = slm.predict(fit, POLICY.assign(x=POLICY["x"] + 1), what="change")["mean"]
    assert_allclose(change, slm.impacts(fit).loc["total[x]", "mean"], 1e-6)
    with pytest.raises(ValueError, match="absorb post"):
        slm.impacts(fit, wrt="post")


def test_a_lag_that_is_not_absorbed_is_not_lost():
    right = "treated * post + fe(treated) + fe(year)"
    with pytest.raises(ValueError, match=r"not its spatial lag.*beta\[treated\]"):
        build(right, POLICY, W, "sdm")
    with pytest.warns(slm.SlmWarning, match="^'post' is omitted"):
        model = build(right, POLICY, W, "sdm", priors={"beta[treated]": 0})
    assert design_of(model).linear.lag_names == ("treated", "treated:post")
