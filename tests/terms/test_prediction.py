"""New periods, groups and places against dense kriging, and the reports of a disease map."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.terms import covariances as dense
from tests.terms.covariances import IDS, PAIRS, YEARS, W, by_row

DATA = dense.table()
ALL_YEARS = np.arange(1999.0, 2009)
OLD_YEARS = np.searchsorted(ALL_YEARS, YEARS)
# One new area joins the first component, and two make a component of their own.
ALL_IDS = np.array(list("abcdefghijk"))
ALL_LINKS = dense.links_of([*PAIRS, (8, 0), (8, 3), (9, 10)], 11)
NEW = pd.MultiIndex.from_product(
    [list("jbhi"), [2008.0, 2003, 2001, 1999]], names=["id", "year"]
).to_frame(index=False)
NEW = NEW.assign(x=np.linspace(-1, 2, 16), g=list("uqrq") * 4)


def grown(fitted, precision, old):
    """The fitted covariance, continued by the conditionals of a larger precision."""
    n = len(precision)
    new = np.setdiff1d(np.arange(n), old)
    spread, carry = np.linalg.pinv(precision[np.ix_(new, new)], 1e-11), np.eye(n)[:, old]
    carry[new] = -spread @ precision[np.ix_(new, old)]
    out = carry @ fitted @ carry.T
    out[np.ix_(new, new)] += spread
    return out


def grown_walk(order):
    unscaled = np.linalg.pinv(dense.walk_precision(order, YEARS), 1e-11)
    factor = np.exp(np.log(np.diag(unscaled)).mean())
    return grown(dense.walk(order), factor * dense.walk_precision(order, ALL_YEARS), OLD_YEARS)


def grown_icar():
    R = dense.laplacian(ALL_LINKS)
    for part in ([0, 1, 2, 3, 8], [4, 5, 6], [9, 10]):
        block = np.ix_(part, part)
        R[block] *= np.exp(np.log(np.diag(np.linalg.pinv(R[block], 1e-11))).mean())
    return grown(dense.icar(), R, np.arange(8))


LEROUX = grown(dense.leroux(0.7), np.linalg.inv(dense.leroux(0.7, ALL_LINKS)), np.arange(8))
COVARIANCES = {
    "icar(id)": ("id", grown_icar(), ALL_IDS),
    "bym2(id)": ("id", 0.4 * grown_icar() + 0.6 * np.eye(11), ALL_IDS),
    "leroux(id)": ("id", LEROUX, ALL_IDS),
    "iid(g)": ("g", np.eye(5), list("uvwqr")),
    "rw1(year)": ("year", grown_walk(1), ALL_YEARS),
    "rw2(year)": ("year", grown_walk(2), ALL_YEARS),
    "ar1(year)": ("year", dense.ar1(0.8, ALL_YEARS), ALL_YEARS),
}
SHAPES = {"bym2(id)": ("phi", 0.4), "leroux(id)": ("lam", 0.7), "ar1(year)": ("rho", 0.8)}


def fit(model, **options):
    return slm.fit(model, progressbar=False, random_seed=0, **options)


@pytest.mark.parametrize(
    "term",
    [
        "bym2(id)",
        "iid(g)",
        "rw1(year)",
        "icar(id):rw1(year)",
        "bym2(id):rw2(year)",
        "ar1(year):leroux(id)",
        "x:iid(g):rw1(year)",
    ],
)
def test_new_levels_follow_the_dense_conditional(term):
    both, n = pd.concat([DATA, NEW]), len(DATA)
    name = term.replace("(", "_").replace(")", "").replace(":", "_")
    priors, K = {"sigma_noise": 0.5, f"sigma_{name}": 0.8}, 0.64
    for piece in term.split(":"):
        K = K * (np.outer(both.x, both.x) if piece == "x" else by_row(both, *COVARIANCES[piece]))
        if piece in SHAPES:
            priors[f"{SHAPES[piece][0]}_{name}"] = SHAPES[piece][1]
    gain = np.linalg.solve(K[:n, :n] + 0.25 * np.eye(n), K[:n, n:]).T
    mean, covariance = gain @ DATA.y, K[n:, n:] - gain @ K[:n, n:]
    sd = np.sqrt(np.diag(covariance))

    model = slm.build_model(f"y ~ 0 + {term}", DATA, W, "none", priors=priors)
    result, order = fit(model, draws=500), np.random.default_rng(0).permutation(11)
    larger = slm.Weights(ALL_LINKS[np.ix_(order, order)], ids=ALL_IDS[order])
    found = slm.predict(result, model, NEW, larger, what="mean")
    # With 2,000 draws, these are four and a half standard errors.
    assert (abs(found["mean"] - mean) < 0.1 * sd + 1e-9).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.072, atol=1e-7)
    for by in ("id", "year"):
        members = pd.get_dummies(NEW[by]).to_numpy(float)
        sums = slm.totals(result, model, by, NEW, larger)
        np.testing.assert_allclose(sums["sd"] ** 2, np.diag(members.T @ covariance @ members), 0.15)


def test_a_forecast_does_not_depend_on_the_other_rows_and_a_cycle_repeats():
    priors = {"sigma_noise": 0.1, "sigma_rw2_year": 1, "sigma_rw1_z": 1}
    data = DATA.assign(z=np.resize([1, 2, 3, 4], len(DATA)))
    model = slm.build_model("y ~ rw2(year) + rw1(z, cyclic=True)", data, priors=priors)
    result = fit(model)
    alone = slm.predict(result, model, {"year": [2010], "z": [2]}, what="mean")
    among = slm.predict(result, model, {"year": [2007, 2010, 2010], "z": [1, 2, 10]}, what="mean")
    np.testing.assert_allclose(among.iloc[[1, 2]], alone.iloc[[0, 0]], rtol=1e-9)


def test_row_order_does_not_matter():
    formula = "y ~ x + bym2(id) + ar1(year) + icar(id):rw1(year)"
    priors = {"sigma_bym2_id": 1, "phi_bym2_id": 0.5, "sigma_ar1_year": 1, "rho_ar1_year": 0.5}
    models = [
        slm.build_model(formula, data, W, priors=priors | {"sigma_noise": 1})
        for data in (DATA, DATA.sort_values(["year", "id"]))
    ]
    first, second = (slm.relative_risk(fit(model, draws=5), model) for model in models)
    np.testing.assert_allclose(first, second.loc[first.index], atol=1e-5)


def test_a_panel_gets_new_periods_of_a_term():
    data = pd.MultiIndex.from_product([IDS, [1, 2, 3]], names=["id", "t"]).to_frame(index=False)
    data["y"] = DATA.y[:24]
    priors = {"sigma": 0.5, "sigma_ar1_t": 1, "rho_ar1_t": 0.6}
    model = slm.build_model("y ~ 0 + ar1(t)", data, W, "iid", id="id", time="t", priors=priors)
    found = slm.predict(fit(model), model, pd.DataFrame({"id": IDS, "t": 5}))
    K = dense.ar1(0.6, np.append(data.t, 5)) + 0.25 * np.eye(25)
    gain = np.linalg.solve(K[:24, :24], K[:24, 24])
    np.testing.assert_allclose(found["mean"], gain @ data.y, atol=0.07)
    np.testing.assert_allclose(found["sd"], np.sqrt(K[24, 24] - gain @ K[:24, 24]), rtol=0.05)


@pytest.fixture(scope="module")
def counts():
    data = DATA.assign(cases=np.random.default_rng(1).poisson(DATA.expected * np.exp(DATA.x / 3)))
    model = slm.build_model(
        "cases ~ x + icar(id) + icar(id):rw1(year)",
        data,
        W,
        family="poisson",
        offset="log(expected)",
        priors={"sigma_icar_id": 0.3},
    )
    result = fit(model)
    return result, model, data, np.exp(result.posterior["eta"].values.reshape(-1, len(data)))


def test_risks_and_exceedance_leave_out_the_offset(counts):
    result, model, data, risk = counts
    np.testing.assert_allclose(slm.relative_risk(result, model)["mean"], risk.mean(0), rtol=0.02)
    above = (risk > 1.3).mean(axis=0)
    assert above.min() < 0.1 and above.max() > 0.9
    np.testing.assert_allclose(slm.exceedance(result, model, 1.3), above, atol=0.03)
    again = slm.exceedance(result, model, 1.3, data[["id", "year", "x"]].iloc[::-1])
    np.testing.assert_allclose(again.sort_index(), above, atol=1e-3)
    np.testing.assert_allclose(slm.exceedance(result, model, -1), 1, atol=1e-6)


def test_exceedance_of_a_binomial_is_of_its_probability():
    model = slm.build_model(
        "cases ~ x + iid(g)", DATA, family="logit", trials=20, priors={"sigma_iid_g": 1}
    )
    result = fit(model)
    above = (result.posterior["eta"] > stats.logistic.ppf(0.3)).mean(("chain", "draw"))
    np.testing.assert_allclose(slm.exceedance(result, model, 0.3), above, atol=0.03)


def test_totals_are_summed_draw_by_draw(counts):
    result, model, data, risk = counts
    members = pd.get_dummies(data.year).to_numpy(float)
    sums = risk * data.expected.to_numpy() @ members
    found = slm.totals(result, model, "year")
    np.testing.assert_allclose(found[["mean", "sd"]].T, [sums.mean(0), sums.std(0, ddof=1)])
    pooled = slm.totals(result, model, data.year, what="risk")["mean"]
    np.testing.assert_allclose(pooled, sums.mean(0) / (data.expected @ members))
    noisy = slm.totals(result, model, "year", what="response")["sd"]
    np.testing.assert_allclose(noisy, np.sqrt(sums.var(0) + sums.mean(0)), rtol=0.05)


def test_variance_shares(counts):
    result, model, data, _ = counts
    draws = result.posterior.to_dataset().stack(sample=("chain", "draw"))
    area, year = np.searchsorted(IDS, data.id.to_numpy(str)), np.searchsorted(YEARS, data.year)
    parts = [
        np.outer(data.x, draws["beta"].sel(term="x")),
        draws["icar_id"].values[area],
        draws["icar_id_rw1_year"].values[area, year],
    ]
    variances = np.var(parts, axis=1)
    found = slm.variance_shares(result, model)
    assert list(found.index) == ["regression", "icar(id)", "icar(id):rw1(year)"]
    np.testing.assert_allclose(found["mean"], (variances / variances.sum(0)).mean(1))


def test_a_product_keeps_its_constraints_and_survives_saving(counts, tmp_path):
    result, model, data, _ = counts
    slm.save(result, tmp_path / "fit.nc")
    loaded = slm.load(tmp_path / "fit.nc")
    cells = loaded.posterior["icar_id_rw1_year"].values
    for sums in (cells.sum(3), cells[:, :, :4].sum(2), cells[:, :, 4:7].sum(2)):
        assert abs(sums).max() < 1e-8
    assert cells[:, :, 7].std() > 0.01  # the island
    pd.testing.assert_frame_equal(slm.totals(loaded, model), slm.totals(result, model))
    other = slm.build_model(
        **vars(design_of(model).given.but(data=data.assign(id=data.id[::-1].values)))
    )
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.totals(result, other)


def test_models_with_and_without_a_map_are_compared_and_averaged():
    data = DATA.drop_duplicates("id")
    priors = {"sigma_noise": 1, "beta": pm.Normal.dist(0, 2)}
    results = {
        "term": fit(slm.build_model("y ~ x + leroux(id)", data, W, priors=priors), draws=50),
        "plain": fit(slm.build_model("y ~ x", data, priors=priors), draws=50),
    }
    kind = fit(slm.build_model("y ~ x", data, W, "leroux", id="id", priors=priors), draws=50)
    assert len(slm.compare(results | {"kind": kind})) == 3
    with pytest.warns(UserWarning, match="lam_leroux_id"):
        rows = slm.summary(slm.average(results)).index
    assert {"beta[x]", "total[x]"} <= set(rows)


def test_expected_counts():
    table = pd.DataFrame(
        {
            "id": list("bbaacc"),
            "age": ["old", "young"] * 3,
            "deaths": [8, 1, 2, 3, np.nan, np.nan],
            "people": [100, 100, 100, 300, 20, 0],
        }
    )
    found = slm.expected_counts(table, "deaths", "people", "age", "id")
    assert found["expected"].to_dict() == pytest.approx({"a": 8, "b": 6, "c": 1})
    np.testing.assert_array_equal(found["deaths"], [5, 9, np.nan])
    with pytest.raises(ValueError, match="no row with known cases"):
        slm.expected_counts(table, "deaths", "people", ["age", "id"], "id")
    with pytest.raises(ValueError, match="zero where there are cases"):
        slm.expected_counts(table.fillna(1), "deaths", "people", "age", "id")


def test_plots_show_the_tables(counts):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result, model, data, _ = counts
    grid = pd.MultiIndex.from_product([IDS, [2001, 2007]], names=["id", "year"])
    later = grid.to_frame(index=False).assign(x=1.0, expected=2.0)
    for threshold, values in (
        (None, slm.relative_risk(result, model, later)["mean"]),
        (1.3, slm.exceedance(result, model, 1.3, later)),
    ):
        figure = slm.plot_periods(
            result, model, (2, 4), "id", "year", data=later, threshold=threshold
        )
        first, second = (panel.images[0] for panel in figure.axes[:2])
        np.testing.assert_allclose(second.get_array().ravel(), values[1::2])
        assert first.get_clim() == second.get_clim()
    figure = slm.plot_trends(result, model, "year", "id", levels=["c"])
    table = slm.totals(result, model, ["id", "year"], what="risk").loc["c"]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), table.iloc[:, 3])
    pyplot.close("all")
