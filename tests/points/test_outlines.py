"""Regions as people have them: in lists, in another CRS, and as rings between rows of NaN."""

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_slm as slm
from pymc_slm.numerics.mesh.coordinates import polygon_of

GAP = [[np.nan, np.nan]]
SQUARE, HOLE = [[0, 0], [4, 0], [4, 4], [0, 4]], [[1, 1], [2, 1], [2, 2], [1, 2]]
ISLE = [[5, 0], [7, 0], [7, 1], [5, 0]]


def test_barriers_in_a_list_keep_their_crs():
    geopandas = pytest.importorskip("geopandas")
    x, y = np.random.default_rng(0).uniform(0, 1e4, (2, 20)) + [[5e5], [5e6]]
    points = geopandas.GeoSeries.from_xy(x, y, crs=32632)
    lake = geopandas.GeoSeries([shapely.box(5.04e5, 4.99e6, 5.05e5, 5.0e6)], crs=32632)
    for barriers in ([lake.to_crs(4326)], [lake.to_crs(3857), lake.to_crs(4326)]):
        found = slm.Mesh(points, barriers=barriers, max_edge=3000).barriers
        assert found.symmetric_difference(lake[0]).area < 1e-6 * lake[0].area


@pytest.mark.parametrize(
    ("corners", "area"),
    [
        (SQUARE + GAP, 16),
        (SQUARE + GAP + HOLE + GAP + GAP + ISLE, 16),
        (SQUARE[:3] + GAP + [[0, 0], [0, 4], [4, 4]] + GAP + [[0, 0], [4, 4]], 16),
        (SQUARE[:2] + GAP + SQUARE[1:] + [[0, 0]] + GAP + ISLE, 17),
    ],
)
def test_rings_and_arcs(corners, area):
    for form in (corners, np.array(corners), pd.DataFrame(corners, columns=["x", "y"])):
        assert polygon_of(form, "boundary").area == area


@pytest.mark.parametrize(
    ("corners", "message"),
    [
        (SQUARE + [[1, np.nan]], "no finite coordinates"),
        (SQUARE + GAP + [[5, 0], [9, 0]], "enclose nothing"),
        (ISLE + GAP + [[0, 0], [4, 4], [4, 0], [0, 4]], "no proper polygon"),
    ],
)
def test_what_is_no_outline_is_refused(corners, message):
    with pytest.raises(ValueError, match=message):
        polygon_of(corners, "boundary")


def test_the_gambia(shared):
    land = polygon_of(pd.read_csv(shared / "data/gambia/borders.csv"), "boundary")
    villages = pd.read_csv(shared / "data/gambia/villages.csv")
    assert 10_000e6 < land.area < 11_300e6  # the country, less its river
    with pytest.raises(ValueError, match="rows 59 lie outside the boundary, by at most 326"):
        slm.Mesh(villages[["x", "y"]], boundary=land)
