"""Comparisons hold where they should, and are missing where their columns are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pymc_slm as slm
from pymc_slm.analysis.joint.matching import check_fit_of
from pymc_slm.files.floats import as_typed
from pymc_slm.model.building import build_model
from pymc_slm.model.changes.new_data import for_data
from pymc_slm.model.design import design_of
from tests.release.earlier import as_released

N = 12
MONTHS = pd.date_range("2021-01-01", periods=N, freq="MS", tz="Europe/Berlin")
DATA = pd.DataFrame({"y": 2 + np.sin(np.arange(N)), "x": np.cos(np.arange(N))}).assign(
    d=[np.nan, *np.arange(1, N) % 2],
    status=lambda data: data.d.map({1: "Dead", 0: "Alive"}),
    fy=[f"{year}-{(year + 1) % 100:02}" for year in range(2000, 2012)],
    text=MONTHS.astype(str),
    start=str(MONTHS[6].tz_convert("UTC")),
    date=MONTHS,
    month=[f"2021m{month}" for month in MONTHS.month],
    ty=pd.date_range("1982", periods=N, freq="YS"),
    period=pd.period_range("1982", periods=N, freq="Y"),
    wave=pd.Categorical(range(N)),
)


def design(formula, data=DATA, **options):
    return design_of(build_model(formula, data, context={"cut": 1988}, **options))


@pytest.mark.parametrize(
    "code", ["d == 1", "status != 'Alive'", "d.isin([1])", "np.where(d, 1, 0)", "x / d > 0"]
)
def test_arguments_are_missing_where_their_columns_are(code):
    with pytest.raises(ValueError, match="event is missing"):
        design("y ~ x", family="weibull", event=code)
    for name in ("offset", "case_weights"):
        with pytest.raises(ValueError, match=f"missing: {name} in 1 row"):
            design("y ~ x", **{name: f"1 + ({code})"})
        assert len(design("y ~ x", missing="drop", **{name: f"1 + ({code})"}).rows) == N - 1


@pytest.mark.parametrize(
    "code", ["d.fillna(0) == 1", "d.notna() & (d == 1)", "np.where(x == 1, 0, d)"]
)
def test_an_expression_may_say_what_missing_means(code):
    assert_array_equal(design("y ~ x", offset=code).response.offset, DATA.d.fillna(0))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(d == 1)", {}, "Values are missing"),
        ("y ~ I(d == 1)", {"missing": "impute"}, "Values are missing"),
        ("y ~ x + offset(d == 1)", {}, "Values are missing"),
        ("y ~ x", {"variance": "~ I(d == 1)"}, "Values are missing"),
        ("y ~ I(log(x) > -1)", {}, "compares a value that is undefined"),
        ("I(log(x) > -1) ~ y", {}, "compares a value that is undefined"),
        ("y ~ x", {"variance": "~ I(log(x) > -1)"}, "compares a value that is undefined"),
        (
            "y ~ x",
            {"endogenous": "x ~ I(log(ty - 1985) > 1)"},
            "compares a value that is undefined",
        ),
        ("y ~ x", {"endogenous": "x ~ I(d == 1)"}, "Values are missing"),
        ("y ~ x", {"offset": "log(x) > -1"}, "Values are missing"),
        ("y ~ I(date == 2021)", {}, "holds dates"),
        ("y ~ I(fy >= '2006-07-01')", {}, "Write times in one way"),
        ("y ~ I(status > 'B')", {"missing": "drop"}, "no telling"),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        design(formula, **options)


@pytest.mark.parametrize(
    "code",
    [
        "fy >= '2006-07'",
        "'2005/06' < fy",
        "fy.between('2006-07', '2020-21')",
        "text >= '2021-07-01'",
        "text > '2021-06-30 21:00:00+00:00'",
        "(text == '2021-07-01') | (text > '2021-07-01')",
        "text >= start",
        "text.dt.month >= 7",
        "date >= '2021-07-01'",
        "month >= '2021m7'",
        "ty >= 1988",
        "ty >= cut",
        "(ty == 1988) | (ty > 1988)",
        "period >= 1988",
        "wave >= 6",
    ],
)
def test_policy_dummies(code):
    fitted = design(f"y ~ I({code})")
    assert_array_equal(fitted.linear.X[:, 1], np.arange(N) >= 6)
    assert_array_equal(for_data(fitted, DATA[-1:]).linear.X[:, 1], 1)


def test_floats_of_four_bytes_are_the_decimals_that_were_typed():
    rng = np.random.default_rng(0)
    typed = rng.integers(-999_999, 999_999, 10_000) / 10.0 ** rng.integers(0, 12, 10_000)
    typed = np.append(typed, [0, np.nan, np.inf, 2.0**30, 12345.67])
    assert_array_equal(as_typed(typed.astype("float32")), typed)
    data = DATA.assign(x=np.resize([0.1, 0.2, 0.3, 0.7], N))
    for dtype in ("float32", "Float32"):
        found = design("y ~ x + I(x > 0.2)", data.astype({"x": dtype})).linear.X
        assert_array_equal(found[:, 1:], np.column_stack([data.x, data.x > 0.2]))


def test_an_earlier_result_of_such_floats_names_its_remedy():
    data = DATA.assign(x=np.resize([0.1, 0.2, 0.3, 0.7], N).astype("float32"))
    earlier = slm.fit(build_model("y ~ I(x > 0.2)", data.astype({"x": float})), draws=20)
    earlier = as_released(earlier)
    with pytest.raises(ValueError, match=r"astype\(float\)"):
        check_fit_of(earlier, design("y ~ I(x > 0.2)", data))
