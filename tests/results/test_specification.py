"""A result carries its model: through a file, into a new process, and without running its code."""

import copy
import json
import pickle

import arviz as az
import cloudpickle
import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_slm as slm
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design import design_of
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.reading import meshes
from pymc_slm.model.stored import plain_data
from tests.release import cases, second_cases

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
W, AREAS, PANEL = cases.weights(), cases.simulate(), second_cases.simulate()
W2 = W.higher_order(2)
POINTS = PANEL[PANEL["year"] <= 2002]
COARSE = "matern(east, north, max_edge=150, border=300)"
# Of the releases' models, those whose kind, family, terms and options all occur in others.


def quick(model):
    return slm.fit(model, draws=5, integration="mode", random_seed=0, progressbar=False)


def reopened(result, path):
    slm.save(result, path / "fit.nc")
    return slm.load(path / "fit.nc")


@pytest.fixture(scope="module")
def fitted():
    model = slm.build_model("y ~ x + I(z**2)", AREAS, W, "sdm", id="id")
    return quick(model), model


def test_it_holds_no_column_that_the_model_does_not_use(tmp_path):
    secret = pd.Index([f"patient {i}" for i in range(W.n)], name="hidden_name")
    data = AREAS[["id", "x", "y"]].assign(hidden_pay=123.456, z=AREAS["z"]).set_axis(secret)
    data = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data["x"], data["z"]))
    labels = {VALUE_LABELS: {"hidden_pay": {1: "hidden_label"}}}
    offset = AREAS["z"].to_numpy()
    model = slm.build_model("y ~ . - z", data.drop(columns="hidden_pay"), W, id="id")
    other = slm.build_model("y ~ x", data, W, id="id", offset=offset, context=labels)
    for each in (model, other):
        loaded = reopened(quick(each), tmp_path)
        assert list(design_of(slm.model_of(loaded)).given.data) == ["id", "x", "y"]
        content = (tmp_path / "fit.nc").read_bytes()
        assert not any(
            word in content for word in (b"patient", b"hidden", np.float64(123.456).data)
        )
    with pytest.raises(ValueError, match="offset was given as an array"):  # it may be made from z
        slm.predict(loaded, data.assign(z=0.0), what="change")


def test_rows_in_the_order_of_w_need_no_column_to_show_it(tmp_path):
    data = AREAS.set_axis(np.arange(W.n)[::-1])  # as after sorting by id
    model = slm.build_model("y ~ x", data, W)
    loaded = reopened(result := quick(model), tmp_path)
    pd.testing.assert_frame_equal(slm.fitted(loaded), slm.fitted(result, model))
    with pytest.raises(ValueError, match="another order"):
        slm.predict(loaded, data.iloc[::-1])
    loaded = reopened(result := quick(slm.build_model("y ~ x", data, W, id="id")), tmp_path)
    expected = slm.totals(result, "group", what="response")
    assert slm.totals(loaded, data["group"], what="response").equals(expected)


def test_xarray_and_arviz_keep_or_pass_over_it(fitted, tmp_path):
    result, model = fitted
    part = result.sel(draw=slice(0, 3))
    assert slm.model_of(part) is slm.model_of(result) and len(az.summary(part, kind="stats"))
    part.to_netcdf(tmp_path / "plain.nc")
    with xr.open_datatree(tmp_path / "plain.nc") as file:
        for other in (file, pickle.loads(pickle.dumps(part))):
            pd.testing.assert_frame_equal(
                slm.impacts(other, by="area"), slm.impacts(part, model, by="area")
            )


def test_a_default_mesh_is_stored_and_not_chosen_again(tmp_path, monkeypatch):
    model = slm.build_model(f"y ~ {COARSE}", POINTS)
    loaded = reopened(quick(model), tmp_path)
    monkeypatch.delattr(meshes.Meshes, "_chosen")
    pd.testing.assert_frame_equal(slm.prediction_grid(loaded), slm.prediction_grid(model))


def test_the_arguments_after_the_model_move_up():
    model = slm.build_model("y ~ x", PANEL, W, id="id", time="year", dynamic=True)
    result = quick(model)
    expected = slm.impulse_response(result, model, "x")
    for rest, named in ((["x"], {}), ([None, "x"], {}), (["x"], {"model": model})):
        pd.testing.assert_frame_equal(slm.impulse_response(result, *rest, **named), expected)


