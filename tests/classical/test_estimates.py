"""A maximum likelihood fit where a result goes, and spatial regimes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_slm as slm
from tests.classical.desk import panel, section

DATA, W = section()
DENSE, ONE = W.sparse.toarray(), np.eye(W.n)


def fit(kind, formula="y ~ x + c", data=DATA, **options):
    return slm.maximum_likelihood(slm.build_model(formula, data, W, kind, **options))


def test_least_squares_has_the_exact_tests_and_intervals():
    row, line = fit("iid", "y ~ z2").summary().loc["beta[z2]"], stats.linregress(DATA.z2, DATA.y)
    assert row["p_value"] == pytest.approx(line.pvalue)
    assert row["97.5%"] == pytest.approx(line.slope + stats.t.ppf(0.975, W.n - 2) * line.stderr)


@pytest.mark.parametrize("kind", ["slx", "sdm", "sem", "sac"])
def test_the_summary_and_a_saved_file_repeat_the_table(kind, tmp_path):
    ml = fit(kind)
    slm.save(ml, tmp_path / "ml.nc")
    for table in (slm.summary(ml), slm.summary(slm.load(tmp_path / "ml.nc"))):
        table = table.rename(columns={"mean": "estimate", "sd": "se"})[ml.summary().columns]
        pd.testing.assert_frame_equal(table, ml.summary(), rtol=1e-5)
    row = slm.impacts(ml, ci_prob=0.9).loc["total[x]"]
    assert row["95%"] == pytest.approx(row["mean"] + stats.t.ppf(0.95, ml.df) * row["sd"])


def test_residuals_and_scenarios_are_those_at_the_estimates():
    ml = fit("sac")
    b = ml.table["estimate"]
    A, B = ONE - b["rho"] * DENSE, ONE - b["lam"] * DENSE
    e = B @ (A @ DATA.y - b["beta[Intercept]"] - b["beta[x]"] * DATA.x - b["beta[c]"] * DATA.c)
    np.testing.assert_allclose(slm.residuals(ml)["mean"], e, atol=1e-9)
    np.testing.assert_allclose(slm.fitted(ml, ml.model)["mean"], DATA.y - e, atol=1e-9)
    change = slm.predict(ml, data=DATA.assign(x=DATA.x + 1), what="change")
    np.testing.assert_allclose(change["mean"], b["total[x]"])
    own = ["beta[x]", "rho"]
    beta, rho = stats.multivariate_normal(b[own], ml.covariance.loc[own, own]).rvs(10**5, 0).T
    ends = np.quantile(beta / (1 - rho), [0.025, 0.975])
    np.testing.assert_allclose(change[["2.5%", "97.5%"]].iloc[0], ends, rtol=0.03)
    effect = slm.spillover(ml, source=3, term="x")["mean"]
    np.testing.assert_allclose(effect, np.linalg.inv(A)[:, 3] * b["beta[x]"], atol=1e-8)
    assert slm.moran(fit("iid")).loc["innovations", "p"] < 0.01 < slm.moran(ml)["p"].item()


def test_a_missing_response_has_the_prediction_interval_of_least_squares():
    ml = fit("iid", data=DATA.assign(y=DATA.y.mask(DATA.id == 5)))
    found, x = slm.predict(ml).loc[5], np.array([1, DATA.x[5], DATA.c[5]])
    assert found["mean"] == pytest.approx(x @ ml.table["estimate"][:3])
    variance = x @ ml.covariance.iloc[:3, :3] @ x + ml.table.loc["sigma", "estimate"] ** 2
    assert found["sd"] == pytest.approx(np.sqrt(variance), rel=0.05)


@pytest.mark.parametrize("effects", ["fe(id) + fe(t)", "iid(id)", "fe(t) + iid(id)"])
@pytest.mark.parametrize("kind", ["slm", "sem"])
def test_a_panel_s_residuals_give_its_sigma(effects, kind):
    data, W = panel()
    model = slm.build_model(f"y ~ x + {effects}", data, W, kind, id="id", time="t")
    ml = slm.maximum_likelihood(model, corrected=False)
    squares, b = (slm.residuals(ml)["mean"] ** 2).sum(), ml.table["estimate"]
    if "iid" in effects:
        means = ml.as_result()["posterior"]["iid_id"].mean(("chain", "draw")).values
        squares += (means**2).sum() * (b["sigma"] / b["sigma_iid_id"]) ** 2
    assert squares / len(data) == pytest.approx(b["sigma"] ** 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore:There are only", "ignore:The posterior has no")
def test_a_dynamic_panel_has_long_run_impacts_and_responses():
    data, W = panel(periods=8)
    model = slm.build_model("y ~ x + fe(id)", data, W, id="id", time="t", dynamic=True)
    ml = slm.maximum_likelihood(model)
    found = slm.impacts(ml)
    np.testing.assert_allclose(found[["mean", "sd"]], ml.table.loc[found.index, ["estimate", "se"]])
    by_area = slm.impacts(ml, by="area").loc["long_direct[x]", "mean"]
    assert by_area.mean() == pytest.approx(found.loc["long_direct[x]", "mean"])


def test_comparison_and_plots():
    fits = {"lag": fit("slm"), "error": fit("sem")}
    assert slm.compare(fits)["aic"].tolist() == [each.aic for each in fits.values()]
    fits["bayes"] = slm.fit(fits["lag"].model, progressbar=False)
    table = slm.compare(fits)
    assert table["probability"].isna().tolist() == [True, True, False]
    assert table["bic"].isna().tolist() == [False, False, True]
    assert len(slm.plot_impacts(fits, "x").axes) == 1
    assert "aic" in slm.plot_compare({"lag": fits["lag"]}).axes[0].get_xlabel()
    with pytest.raises(TypeError, match="needs a posterior"):
        slm.average(fits)
    with pytest.raises(ValueError, match="different responses"):
        slm.compare({"y": fits["lag"], "other": fit("slm", "biased ~ x")})


def test_impacts_by_regime_are_means_of_the_dense_matrix():
    ml = fit("sdm", "y ~ g + g:x")
    b = ml.table["estimate"]
    beta, gamma = (DATA.g.map(lambda g, n=n: b[f"{n}[g[{g}]:x]"]) for n in ("beta", "gamma"))
    S = np.linalg.solve(ONE - b["rho"] * DENSE, np.diag(beta) + DENSE @ np.diag(gamma))
    parts = {
        "direct": np.diag(S),
        "received": S.sum(1) - np.diag(S),
        "emitted": S.sum(0) - np.diag(S),
    }
    found = slm.impacts(ml, wrt="x", by="g")["mean"]
    for name, values in parts.items():
        expected = pd.Series(values).groupby(DATA.g).mean()
        np.testing.assert_allclose(found[f"{name}[x]"][expected.index], expected, rtol=1e-5)
    assert slm.lr_test(fit("sdm", "y ~ x"), ml).df == 4
