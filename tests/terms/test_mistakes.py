"""What the structured terms refuse, and how they name the cause."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.terms import covariances as dense
from tests.terms.covariances import W

DATA = dense.table()


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("icar(g)", {}, "icar.g. has ids that are not on its map.*[uvw]"),
        ("icar(id)", {"W": None}, "needs one map"),
        ("x", {"W": None, "kind": "slm"}, "needs the weights W"),
        ("icar(id, W=other)", {}, "map other .* is not defined"),
        ("icar(id, scale=False)", {}, "Cannot read"),
        ("icar(id) + icar(id)", {}, "twice"),
        ("icar(id):icar(id)", {}, "twice"),
        ("icar(id):rw1(year) + rw1(year):icar(id)", {}, "twice"),
        ("icar(id) + bym2(id)", {}, "icar.id. is confounded with bym2"),
        ("iid(id) + bym2(id)", {}, "confounded"),
        ("icar(id):rw1(year) + rw1(year):bym2(id)", {}, "confounded"),
        ("icar(id)", {"kind": "bym2", "area": "id"}, "confounded with the field of kind"),
        ("C(year) + ar1(year)", {}, "confounded with the formula's ordinary terms"),
        ("fe(id) + icar(id)", {}, "absorbs"),
        ("x:C(g) + x:iid(g)", {}, "confounded"),
        ("icar(id):iid(id)", {}, "same column"),
        ("icar(id):rw1(year):iid(g)", {}, "takes two"),
        ("g:icar(id)", {}, r"write iid\(g\)"),
        ("C(year):icar(id)", {}, r"write iid\(year\)"),
        ("x:fe(id)", {}, "term of its own"),
        ("ar1(g)", {}, "numbers or dates"),
        ("ar1(year)", {"kind": "none", "priors": {"rho_ar1_year": 1}}, "correlation"),
        ("rw1(year, period=12)", {"kind": "none"}, "cyclic=True"),
        ("icar(id)", {"id": "id", "time": "year", "dynamic": True}, "autoregressive kinds"),
    ],
)
def test_mistakes_are_named(right, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slm.build_model(
            f"y ~ {right}", DATA, **{"W": W} | options | {"kind": options.get("kind", "none")}
        )


def test_a_product_too_large_is_refused_before_it_is_made():
    n = 100_000
    data = pd.DataFrame({"a": np.arange(n), "b": np.arange(n)[::-1], "y": np.arange(n) % 7})
    with pytest.raises(MemoryError, match="100,000 × 100,000 cells"):
        slm.build_model("y ~ iid(a):rw1(b)", data)


def test_independent_cells_warn_that_they_are_the_noise():
    with pytest.warns(UserWarning, match="confounded with the noise"):
        slm.build_model("y ~ iid(id):iid(year)", DATA.drop_duplicates(["id", "year"]))


def test_the_default_kind():
    def kind(formula, *weights, **options):
        data = DATA.drop_duplicates("id").assign(icar=lambda d: d.x)
        return design_of(slm.build_model(formula, data, *weights, id="id", **options)).kind

    assert kind("y ~ x") == kind("y ~ x:icar(id)", W) == kind("y ~ icar(id)", W, time="year")
    assert kind("y ~ x") == "none"
    assert kind("y ~ icar + ar1(year)", W) == "slm"


def test_other_estimators_refuse_the_terms():
    formula, data = "y ~ x + z + x:icar(id)", DATA.drop_duplicates("id")
    with pytest.raises(ValueError, match="x:icar|kind='none'"):
        slm.maximum_likelihood(slm.build_model(formula, data, W))
    with pytest.raises(ValueError, match="does not take the term x:icar"):
        slm.select_variables(formula, data, W, "sem", id="id")


def test_new_tables_that_cannot_be_meant():
    priors = {"sigma_noise": 1, "sigma_iid_g": 1, "sigma_icar_id": 1, "sigma_ar1_year": 1}
    formula = "y ~ iid(g) + icar(id) + ar1(year)"
    model = slm.build_model(formula, DATA, W, priors=priors | {"rho_ar1_year": -0.5})
    result = slm.fit(model, draws=5, progressbar=False)
    for change, message in (
        ({"g": 1}, "same type"),
        ({"id": "q"}, "not on its map"),
        ({"year": 2000.5}, "between whole steps"),
        ({"year": pd.Timestamp("2001")}, "fitted to numbers"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            slm.predict(result, model, DATA.assign(**change))


def test_factors_by_hand_must_be_centred_fields():
    with pm.Model():
        time = slm.AR1.dist(rho=0.5, n=4)
        with pytest.raises(TypeError, match="made with .dist"):
            slm.Kronecker("u", slm.ICAR("space", W=W), time)
        with pytest.raises(ValueError, match="mean zero"):
            slm.Kronecker("u", slm.ICAR.dist(W=W, mu=1), time)
