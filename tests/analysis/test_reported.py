"""Arrays on new rows, idle arguments, durations, censored checks and the PIT of counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_slm as slm
from tests.formula.helpers import N, ring, table

DATA = table()


def fitted(formula, data=DATA, **options):
    model = slm.build_model(formula, data, **options)
    return slm.fit(model, draws=100, progressbar=False, random_seed=0), model


def test_an_array_serves_only_the_fitted_rows():
    fit = fitted("hits ~ x", family="logit", trials=DATA["trials"].to_numpy())
    slm.predict(*fit, DATA.assign(x=DATA["x"] + 1))
    sorted_anew = DATA.sort_values("x", ignore_index=True)
    for new in (pd.DataFrame({"x": np.arange(N)}), DATA.assign(trials=1), sorted_anew):
        with pytest.raises(ValueError, match="Pass trials= again"):
            slm.predict(*fit, new)
        assert slm.predict(*fit, new, trials=1)["mean"].max() < 1


def test_a_column_given_as_values_follows_the_new_table():
    fit = fitted("hits ~ x", family="logit", trials=DATA["trials"])
    assert slm.predict(*fit, DATA.assign(trials=1))["mean"].max() < 1
    fit = fitted("count ~ x + w", family="poisson", offset=np.log(DATA["w"]))
    with pytest.raises(ValueError, match="Pass offset= again"):
        slm.predict(*fit, DATA.assign(w=2 * DATA["w"]))


def test_arguments_without_effect_and_overflows_are_refused():
    fit = fitted("count ~ x", family="poisson", offset="o")
    for function, name in [
        (slm.totals, "case_weights"),
        (slm.predict, "case_weights"),
        (slm.predict, "trials"),
        (slm.predict, "time"),
        (slm.relative_risk, "offset"),
    ]:
        with pytest.raises(ValueError, match=f"{name}= has no effect"):
            function(*fit, data=DATA.head(), **{name: "trials"})
    far = DATA.head().assign(x=1e5)
    for function in (slm.predict, slm.totals, slm.relative_risk):
        with pytest.raises(ValueError, match="fitted units"):
            function(*fit, data=far)
    with pytest.raises(ValueError, match="fitted units"):
        slm.predict(*fit, far, transform=np.log1p)


def durations(draw, n=400):
    rng = np.random.default_rng(0)
    x, limit = rng.normal(size=n), rng.uniform(0, 400, n)
    time = 100 * np.exp(0.5 * x) * draw(rng, n)
    return pd.DataFrame({"x": x, "time": np.minimum(time, limit), "ended": 1 * (time < limit)})


def test_durations_have_hazard_ratios_and_are_checked_as_recorded():
    data = durations(lambda rng, n: rng.weibull(2, n))
    fit = fitted("time ~ x", data, family="weibull", event="ended")
    draws = fit[0].posterior
    slope = (draws["alpha"] * draws["beta"].sel(term="x")).values.reshape(-1, 1)
    ratios = np.exp(-slope * (data["x"] - data["x"].mean()).to_numpy())
    np.testing.assert_allclose(slm.relative_risk(*fit)["mean"], ratios.mean(axis=0))
    np.testing.assert_allclose(slm.relative_risk(*fit, data.head())["mean"], ratios.mean(0)[:5])
    np.testing.assert_allclose(slm.exceedance(*fit, 1), data["x"] < data["x"].mean())
    check = slm.predictive_check(*fit)
    seen = [1 - data["ended"].mean(), data["time"].mean(), data["time"].max()]
    np.testing.assert_allclose(check.loc[["censored", "mean", "max"], "observed"], seen)
    assert check["p"].between(0.02, 0.98).all()
    data = durations(lambda rng, n: rng.choice([0.2, 50], n) * rng.weibull(5, n))
    check = slm.predictive_check(*fitted("time ~ x", data, family="weibull", event="ended"))
    assert not check["p"].between(0.01, 0.99).all()


@pytest.mark.parametrize("limits", [(1, 4), (None, 2), (6, None)])
def test_replicates_of_counts_are_suppressed_as_the_data_were(limits):
    y = pd.Series(np.random.default_rng(0).poisson(4, 400))
    hidden = y.between(limits[0] or 0, limits[1] or np.inf)
    data = pd.DataFrame({"y": y.mask(hidden)})
    check = slm.predictive_check(*fitted("y ~ 1", data, family="poisson", censoring=limits))
    share = np.diff(stats.poisson.cdf([(limits[0] or 0) - 1, limits[1] or 99], 4))[0]
    assert check.loc["censored", "observed"] == pytest.approx(hidden.mean())
    assert check.loc["censored", "replicated"] == pytest.approx(share, abs=0.05)


def test_the_pit_of_small_counts_is_uniform():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=500)})
    data["y"] = rng.poisson(np.exp(0.3 * data["x"] - 0.5))
    pit = slm.cross_validate(*fitted("y ~ x", data, family="poisson"), size=1)["pit"]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_what_would_mislead_is_refused():
    with pytest.raises(ValueError, match="misclassification"):
        slm.build_model("y ~ me(sick, 0.1)", DATA)
    result, model = fitted("count ~ x", family="poisson")
    with pytest.raises(ValueError, match="one scale"):
        slm.plot_impacts({"a": result, "b": slm.add_impacts(result, model, scale="link")})
    maps = [ring(), ring(reach=(1,))]
    results = {k: fitted("y ~ x", W=W, id="tract")[0] for k, W in enumerate(maps)}
    with pytest.raises(ValueError, match="share one W"):
        slm.plot_map(slm.average(results), (5, 6), source=103, term="x", W=maps[0])


@pytest.mark.parametrize("term", ["rw2(z, bins=6)", "rw1(z, bins=6, cyclic=True, period=25)"])
def test_predictions_join_the_centres_of_bins(term):
    result, model = fitted(f"y ~ {term}")
    values = result.posterior[term[:3] + "_z"].mean(("chain", "draw"))
    centres, level = values[values.dims[0]].values, result.posterior["beta"].values.mean()

    def curve(z):
        period = 25 if "cyclic" in term else None
        return level + np.interp(z, centres, values.values, period=period)

    # As many rows as were fitted, so that each could be taken for a fitted one.
    grid = np.linspace(*([0, 60] if "cyclic" in term else centres[[0, -1]]), N)
    found = slm.predict(result, model, DATA.assign(z=grid), what="mean")["mean"]
    np.testing.assert_allclose(found, curve(grid))
    step = slm.predict(result, model, DATA.assign(z=DATA["z"] + 1e-6), what="change")["mean"]
    assert abs(step).max() < 1e-5


def test_a_binned_curve_runs_on_past_its_last_bin():
    z = np.linspace(0, 10, 200)
    data = pd.DataFrame(
        {"z": z, "y": z + np.random.default_rng(0).normal(0, 0.3, 200), "w": 1 + z % 1}
    )
    for formula in ("y ~ rw2(z, bins=10)", "y ~ w:rw1(z, bins=10) + rw2(z, bins=10)"):
        grid = pd.DataFrame({"z": np.linspace(-1, 11, 121), "w": 1.5})
        found = slm.predict(*fitted(formula, data), grid, what="mean")["mean"]
        np.testing.assert_allclose(np.diff(found), 0.1, atol=0.05)
