"""A result takes the model that it is the fit of, however that was rebuilt, and no other."""

import numpy as np
import pytest

import pymc_slm as slm
from tests.formula.helpers import ring, table
from tests.release.earlier import as_released

DATA, W = table(), ring()
CALL = {
    "formula": "count ~ x + iid(g) + rw1(k)",
    "data": DATA,
    "family": "poisson",
    "offset": "log(w)",
    "priors": {"sigma_iid_g": 0.5},
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("matching") / "fit.nc"
    slm.save(slm.fit(slm.build_model(**CALL), draws=50, random_seed=0), path)
    return slm.load(path)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"offset": None}, "offset"),
        ({"offset": "log(w) + (tract == 110) * 1e-3"}, "offset"),
        ({"data": DATA.assign(g=DATA["g"].to_numpy()[::-1])}, "term iid_g"),
        ({"data": DATA.assign(x=-DATA["x"])}, "covariates"),
        ({"data": DATA.assign(k=DATA["k"].replace(1996, 1999))}, "term rw1_k"),
        ({"formula": "count ~ x + iid(g) + rw1(k, scale=False)"}, "term rw1_k"),
        ({"formula": "count ~ x + iid(g)"}, "term rw1_k"),
        ({"priors": {"sigma_iid_g": 2.0}}, "fixed parameters"),
    ],
)
def test_another_model_is_refused(result, change, named):
    with pytest.raises(ValueError, match=f"not a fit of this model.*{named}"):
        slm.predict(result, slm.build_model(**CALL | change))


@pytest.mark.parametrize(
    "change",
    [
        {"offset": np.log(DATA["w"].to_numpy()) * (1 + 1e-15)},
        {"formula": "count ~ x + rw1(k, scale=True) + iid(g)"},
    ],
)
def test_the_same_model_in_other_words_is_accepted(result, change):
    expected = slm.fitted(result, slm.build_model(**CALL))
    np.testing.assert_allclose(slm.fitted(result, slm.build_model(**CALL | change)), expected)


@pytest.mark.parametrize(
    ("family", "name", "formula"),
    [("logit", "trials", "hits ~ x"), ("gaussian", "case_weights", "y ~ x")],
)
def test_other_trials_or_weights_are_refused(family, name, formula):
    def build(value):
        return slm.build_model(formula, DATA, W, "iid", family, id="tract", **{name: value})

    result = slm.fit(build("trials"), draws=50, random_seed=0)
    with pytest.raises(ValueError, match=f"differ in their {name}"):
        slm.predict(result, build("trials + 1"))


def test_a_result_without_fingerprints_goes_by_what_it_records(result):
    earlier = as_released(result)
    with pytest.raises(ValueError, match="an earlier release saved it. Pass the model"):
        slm.model_of(earlier)
    slm.fitted(earlier, slm.build_model(**CALL))
    unscaled = "count ~ x + iid(g) + rw1(k, scale=False)"
    for change in ({"offset": None}, {"offset": "o"}, {"formula": unscaled}):
        with pytest.raises(ValueError, match="not a fit of this model"):
            slm.fitted(earlier, slm.build_model(**CALL | change))
