import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_slm as slm
from validation.exposures import DELAYS, LAGS, SURFACES, simulated

pytestmark = [
    pytest.mark.filterwarnings("error::pymc_slm.SlmWarning"),
    pytest.mark.filterwarnings("ignore:.*serve only as other rows' lags:pymc_slm.SlmWarning"),
]
SURFACE = SURFACES["Heat at once, and cold later"]
RING = slm.Weights(sum(sparse.csr_array(np.roll(np.eye(20), k, 0)) for k in (1, -1)), ids=range(20))
KEYS = {"id": "area", "time": "month"}


def fitted(formula, data, W=None, family="poisson", **options):
    model = slm.build_model(formula, data, W, family=family, **KEYS | options)
    return slm.fit(model, random_seed=1, progressbar=False, draws=250)


@pytest.fixture(scope="module")
def data():
    return simulated(SURFACE, 20, 50, np.random.default_rng(0)).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def result(data):
    return fitted("cases ~ dlag(temp, lags=8) + bym2(area)", data, RING)


def test_a_known_surface_is_recovered(data, result):
    at = np.array([12.0, 16, 24, 28])
    truth = np.array([SURFACE(at, lag) - SURFACE(20, lag) for lag in DELAYS])
    whole, by_lag = (f(result, at=at, reference=20) for f in (slm.cumulative_risk, slm.risk_by_lag))
    assert (abs(whole["mean"] - np.exp(truth.sum(axis=0))) < 3 * whole["sd"]).all()
    assert (abs(by_lag["mean"] - np.exp(truth.T.ravel())) < 3.5 * by_lag["sd"]).all()
    assert (whole["sd"] / whole["mean"]).max() < 0.2  # the prior has several times that
    # The means of the logs add up, and each ratio is about log-normal.
    each, total = (np.log(t["mean"] ** 2 / np.hypot(t["mean"], t["sd"])) for t in (by_lag, whole))
    assert_allclose(each.groupby(level=0).sum(), total, atol=1e-3)
    cases = slm.attributable_cases(result, reference=20).iloc[0]
    assert abs(cases["mean"] - data["excess"][data["month"] >= LAGS].sum()) < 3 * cases["sd"]


def test_lags_are_of_the_same_area_and_skip_no_gap(data):
    gappy = data[(data["area"] != 3) | (data["month"] != 20)]
    with pytest.warns(slm.SlmWarning, match="42 rows have no lag"):
        design = slm.build_model(
            "cases ~ dlag(temp, lags=2)", gappy, family="poisson", **KEYS
        ).design
    wide = data.pivot(index="area", columns="month", values="temp").to_numpy()
    area, month = design.table["area"], design.table["month"]
    assert not ((area == 3) & month.isin([21, 22])).any()
    assert_allclose(design.effects[0].history, [wide[area, month - lag] for lag in range(3)])


def test_the_reports_are_those_of_changed_tables(data, result):
    cooler = data.assign(temp=data["temp"].mask(data["temp"] >= 25, 20))
    change = slm.totals(result, by="area", data=data, baseline=cooler, what="change")
    assert_allclose(
        slm.attributable_cases(result, reference=20, within=(25, None), by="area"), change
    )
    hot, mild = data.assign(temp=28.0), data.assign(temp=20.0)
    ratio = slm.relative_risk(result, hot, baseline=mild).iloc[0]
    assert_allclose(slm.cumulative_risk(result, at=28, reference=20).iloc[0], ratio)
    share = slm.attributable_cases(result, reference=20, fraction=True)["mean"].item()
    total = slm.attributable_cases(result, reference=20)["mean"] / slm.totals(result)["mean"]
    assert share == pytest.approx(total.item(), abs=1e-3)


