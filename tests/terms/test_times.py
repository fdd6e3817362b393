"""Times as people have them count the steps that they stand for."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_slm as slm
from pymc_slm.analysis.joint.matching import check_fit_of
from pymc_slm.model.building import build_model
from pymc_slm.model.changes.new_data import for_data
from pymc_slm.model.design import design_of
from pymc_slm.model.design.periods import time_of, timeline_of
from tests.release.earlier import as_released

N = 12
BERLIN = pd.date_range("2021-03-22", periods=N, tz="Europe/Berlin")
AUTUMN, SPRING = (
    pd.date_range(day, periods=N, freq="h", tz="Europe/Berlin")
    for day in ("2021-10-31", "2021-03-28")
)
MONTHS = pd.period_range("2020-06", periods=N, freq="M")
STATA_WEEKS = [
    pd.Timestamp(2020 + week // 52, 1, 1) + pd.Timedelta(weeks=week % 52) for week in range(46, 58)
]
# Each runs on without a gap, in steps of this length.
TIMES = {
    "days in Berlin": (BERLIN, 1),
    "the same in UTC": (BERLIN.tz_convert("UTC"), 1),
    "the same with no zone": (BERLIN.tz_convert(None), 1),
    "the same in New York": (BERLIN.tz_convert("America/New_York"), 1),
    "the same as text": (BERLIN.astype(str), 1),
    "days in UTC, seen in Berlin": (
        BERLIN.tz_localize(None).tz_localize("UTC").tz_convert("CET"),
        1,
    ),
    "hours in autumn": (AUTUMN, 1),
    "hours in spring": (SPRING, 1),
    "hours as text": (AUTUMN.astype(str), 1),
    "hours on 1 January": (pd.date_range("2021-01-01", periods=N, freq="h"), 1),
    "quarters of hours": (pd.date_range("2021-03-05", periods=N, freq="15min"), 15),
    "seconds": (pd.date_range("2021-03-05", periods=N, freq="s"), 1),
    "Stata's months as text": ([f"{month.year}m{month.month}" for month in MONTHS], 1),
    "Stata's weeks as text": ([f"{2020 + w // 52}w{w % 52 + 1}" for w in range(46, 58)], 1),
    "half-years": ([f"{2001 + half // 2}h{half % 2 + 1}" for half in range(N)], 6),
    "fiscal years by one number": ([f"FY{year}" for year in range(1981, 1993)], 1),
    "fiscal years": ([f"{year}-{(year + 1) % 100:02}" for year in range(1999, 2011)], 1),
    "fiscal years in full": ([f"{year}/{year + 1}" for year in range(1999, 2011)], 1),
    "fiscal years as numbers": ([101 * year - 1999 for year in range(2000, 2012)], 1),
    "months as numbers": (MONTHS.strftime("%Y%m").astype(int), 1),
    "months as text": (MONTHS.astype(str), 1),
    "days as numbers": (BERLIN.strftime("%Y%m%d").astype(int), 1),
    "annual periods": (pd.period_range("2001", periods=N, freq="Y"), 1),
    "quarters": (pd.period_range("2001Q2", periods=N, freq="Q"), 3),
    "Stata's weeks": (STATA_WEEKS, 1),
    "business month starts": (pd.date_range("2020-06", periods=N, freq="BMS"), 1),
    "business month ends": (pd.date_range("2020-06", periods=N, freq="BME"), 1),
    "business year starts": (pd.date_range("2010", periods=N, freq="BYS"), 1),
}


def table(times):
    return pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))})


def times_of(design):
    (term,) = design.effects
    return term.projector @ term.levels


def design(data, term="ar1(t)"):
    return design_of(build_model(f"y ~ {term}", data))


@pytest.mark.parametrize("name", TIMES)
def test_times_count_their_steps(name):
    times, step = TIMES[name]
    data, expected = table(times)[::-1], step * np.arange(N)[::-1]
    assert_allclose(times_of(whole := design(data)), expected)
    assert len(set(whole.effects[0].labels)) == N
    assert_allclose(times_of(for_data(design(data[3:]), data)), expected)
    walk = times_of(for_data(design(data[3:], "rw1(t)"), data))
    assert_allclose(walk / walk[-2] * step, expected)
    assert_array_equal(steps_of(data), np.arange(N)[::-1])
    assert_array_equal(steps_of(data.drop(index=5)), np.delete(np.arange(N), 5)[::-1])
    check_declared_order(list(times))


def steps_of(data):
    timeline = timeline_of(time_of(data, "t"))
    return timeline.steps[timeline.period]


def check_declared_order(times):
    steps = list(range(len(times)))
    assert_array_equal(steps_of(table(pd.Categorical(times, times, ordered=True))), steps)
    del times[5], steps[5]
    assert_array_equal(steps_of(table(pd.Categorical(times, times, ordered=True))), steps)


@pytest.mark.parametrize("form", [int, str, "Wave {}".format])
def test_ordered_categories_show_their_gaps(form):
    check_declared_order([form(year) for year in range(1970, 1980)])


def test_hours_on_the_first_days_of_stata_s_weeks_are_hours():
    hours = (168 * np.arange(3)[:, None] + np.arange(24)).ravel()
    data = table(pd.Timestamp("2021-03-05") + pd.to_timedelta(hours, "h"))
    assert_array_equal(times_of(design(data)), hours)
    assert_allclose(times_of(design(data, "rw1(t)")), hours / 24)
    assert_allclose(times_of(for_data(design(data[::24], "rw1(t)"), data)), hours / 168)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-23", periods=N, tz="UTC").tz_convert("Europe/London"),
        BERLIN.tz_convert("UTC"),
        BERLIN.astype(str),
    ],
)
def test_forecasts_cross_a_change_of_the_clocks(times):
    fitted = design(table(times[:6]))
    assert_array_equal(times_of(for_data(fitted, table(times))), range(N))
    assert times_of(for_data(fitted, table(times[[8, 8]])))[0] == 8


@pytest.mark.filterwarnings("ignore:The posterior")
def test_hours_give_the_rho_of_numbered_hours():
    data = table(AUTUMN.repeat(2))
    hourly, numbered, earlier = (
        slm.fit(build_model(f"y ~ {term}", own), draws=20, progressbar=False)
        for term, own in [
            ("ar1(t)", data),
            ("ar1(t)", data.assign(t=np.arange(N).repeat(2))),
            ("ar1(t, calendar=False)", data),
        ]
    )
    assert_allclose(*(slm.summary(fit).loc["rho_ar1_t"] for fit in (hourly, numbered)), rtol=1e-6)
    earlier = as_released(earlier)
    check_fit_of(earlier, design(data, "ar1(t, calendar=False)"))
    with pytest.raises(ValueError, match="calendar=False"):
        check_fit_of(earlier, design(data))


def test_numbers_in_too_long_a_unit_are_refused():
    data = table(np.arange(N) / 24)
    with pytest.raises(ValueError, match=r"ar1\(t \* 24\)"):
        design(data)
    assert_allclose(times_of(design(data, "ar1(t * 24)")), range(N))


@pytest.mark.parametrize("times", [BERLIN, AUTUMN], ids=["days", "hours"])
def test_polars_and_other_zones_give_the_same_times(times):
    data = table(times)
    fitted = design(data)
    assert_array_equal(times_of(design(pl.from_pandas(data))), times_of(fitted))
    assert list(design(pl.from_pandas(data)).effects[0].labels) == list(fitted.effects[0].labels)
    elsewhere = data.assign(t=data.t.dt.tz_convert("Asia/Tokyo"))
    assert_array_equal(times_of(for_data(fitted, elsewhere)), times_of(fitted))


def test_a_winter_s_days_go_on_in_summer():
    assert_array_equal(times_of(for_data(design(table(BERLIN[:4])), table(BERLIN))), range(N))
    with pytest.raises(TypeError, match="no zone"):
        for_data(design(table(BERLIN.tz_localize(None))), table(BERLIN))


def test_one_new_fiscal_year_is_not_a_month():
    fitted = design(table(["2004-05", "2005-06", "2006-07"]))
    assert times_of(for_data(fitted, table(["2009-10"] * 2)))[0] == 5


@pytest.mark.parametrize(
    "times",
    [[202051, 202052, 202053, 202101], [20203, 20204, 20211, 20212], [202003, 202004, 202101]],
)
def test_weeks_and_quarters_as_numbers_are_in_doubt(times):
    with pytest.raises(ValueError, match="calendar=False"):
        design(table(times))
    assert_array_equal(times_of(design(table(times), "rw1(t, calendar=False)")), times)


@pytest.mark.parametrize("times", [[1, 2, 4], [2001, 2002, 2004], [195000, 201005, 210012.5]])
def test_other_numbers_stay_as_they_are(times):
    assert_array_equal(times_of(design(table(times), "rw1(t)")), times)


def test_years_are_a_covariate():
    years = pd.period_range("2001", periods=N, freq="Y")
    for times in (years, years.start_time):
        assert_array_equal(design(table(times), "t").linear.X[:, 1], years.year)


@pytest.mark.parametrize("name", ["fiscal years", "months as numbers", "business month starts"])
def test_earlier_results_are_not_paired_with_other_times(name):
    data = table(TIMES[name][0])[5:11]
    literal = build_model("y ~ rw1(t, calendar=False)", data)
    earlier = slm.fit(literal, draws=20, progressbar=False)
    earlier = as_released(earlier)
    check_fit_of(earlier, design_of(literal))
    with pytest.raises(ValueError, match="their times.*calendar=False"):
        check_fit_of(earlier, design(data, "rw1(t)"))