def test_no_analysis_or_plot_needs_the_model(tmp_path):
    model = slm.build_model("count ~ x + iid(group)", AREAS, W, "bym2", "poisson", id="id")
    saved = reopened(result := slm.fit(model, draws=100, random_seed=0), tmp_path)
    calls = {"predict": [AREAS], "exceedance": [1.2], "totals": ["group"]}
    others = "fitted residuals moran relative_risk cross_validate sensitivity variance_shares"
    for name in (*calls, *others.split(), "predictive_check"):
        function, rest = getattr(slm, name), calls.get(name, [])
        assert function(saved, *rest).equals(function(result, model, *rest)), name
    assert len(slm.totals(result, "games")) == 1  # which only the model itself has
    with pytest.raises(ValueError, match="games"):
        slm.totals(saved, "games")
    assert slm.plot_check(saved).axes


def test_classical_tests_take_a_result(tmp_path):
    small, large = (slm.build_model("y ~ x", AREAS, W, kind, id="id") for kind in ("iid", "sem"))
    saved = reopened(slm.maximum_likelihood(large), tmp_path)
    assert slm.lr_test(quick(small), saved).statistic == slm.lr_test(small, large).statistic
    assert slm.hausman_test(saved).statistic == slm.hausman_test(large).statistic
    pd.testing.assert_frame_equal(slm.lm_tests(saved), slm.lm_tests(large))


def edited(result, **changes):
    """As from a file in which someone has changed these parts of the specification."""
    result = copy.deepcopy(result)
    attrs = result["specification"].attrs
    attrs["json"] = json.dumps(json.loads(attrs["json"]) | changes)
    return result


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "np.save('ran', x)",
        "I(x.to_csv('ran'))",
        "I(x.apply('to_csv', path_or_buf='ran'))",
        "I(__import__('os').mkdir('ran'))",
        "I((lambda: open('ran', 'w'))())",
        "I([open('ran', 'w') for _ in x])",
        "I([open][0]('ran', 'w'))",
        "I(x.__class__)",
        "center(open('ran', 'w'))",
        """center(max(["open('ran', 'w')"], key=exec))""",
        "C(x, breakpoint)",
        "Q(open('ran', 'w'))",
        "rw1(x, bins=open('ran', 'w'))",
        """I(f"{open('ran', 'w')}")""",
        r"""I('\'`' + open('ran', 'w') + '`')""",
        f"I(_column_{b'x` + open(1) + `x'.hex()}_)",
        "{open('ran', 'w')}",
    ],
)
def test_unknown_code_in_a_file_is_never_run(fitted, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = [{"formula": f"y ~ x + {code}"}, {"formula": f"{code} ~ ."}, {"offset": code}]
    places += [{"durbin": code}, {"durbin": ["builtins.list", code]}, {"variance": f"~ {code}"}]
    places += [{"endogenous": f"x ~ {code}"}, {"censoring": ["builtins.tuple", None, code]}]
    for changes in places:
        with pytest.raises(ValueError, match="code from a file.*pass it after.*context="):
            slm.model_of(edited(fitted[0], **changes))
    assert not list(tmp_path.iterdir())


def test_a_column_may_have_a_builtin_s_name_but_cannot_smuggle_it_in(tmp_path):
    data = AREAS.assign(open=AREAS["exposure"])
    loaded = reopened(quick(slm.build_model("y ~ log(open) + iid(id)", data, W, id="id")), tmp_path)
    assert slm.model_of(loaded) is slm.model_of(loaded)
    with pytest.raises(ValueError, match="holds the code 'open'"):
        slm.model_of(edited(loaded, formula="center(y.map(open)) ~ ."))


def test_a_specification_that_is_damaged_or_of_another_model_is_refused(fitted):
    prior = ["pytensor.TensorVariable", "CustomDist", None]
    for changes in ({"priors": prior}, {"W": ["os.system", "ls"]}, {"W": ["numbers", "O", [1], 0]}):
        with pytest.raises(ValueError, match="damaged"):
            slm.model_of(edited(fitted[0], **changes))
    with pytest.raises(ValueError, match="not a fit of this model.*offset"):
        slm.model_of(edited(fitted[0], offset="z"))


def test_a_function_of_the_user_must_be_passed_again(tmp_path):
    context = {"double": lambda x: 2 * x}
    result = quick(slm.build_model("y ~ double(x)", AREAS, W, id="id", context=context))
    expected, loaded = slm.impacts(result, wrt="x"), reopened(result, tmp_path)
    pd.testing.assert_frame_equal(slm.impacts(loaded), slm.impacts(result))
    with pytest.raises(ValueError, match="uses double.*context="):
        slm.impacts(loaded, wrt="x")
    model = slm.model_of(loaded, context)
    pd.testing.assert_frame_equal(slm.impacts(loaded, model, wrt="x"), expected)
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.model_of(loaded, {"double": np.exp})


def test_a_result_with_no_model_says_why(fitted, tmp_path):
    with pm.Model() as by_hand:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 1.0])
    with fitted[1].copy() as extended:
        pm.Deterministic("twice", 2 * extended["rho"])
    reasons = {
        "only a formula model's": quick(by_hand),
        "an average": slm.average({"a": fitted[0], "b": fitted[0]}),
        "'twice' was added to it by hand": reopened(quick(extended), tmp_path),
    }
    for reason, result in reasons.items():
        with pytest.raises(ValueError, match=reason):
            slm.sensitivity(result)