def test_later_periods_continue_the_fitted_ones_after_saving(data, result, tmp_path):
    slm.save(result, tmp_path / "fit.nc")
    later = pd.DataFrame({"area": 4, "month": [58, 59, 70], "temp": [30.0, 12, 20]}, [-1, -2, -3])
    with pytest.warns(slm.SlmWarning, match="no prediction, for 1 row"):
        alone = slm.predict(slm.load(tmp_path / "fit.nc"), data=later, what="mean")
    whole = slm.predict(result, data=pd.concat([data, later[:2]]), what="mean")
    assert_allclose(alone, whole.loc[[-1, -2]])


def test_a_gaussian_fit_is_the_dense_posterior(data):
    priors = {"sigma_dlag_temp": 2.0, "sigma_delays_dlag_temp": 1.0, "sigma_noise": 5.0}
    one = data[data["area"] == 0].drop(columns="area")
    result = fitted(
        "cases ~ 0 + dlag(temp, lags=3)", one, family="gaussian", id=None, priors=priors
    )
    design = slm.model_of(result).design
    (term,), y = design.effects, design.response.y
    sds = np.repeat([10 * y.std(), 2.0, 1.0], term.basis.sizes)
    covariance = np.linalg.inv(term.projector.T @ term.projector / 25 + np.diag(sds**-2))
    step = np.subtract(*(term.basis.summed(np.full((4, 1), x)) for x in (25.0, 20.0)))[0]
    found, sd = (
        slm.cumulative_risk(result, at=25, reference=20).iloc[0],
        np.sqrt(step @ covariance @ step),
    )
    assert found["mean"] == pytest.approx(
        step @ covariance @ term.projector.T @ y / 25, abs=0.1 * sd
    )
    assert found["sd"] == pytest.approx(sd, rel=0.07)
    with pytest.raises(ValueError, match="not family='gaussian'"):
        slm.attributable_cases(result)


def test_under_a_spatial_lag_the_risk_spills_over(data):
    small = data[data["month"] < 14]
    result = fitted("log(cases) ~ dlag(temp, lags=2)", small, RING, "gaussian", kind="slm")
    change = slm.predict(
        result, data=small.assign(temp=26.0), baseline=small.assign(temp=20.0), what="change"
    )
    assert_allclose(
        slm.cumulative_risk(result, at=26, reference=20).iloc[0], change.iloc[0], rtol=1e-5
    )


def test_plots_show_their_tables(result):
    line = slm.plot_cumulative_risk(result, reference=20).axes[0].lines[-1]
    assert_allclose(line.get_ydata(), slm.cumulative_risk(result, reference=20)["50%"])
    line = slm.plot_risk_by_lag(result, at=[12, 28]).axes[0].lines[-1]
    assert_allclose(line.get_ydata(), slm.risk_by_lag(result, at=28)["50%"])
    line = slm.plot_attributable_cases(result, by="month").axes[0].lines[-1]
    assert_allclose(line.get_ydata(), slm.attributable_cases(result, by="month")["50%"])


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("dlag(temp)", {}, "longest delay"),
        ("dlag(log(temp), lags=2)", {}, "compute it in the table"),
        ("dlag(temp, lags=2) + temp", {}, "Remove that term"),
        ("dlag(temp, lags=2):excess", {}, "a term of its own"),
        ("dlag(temp, lags=2)", {"time": None}, "Name the periods"),
        ("dlag(temp, lags=2)", {"id": None}, "several values for one area"),
        ("dlag(temp, lags=99)", {}, "No row has"),
    ],
)
def test_formulas_that_are_refused(data, terms, options, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model(f"cases ~ {terms}", data, family="poisson", **KEYS | options)


def test_reports_that_are_refused(result):
    with pytest.raises(ValueError, match="reference= must lie among"):
        slm.cumulative_risk(result, reference=68)
    with pytest.raises(ValueError, match="must name the column"):
        slm.risk_by_lag(result, "rain")
    with pytest.raises(ValueError, match="No value of temp"):
        slm.attributable_cases(result, within=(50, None))
