"""Slips that would otherwise give a wrong number in silence."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm
from tests.formula.helpers import read
from tests.graphs import contiguity, nearest

N = 30
IDS = [f"a{number}" for number in range(N)]
W = slm.Weights(contiguity(N), ids=IDS)
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(N, 3)), columns=["y", "x", "z"]).assign(id=IDS)
SORTED = DATA.sort_values("x")


def test_a_field_refuses_labels_in_another_order_than_its_weights():
    with pm.Model(coords={"area": SORTED["id"], "tract": IDS}):
        with pytest.raises(ValueError, match="'area' holds W's ids in another order"):
            slm.SpatialLag("a", rho=0.3, W=W, dims="area")
        with pytest.raises(ValueError, match="index of observed"):
            slm.SpatialLag("b", rho=0.3, W=W, observed=SORTED.set_index("id")["y"])
        assert slm.SpatialLag("c", rho=0.3, W=W, dims="tract", observed=DATA["y"]).name == "c"


def test_ids_taken_before_a_sort_are_refused():
    with pytest.raises(ValueError, match="sorted after"):
        slm.build_model("y ~ x", SORTED, W, id=DATA["id"])


def test_an_index_level_can_name_the_ids():
    model = slm.build_model("y ~ x", SORTED.set_index("id"), W, id="id")
    assert model.coords["row"] == tuple(SORTED["id"])


def test_shuffled_numbers_from_one_are_refused_beside_a_bare_matrix():
    table = DATA.assign(id=np.arange(1, N + 1)).sort_values("x", ignore_index=True)
    with pytest.raises(ValueError, match="numbers the rows from 1"):
        slm.build_model("y ~ x", table, contiguity(N))


@pytest.mark.parametrize("left", ["y - z", "(y - z)", "exp(y) - z"])
def test_a_difference_on_the_left_must_be_wrapped(left):
    with pytest.raises(ValueError, match=r"I\("):
        slm.build_model(f"{left} ~ x", DATA, W)
    wrapped = slm.build_model(f"I({left}) ~ x", DATA, W)
    np.testing.assert_allclose(read(wrapped).y, DATA.eval(left))


def test_an_exposure_without_its_log_is_caught():
    table = DATA.assign(count=np.arange(N), people=np.linspace(100, 900, N))
    with pytest.raises(ValueError, match="log scale"):
        slm.build_model("count ~ x", table, W, family="poisson", offset="people")


def test_a_result_is_refused_with_the_model_of_another_matrix():
    result = slm.fit(slm.build_model("y ~ x", DATA, W), draws=10)
    other = slm.build_model("y ~ x", DATA, slm.Weights(nearest(N), ids=IDS))
    with pytest.raises(ValueError, match="weights"):
        slm.impacts(result, other, wrt="x")
