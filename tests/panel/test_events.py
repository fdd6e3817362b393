"""since(start), against a known truth, least squares and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.panel.panels import QUIET, build, dummies, log_evidence, stacked, weights

W = weights(n=40)
EVENT = "x + since(start) + fe(id) + fe(year)"
STARTS = np.resize([2002, 2004, np.nan, 2005, np.nan, 2002, 2002], W.n)


def effects(start, elapsed):
    """beta and gamma. Early cohorts gain the most, and their gains grow."""
    size = np.where(elapsed >= 0, (2007 - start) * (1 + elapsed), 0.0)
    return size, size * np.where(start == 2002, 0.8, -0.5)


def simulate(starts=STARTS, rho=0.4, sd=0.3, W=W):
    rng, matrix, frames = np.random.default_rng(1), W.sparse.toarray(), []
    level = rng.normal(size=W.n) + np.isfinite(starts)
    for year in range(2000, 2007):
        x, (beta, gamma) = rng.normal(size=W.n), effects(starts, year - starts)
        push = x + beta + matrix @ gamma + level + rng.normal() + rng.normal(0, sd, W.n)
        y = np.linalg.solve(np.eye(W.n) - rho * matrix, push)
        frames.append(pd.DataFrame({"id": W.ids, "year": year, "start": starts, "x": x, "y": y}))
    return pd.concat(frames).sample(frac=1, random_state=0).reset_index(drop=True)


DATA = simulate()


def cells_of(data):
    """The dummies, labelled by start and by period since then."""
    elapsed = data["year"] - data["start"]
    keys = sorted({*zip(data["start"][elapsed.notna()], elapsed.dropna(), strict=True)})
    return pd.DataFrame(
        {k: (data["start"] == k[0]) & (elapsed == k[1]) for k in keys if k[1] != -1}
    )


def shares_of(cells):
    """(averages, dummies)."""
    elapsed = cells.columns.get_level_values(1).astype(int)
    groups = {e: elapsed == e for e in sorted(set(elapsed))}
    groups |= {"before": elapsed < 0, "after": elapsed >= 0}
    sizes = pd.DataFrame(groups).T * cells.sum().to_numpy()
    return sizes.div(sizes.sum(axis=1), axis=0)


def rows(impact, labels):
    return [f"{impact}[since(start)[{label}]]" for label in labels]


def dense_impacts(rho, beta, gamma, W=W):
    inverse = np.linalg.inv(np.eye(W.n) - rho * (matrix := W.sparse.toarray()))
    direct, total = (
        (beta * f(inverse) + gamma * f(inverse @ matrix)) / W.n for f in (np.trace, np.sum)
    )
    return {"direct": direct, "indirect": total - direct, "total": total}


@pytest.fixture(scope="module")
def result():
    return slm.fit(build(EVENT, DATA, W, "sdm"), draws=100, **QUIET)


@pytest.mark.parametrize("name", ["row", "island"])
def test_effects_that_differ_by_cohort_are_recovered(name):
    own = weights(name, 40)
    data = simulate(sd=1e-3, W=own)
    table = slm.impacts(slm.maximum_likelihood(build(EVENT, data, own, "sdm")))
    shares = shares_of(cells := cells_of(data))
    truth = effects(*(cells.columns.get_level_values(j).to_numpy() for j in (0, 1)))
    for impact, values in dense_impacts(0.4, *truth, own).items():
        assert_allclose(table.loc[rows(impact, shares.index), "mean"], shares @ values, atol=0.02)


def test_draws_of_impacts_are_those_of_dense_algebra(result):
    shares, draw = shares_of(cells_of(DATA)), result["posterior"].isel(chain=1, draw=7)
    beta, gamma = (draw[name].values[1:] for name in ("beta", "gamma"))
    for impact, values in dense_impacts(float(draw["rho"]), beta, gamma).items():
        assert_allclose(result["impacts"][impact].values[1, 7, 1:], shares @ values, atol=1e-6)


def test_rho_is_corrected_for_the_dummies_and_their_lags(result):
    matrix, cells = stacked(DATA, W), cells_of(DATA).to_numpy(float)
    D = np.hstack([dummies(DATA, ["id", "year"]), cells, matrix @ cells])
    X, y = np.column_stack([DATA["x"], matrix @ DATA["x"]]), DATA["y"].to_numpy()
    model = build(EVENT, DATA, W, "sdm", priors={"sigma": 0.3})
    rho = slm.maximum_likelihood(model).table.loc["rho"].iloc[0]
    below, above = (log_evidence(y, X, D, matrix, 0.3, rho + h)[0] for h in (-1e-3, 1e-3))
    assert abs(above - below) / 2e-3 < 0.01


def test_least_squares_on_an_unbalanced_panel_with_a_lone_cohort():
    data = simulate(np.append(2003, STARTS[1:]), rho=0)
    data = data[(data.index % 9 > 0) | (data["start"] == 2003)]
    cells = cells_of(data)
    X = np.column_stack([cells, data["x"], dummies(data, ["id", "year"])]).astype(float)
    (b, squares), k = np.linalg.lstsq(X, data["y"])[:2], cells.shape[1]
    shares, spread = shares_of(cells), np.linalg.inv(X.T @ X)[:k, :k]
    found = slm.fit(build(EVENT, data, W, "iid"), **QUIET)
    table = slm.summary(found).loc[rows("direct", shares.index)]
    sd = np.sqrt(np.diag(shares @ spread @ shares.T) * squares[0] / (len(X) - X.shape[1]))
    assert_allclose(table["mean"], shares @ b[:k], atol=2e-3)
    assert_allclose(table["sd"], sd, rtol=0.015)


def same_model(data, right=EVENT):
    assert_array_equal(
        *(design_of(m).linear.X for m in (build(right, data, W), build(EVENT, DATA, W)))
    )


@pytest.mark.parametrize("never", [0, -1, -99, np.inf, 9999, 2007, 2010.5, None])
def test_codes_for_never(never):
    same_model(DATA.assign(start=DATA["start"].astype(object).where(DATA["start"].notna(), never)))


@pytest.mark.parametrize(
    "form",
    [
        lambda t: pd.Timestamp(t, 1, 1),
        lambda t: pd.Timestamp(2020, t - 1999, 1) + pd.offsets.MonthEnd(),
        lambda t: pd.Period("2019Q3") + (t - 2000),
        lambda t: f"2020m{t - 1994}",
        lambda t: int(f"{pd.Period('2019-10') + (t - 2000)}".replace("-", "")),
        lambda t: 2 * t,
        str,
    ],
)
def test_forms_of_time(form):
    columns = (DATA[c].map(lambda t: form(int(t)), na_action="ignore") for c in ("year", "start"))
    same_model(DATA.assign(**dict(zip(("year", "start"), columns, strict=True))))


def test_zero_among_numbered_periods():
    data = DATA.assign(year=DATA["year"] - 1999, start=(DATA["start"] - 1999).fillna(0))
    same_model(data)
    data = data.assign(year=data["year"] - 1, start=(data["start"] - 1).clip(lower=0))
    with pytest.raises(ValueError, match="never=0"):
        build(EVENT, data, W)
    same_model(data, EVENT.replace("start", "start, never=0"))
    words = DATA.assign(start=DATA["start"].map("{:.0f}".format).replace("nan", "no"))
    same_model(words, EVENT.replace("start", "start, never='no'"))


def direct(data, right="since(start) + fe(id) + fe(year)"):
    model = build(right, data, W.subset(data["id"].unique()), "iid")
    return slm.impacts(slm.maximum_likelihood(model))["mean"].filter(regex="^direct")


def test_areas_that_are_always_treated_are_no_controls():
    data = simulate(np.where(STARTS == 2004, 1995, STARTS))
    with pytest.warns(slm.SlmWarning, match="start in '1995' out of its effects"):
        found = direct(data)
    pd.testing.assert_series_equal(found, direct(data[data["start"] != 1995]))


def test_without_never_treated_areas_the_last_cohort_is_the_control():
    data = simulate(np.nan_to_num(STARTS, nan=2005), sd=1e-3)
    with pytest.warns(slm.SlmWarning, match="start in 2005 are the controls"):
        found, fit = direct(data), slm.maximum_likelihood(build(EVENT, data, W, "sdm"))
    pd.testing.assert_series_equal(found, direct(data[data["year"] < 2005]))
    truth = dense_impacts(0.4, *effects(np.array(2002), np.array(2)))["indirect"]
    assert_allclose(slm.impacts(fit).loc[rows("indirect", [2]), "mean"], truth, atol=0.02)
    with pytest.raises(ValueError, match="knows no effect"):
        slm.predict(fit, data.assign(start=np.nan), what="change")
    with pytest.raises(ValueError, match="knows no effect"):
        slm.predict(fit, exclude="since(start)")


def test_a_skipped_period_counts_and_moves_the_base():
    data = simulate(rho=0, sd=1e-3).query("year != 2004")
    with pytest.warns(slm.SlmWarning, match="start in '2005' cannot be compared in their base"):
        model = build(EVENT, data, W, "slx")
    table = slm.impacts(slm.maximum_likelihood(model), merge=False)["mean"]
    assert_allclose(table[rows("direct", ["2004, 1", "2005, 0", "2002, 3"])], [6, 2, 20], atol=0.01)


def test_trends_take_two_base_periods():
    data = simulate(rho=0, sd=1e-3)
    data["y"] += (data["year"] - 2000) * data["start"].notna()
    with pytest.raises(ValueError, match=r"base=\[-1, -2\]"):
        build("x + since(start) + fe(id, slope=year) + fe(year)", data, W, "slx")
    model = build("x + since(start, base=[-1, -2]) + fe(id, slope=year) + fe(year)", data, W, "slx")
    assert_allclose(
        slm.impacts(slm.maximum_likelihood(model)).loc[rows("direct", [4]), "mean"], 25, atol=0.05
    )


def test_a_saved_result_predicts_the_world_without_the_policy(result, tmp_path):
    slm.save(result, tmp_path / "fit.nc")
    loaded = slm.load(tmp_path / "fit.nc")
    change = slm.predict(loaded, DATA.assign(start=np.nan), what="change")["mean"]
    matrix, cells = stacked(DATA, W), cells_of(DATA).to_numpy()
    mean = result["posterior"].dataset.mean(["chain", "draw"])
    push = cells @ mean["beta"].values[1:] + matrix @ cells @ mean["gamma"].values[1:]
    expected = -np.linalg.solve(np.eye(len(DATA)) - float(mean["rho"]) * matrix, push)
    assert_allclose(change, expected, atol=0.05)
    with pytest.raises(ValueError, match="a start that was fitted"):
        slm.predict(loaded, DATA.assign(start=2003))


def test_behind_a_link_the_impacts_are_contrasts_with_no_policy():
    rng, cells = np.random.default_rng(0), cells_of(DATA)
    counts = rng.poisson(np.exp(3 + effects(DATA["start"], DATA["year"] - DATA["start"])[0] / 10))
    data, options = DATA.assign(y=counts, c=DATA["start"].fillna(0)), {"latent_noise": False}
    model = build("since(start) + C(c) + C(year)", data, W, "slx", family="poisson", **options)
    found, linear = slm.fit(model, draws=10, **QUIET), design_of(model).linear
    b = np.append(*(found["posterior"][name].values[0, 0] for name in ("beta", "gamma")))
    own = np.array([*linear.factors, *linear.lag_factors]) == "since(start)"
    without = np.exp(linear.projector[:, ~own] @ b[~own]).mean()
    step = shares_of(cells).loc["after"] @ b[own].reshape(2, -1).sum(axis=0)
    total = found["impacts"]["total"].sel(term="since(start)[after]").values[0, 0]
    assert_allclose(total, without * np.expm1(step), rtol=1e-5)


def test_pretrends_are_tested_as_least_squares_would():
    data = simulate(rho=0).query("start != 2004 and start != 2005")
    data["y"] += 0.3 * (data["year"] == 2000) * data["start"].notna()
    cells = cells_of(data)
    X = np.column_stack([cells, data["x"], dummies(data, ["id", "year"])]).astype(float)
    full, short = (np.linalg.lstsq(own, data["y"])[1][0] for own in (X, X[:, 1:]))
    model = build(EVENT, data, W.subset(data["id"].unique()), "iid", cluster=False)
    found = slm.pretrend_test(slm.fit(model, **QUIET))
    assert [*found.index] == ["direct"] and found["df1"].item() == 1
    assert_allclose(found["F"], (short / full - 1) * (len(X) - X.shape[1]), rtol=0.1)


def test_pretrends_of_both_impacts_are_tested_together(result):
    table = slm.hypothesis(
        result, [f"{r} = 0" for r in rows("direct", [-3, -2]) + rows("indirect", [-3, -2])]
    )
    found = slm.pretrend_test(result, periods=3)
    assert found["df1"].tolist() == [2, 2, 4]
    assert found.loc["both", "p_value"] == table.loc["joint", "p_value"]


def test_clustering_says_that_it_cannot_see_a_lone_cohort():
    with pytest.warns(slm.SlmWarning, match="1 of the cohorts .* a single area"):
        build(EVENT, simulate(np.append(2003, STARTS[1:])), W, "slx", cluster="auto")


def test_tables_list_the_averages_and_the_figure_draws_them(result):
    assert [row for row in slm.summary(result).index if row.startswith("beta")] == ["beta[x]"]
    assert "beta[since(start)[2004, -2]]" in slm.summary(result, var_names="since(start)").index
    assert rows("total", ["after"])[0] in slm.regression_table({"a": result}).frame.index
    panel = slm.plot_event(result, periods=(-3, 2)).axes[1]
    table = slm.impacts(result).loc[rows("indirect", [-3, -2, 0, 1, 2])]
    segments = np.array(panel.collections[0].get_segments())
    assert_allclose(segments[:, 0, 0], [-3, -2, 0, 1, 2], atol=1e-12)
    assert_allclose(segments[:, :, 1], table[["2.5%", "97.5%"]])


@pytest.mark.parametrize(
    ("right", "start", "options", "message"),
    [
        (EVENT, DATA["start"].where(DATA["year"] >= DATA["start"]), {}, "differs.*transform"),
        (EVENT, DATA["start"].notna() * 1, {}, "not a dummy"),
        (EVENT, DATA["start"] + 0.5, {}, "between the periods 200. and 200."),
        (EVENT, DATA["start"].astype(object).fillna("no"), {}, "not written as the periods"),
        (EVENT, 2003, {}, "nothing to compare"),
        (EVENT, DATA["start"], {"dynamic": True}, "cannot go with dynamic="),
        (EVENT, DATA["start"], {"kind": "none"}, "formula of a panel"),
        ("since(start) + fe(id)", DATA["start"], {}, r"Add fe\(id\) \+ fe\(year\)"),
        ("since(start) + fe(year)", DATA["start"], {}, "compares changes"),
        ("since(start):x", DATA["start"], {}, "term of its own"),
        ("since(start, base=0)", DATA["start"], {}, "before adoption"),
        ("since(start + 1)", DATA["start"], {}, "Cannot read"),
    ],
)
def test_mistakes(right, start, options, message):
    with pytest.raises(ValueError, match=message):
        build(right, DATA.assign(start=start), W, **options)


def test_an_event_study_needs_no_map():
    data, keys = DATA[3:], {"id": "id", "time": "year", "cluster": "id"}
    bare = slm.build_model(f"y ~ {EVENT}", data, **keys)
    mapped = slm.build_model(f"y ~ {EVENT}", data, W, "iid", absent="nonexistent", **keys)
    assert_allclose(*(slm.maximum_likelihood(model).table for model in (bare, mapped)), atol=1e-9)


def test_few_clusters_still_find_a_pretrend_over_many_periods():
    rng, years = np.random.default_rng(0), np.arange(24)
    data = pd.DataFrame({"id": np.repeat(W.ids, 24), "year": np.tile(years, W.n) + 2000})
    data["start"] = np.repeat(np.resize([2020, np.nan, 2021, np.nan], W.n), 24)
    trend = 0.3 * (data.year - data.start).fillna(0).clip(upper=0)
    data["y"] = trend + 0.3 * rng.normal(size=(W.n, 24)).cumsum(axis=1).ravel()
    model = slm.build_model("y ~ since(start) + fe(id) + fe(year)", data, id="id", time="year")
    found = slm.pretrend_test(slm.maximum_likelihood(model)).loc["direct"]
    assert found["df2"] > 2 * found["df1"] and found["p_value"] < 1e-3