def through(value):
    numbers = bytearray()
    text = json.dumps(plain_data.written(value, numbers))
    return plain_data.read(json.loads(text), np.frombuffer(numbers, dtype=np.uint8))


def test_columns_of_every_type_come_back_as_they_were():
    days = pd.to_datetime(["2020-01-01", None, "2021-07-01"])
    table = pd.DataFrame(
        {
            "single": np.float32([0.2, np.nan, 1]),
            "nullable": pd.array([2**60 + 1, None, 3], "Int64"),
            "flags": pd.array([True, None, False], "boolean"),
            "text": ["é", None, "001"],
            "mixed": np.array([1, "a", (2, None)], dtype=object),
            "dates": days.date,
            "zoned": days.tz_localize("Asia/Kolkata").as_unit("s"),
            "stamps": days.tz_localize("+02:00").astype(object),
            "quarters": days.to_period("Q-MAR"),
            "spans": days - days[0],
            "bins": pd.cut([1, 5, 9], [0, 2, 6, 8, 10]),
        }
    ).set_axis(pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["id", None]))
    pd.testing.assert_frame_equal(through(table), table, check_exact=True)


@pytest.mark.parametrize(
    "prior",
    [
        pm.Normal.dist([0.1, 0.2], tau=3),
        pm.Gamma.dist(mu=1, sigma=0.5),
        pm.HalfStudentT.dist(3, 2),
        pm.Weibull.dist(2, 3, shape=2),
        pm.Flat.dist(),
        pm.LogitNormal.dist(0.3, 2),
        pm.Truncated.dist(pm.StudentT.dist(3), lower=0),
        pm.Truncated.dist(pm.Normal.dist(), upper=1),
        pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(), pm.Laplace.dist(0, 1)]),
        pm.NormalMixture.dist([0.3, 0.7], [0, 1], [1, 2]),
        pm.MvNormal.dist(np.zeros(2), tau=[[2, 1], [1, 2]]),
        pm.Interpolated.dist(np.arange(3.0), np.array([1.0, 2, 1])),
        slm.ScaledBeta.dist(2, 3),
        slm.PCMixing.dist(W),
    ],
)
def test_priors_come_back_with_their_density(prior):
    again, at = through(prior), np.full(prior.type.shape, 0.4)
    assert again.type == prior.type
    expected, found = (fixed_value(pm.logp(each, at)) for each in (prior, again))
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(found, expected)


def test_copies_of_a_model_keep_its_record():
    result = quick(model := second_cases.build("hurdle", PANEL))
    for other in (model.copy(), copy.deepcopy(model), pickle.loads(cloudpickle.dumps(model))):
        pd.testing.assert_frame_equal(slm.summary(quick(other)), slm.summary(result))
        pd.testing.assert_frame_equal(slm.fitted(result, other), slm.fitted(result, model))


def test_an_intervention_does_not_pass_for_the_formula(fitted):
    result, model = fitted
    for other in (pm.do(model, {"rho": 0.0}), pm.observe(model, {"rho": 0.1})):
        with pytest.raises(ValueError, match="pm.do"):
            slm.impacts(result, other, scale="link")
    assert not {"impacts", "specification"} & set(quick(pm.do(model, {"rho": 0.0})).children)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_data_can_be_taken_from_a_result_that_was_loaded(fitted, tmp_path):
    loaded = reopened(fitted[0], tmp_path)
    del loaded["specification"]
    for each in (loaded, reopened(loaded, tmp_path)):
        pd.testing.assert_frame_equal(slm.summary(each), slm.summary(fitted[0]))
