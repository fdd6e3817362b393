import pandas as pd
import pytest

from pymc_slm.datasets import boston, boston_tracts
from pymc_slm.weights import read_weights


def test_table_weights_and_polygons_line_up():
    data, W = boston()
    tracts = boston_tracts()
    assert list(data["id"]) == list(W.ids) == list(tracts["id"]) == list(range(1, 507))
    assert (W.links.nnz, W.style, tracts.crs.to_epsg()) == (2910, "row", 4326)
    assert data["median"].isna().sum() == 17 and data["poltract"][0] == "0001"


def test_published_lower_bound_of_rho():
    assert boston()[1].rho_bounds == pytest.approx((-1.295, 1), abs=5e-4)


def test_subsets_are_the_published_ones(shared):
    data, W = boston()
    for rows, n in [(data["CMEDV"] < 50, 490), (data["median"].notna(), 489)]:
        published = read_weights(shared / f"data/boston/boston_{n}_queen.gal")
        assert W.subset(data["id"][rows]) == published
    published = pd.read_csv(shared / "data/boston/boston.csv", dtype={"poltract": "str"})
    pd.testing.assert_frame_equal(data, published)
