import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from pymc_slm.datasets import boston, boston_tracts
from pymc_slm.weights import Weights, align, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.random.default_rng(0).random((60, 2))


def test_queen_matches_the_bundled_file_in_any_row_order():
    tracts = boston_tracts().sample(frac=1, random_state=0)
    W = Weights.from_geometry(tracts, ids="id")
    assert boston()[1].subset(tracts["id"]) == W
    assert_array_equal(align(tracts[::-1], W, "id"), np.arange(506)[::-1])


def test_rook_matches_spdep(shared):
    expected = read_weights(shared / "data/boston/boston_rook.gal")
    assert Weights.from_geometry(boston_tracts().set_index("id"), "rook") == expected


def test_corners_and_islands():
    squares = [shapely.box(x, y, x + 1, y + 1) for x, y in [(0, 0), (9, 9), (1, 0), (2, 1)]]
    frame = geopandas.GeoSeries(squares, index=list("zyxw"))
    assert Weights.from_geometry(frame) == Weights(
        {"z": ["x"], "y": [], "x": ["z", "w"], "w": ["x"]}
    )
    assert list(Weights.from_geometry(frame, "rook").islands) == ["y", "w"]


def test_points_match_libpysal():
    frame = geopandas.GeoDataFrame(geometry=shapely.points(POINTS), crs=32619)[::-1]
    assert Weights.knn(frame, 4) == Weights(Graph.build_knn(frame, 4))
    assert Weights.distance_band(POINTS, 0.1) == Weights(Graph.build_distance_band(POINTS, 0.1))


@pytest.mark.parametrize("k", [1, 3, 68])
def test_coincident_points_are_nearest_neighbours(k):
    points = np.vstack([POINTS, np.repeat(POINTS[:2], [8, 1], axis=0)])
    distance = cdist(points, points) + np.diag(np.full(69, np.inf))
    with warnings.catch_warnings(action="ignore"):
        linked = Weights.knn(points, k).links.toarray() > 0
    assert_array_equal(np.sort(distance[linked].reshape(69, k)), np.sort(distance)[:, :k])
    assert_array_equal(Weights.distance_band(points, 0.1).links.toarray(), distance <= 0.1)


@pytest.mark.filterwarnings("ignore:The coordinates")
@pytest.mark.parametrize(
    ("step", "origin", "dtype"),
    [(0.1, 0, float), (0.1, (500_000, 4_500_000), float), (1e-3, -2e7, float), (0.1, 3, "f4")],
)
def test_grids_at_any_origin(step, origin, dtype):
    grid = (np.indices((8, 8)).reshape(2, -1).T * step + origin).astype(dtype)
    assert Weights.distance_band(grid, step).links.nnz == 224
    with pytest.raises(ValueError, match="No two points"):
        Weights.distance_band(grid, 0.999 * step)
    with pytest.warns(UserWarning, match="For 36 of 64 points"):
        Weights.knn(grid, 3)


NORTH = POINTS * [4, 2] + [10, 62]


@pytest.mark.parametrize(
    "points",
    [
        geopandas.GeoSeries(shapely.points(NORTH), crs=4326),
        pd.DataFrame(NORTH, columns=["lon", "lat"]),
        pd.DataFrame(NORTH[:, ::-1], columns=["decimalLatitude", "decimalLongitude"]),
    ],
)
def test_known_degrees_are_on_the_globe(points):
    lon, lat = np.radians(NORTH).T
    cosines = np.outer(np.sin(lat), np.sin(lat))
    cosines += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    nearest = np.sort(np.argsort(-cosines)[:, 1:4])
    assert_array_equal(np.nonzero(Weights.knn(points, 3).sparse.toarray())[1], nearest.ravel())
    flat = Weights.knn(points, 3, great_circle=False)
    assert flat == Weights.knn(NORTH - [10, 62], 3) != Weights.knn(points, 3)


def test_a_radius_beside_degrees_is_in_km_or_is_asked_about():
    shapes = geopandas.GeoSeries(shapely.points(NORTH), crs=4326)
    assert Weights.distance_band(shapes, 50) == Weights.distance_band(NORTH, 50, great_circle=True)
    with pytest.raises(ValueError, match="Is that in degrees.*great_circle"):
        Weights.distance_band(shapes, 0.5)
    with pytest.raises(ValueError, match="in km or in degrees.*great_circle"):
        Weights.kernel(pd.DataFrame(NORTH, columns=["lon", "lat"]), 50)


def test_unnamed_degrees_warn():
    with pytest.warns(UserWarning, match="degrees"):
        Weights.knn(POINTS + [-71, 42], 3)


def test_ids_are_no_coordinate():
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(id=np.arange(len(POINTS)))
    assert Weights.knn(table, 3, ids="id") == Weights.knn(POINTS, 3)
    with pytest.raises(ValueError, match="'id' would count as a coordinate"):
        Weights.knn(table, 3)


def test_bad_input_is_named():
    points = geopandas.GeoSeries(shapely.points(POINTS))
    crowd = np.random.default_rng(0).random((23_000, 2))
    for build, message in [
        (lambda: Weights.from_geometry(points), "Weights.knn"),
        (lambda: Weights.from_geometry(POINTS), "GeoDataFrame"),
        (lambda: Weights.from_geometry(points.buffer(1), "bishop"), "rule"),
        (
            lambda: Weights.from_geometry(geopandas.GeoSeries([None, shapely.box(0, 0, 1, 1)])),
            "no geo",
        ),
        (lambda: Weights.knn(points.buffer(1), 2), "centroid"),
        (lambda: Weights.knn(POINTS, 60), "from 1 to 59"),
        (lambda: Weights.knn(POINTS, 2, ids="tract"), "not a column"),
        (lambda: Weights.knn([[0, 0], [1, np.nan]], 1), "positions 1"),
        (lambda: Weights.distance_band(POINTS, -1), "positive"),
        (lambda: Weights.distance_band(POINTS, 1e-6), "units"),
        (lambda: Weights.distance_band(crowd, 5), "limit"),
        (lambda: Weights(points), "from_geometry"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()
