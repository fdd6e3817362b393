"""Bad input names its cause and its remedy."""

import pandas as pd
import pytest

import pymc_slm as slm
from tests.panel.panels import build, lagged, simulate, weights

W = weights()
DATA = simulate(W, 10).assign(
    area=lambda d: pd.factorize(d["id"])[0], trend=lambda d: d["year"] ** 2
)
ONE = (DATA["id"] == "a03") & (DATA["year"] == 2004)
DYNAMIC = {"dynamic": True}


@pytest.mark.parametrize(
    ("right", "data", "options", "message"),
    [
        ("x", pd.concat([DATA, DATA[ONE]]), {}, "twice in one period, in 2 rows.*a03, 2004"),
        ("x", DATA[DATA["id"] != "a03"], {}, "no row for the areas 'a03'.*subset"),
        ("x", DATA.assign(year=DATA["year"].mask(ONE)), {}, "period is missing in 1 row"),
        ("x", DATA.assign(year=DATA["year"].astype(object).mask(ONE, "n/a")), {}, "no order"),
        ("x", DATA.assign(year="p" + DATA["year"].astype(str)), DYNAMIC, "no order.*Categorical"),
        ("x", DATA.assign(year=DATA["year"].replace(2009, 2009.5)), DYNAMIC, "no multiple"),
        ("x", DATA[~ONE], DYNAMIC | {"absent": "nonexistent"}, "gaps absent='unobserved'"),
        ("x", DATA[DATA["year"] < 2002], DYNAMIC, "at least 3 periods"),
        ("x + iid(id)", DATA, DYNAMIC, r"cannot go with iid\(id\).*fe\(\)"),
        ("x + fe(id) + fe(g)", DATA, DYNAMIC, "effects of areas and of periods"),
        ("x", DATA, {"dynamic": "space"}, "dynamic must be"),
        ("x", DATA, DYNAMIC | {"family": "student_t"}, "family='gaussian'"),
        ("x + fe(id)", DATA[DATA["year"] == 2004], {}, "too few periods"),
        ("x + area + fe(id)", DATA, {}, r"absorbs 'beta\[area\]'.*iid"),
        ("x + I(area + trend) + fe(id) + fe(year)", DATA, {}, "absorbs"),
        (
            "x + trend + fe(id)",
            DATA,
            {"kind": "sdm", "durbin": "trend"},
            r"gamma\[trend\].*durbin=",
        ),
        ("x + between(x) + fe(id)", DATA, {}, "absorbs"),
        ("x + fe(id) + iid(area)", DATA, {}, r"absorbs iid\(area\)"),
        (
            "x + fe(id)",
            DATA.assign(y=DATA["y"].mask(DATA["id"] == "a03")),
            {},
            r"no response \('a03'",
        ),
        ("x + fe(id)", DATA.assign(y=DATA["y"].abs().round()), {"family": "poisson"}, r"iid\(id\)"),
        ("x:fe(id)", DATA, {}, "term of its own"),
        ("x", DATA, {"kind": "bym2"}, "autoregressive kinds"),
    ],
)
@pytest.mark.filterwarnings("ignore:There are gaps in time")
def test_errors(right, data, options, message):
    with pytest.raises(ValueError, match=message):
        build(right, data, W, **options)


def test_weights_by_period():
    by_period = dict.fromkeys(range(2000, 2010), W)
    with pytest.raises(ValueError, match="no weights for the periods 2009"):
        build("x", DATA, dict.fromkeys(range(2000, 2009), W))
    with pytest.raises(ValueError, match="same W in every period"):
        build("x", DATA, by_period | {2003: weights("knn")}, dynamic=True)
    with pytest.raises(ValueError, match="'a00' have a row in 2003"):
        build("x", DATA, by_period | {2003: W.subset(W.ids[1:])})
    with pytest.raises(ValueError, match="time="):
        slm.build_model("y ~ x", DATA, by_period, id="id")


def test_a_panel_without_time_points_to_it():
    for options in ({"id": "id"}, {}):
        with pytest.raises(ValueError, match="time="):
            slm.build_model("y ~ x", DATA, W, **options)


def test_a_covariate_may_be_missing_in_the_first_period_of_a_dynamic_model():
    model = build("x", DATA.assign(x=DATA["x"].where(DATA["year"] > 2000)), W, dynamic=True)
    assert len(model.coords["row"]) == 9 * W.n


@pytest.mark.parametrize("effects", ["fe(id)", "C(id)", "iid(id)"])
def test_a_lagged_response_is_no_covariate_beside_area_effects(effects):
    with pytest.raises(ValueError, match="before is the response of.*dynamic=True.*allow_bias"):
        build(f"x + before + {effects}", lagged(DATA), W)
    build(f"x + before + {effects}", lagged(DATA), W, allow_bias=True)


def test_a_walk_that_dummies_already_fit():
    with pytest.raises(ValueError, match="confounded"):
        build("x + C(year) + rw1(year)", DATA, W)


def test_mistakes_after_a_fit():
    model = build("x + fe(id)", DATA, W)
    result = slm.fit(model, draws=20, progressbar=False)
    future = DATA[DATA["year"] == 2009].assign(year=2010)
    with pytest.raises(ValueError, match="prediction needs their covariates"):
        slm.predict(result, model, future[1:])
    with pytest.raises(ValueError, match="new rows have none"):
        slm.predict(result, model, future, what="change")
    with pytest.raises(ValueError, match="whole level of fe"):
        slm.cross_validate(result, model, by="id")
    with pytest.raises(ValueError, match="differ only"):
        slm.hausman_test(build("x + fe(id) + fe(year)", DATA, W), build("x + iid(id)", DATA, W))
