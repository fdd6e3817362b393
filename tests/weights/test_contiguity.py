"""Borders against exact geometry on whole numbers, then moved, scaled, turned and flawed."""

import re

import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

from pymc_slm.weights import Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rules = pytest.mark.parametrize("rule", ["queen", "rook"])


def bricks():
    return [
        shapely.box(2 * x + y % 2, y, 2 * x + y % 2 + 2, y + 1) for y in range(4) for x in range(4)
    ]


def cells():
    return [shapely.box(x, y, x + 1, y + 1) for y in range(6) for x in range(6)]


def plots():
    """Rectangles of all shapes, from cutting a square at random."""
    rng, boxes = np.random.default_rng(0), [(0, 0, 12, 12)]
    for _ in range(60):
        box, axis = boxes.pop(0), rng.integers(2)
        if box[axis + 2] - box[axis] < 2:
            boxes.append(box)
            continue
        low, high = list(box), list(box)
        low[axis + 2] = high[axis] = rng.integers(box[axis] + 1, box[axis + 2])
        boxes += [low, high]
    return [shapely.box(*box) for box in boxes]


def oddities():
    """A ring, what fills it, a shape in two parts, and one that meets the ring at two points."""
    ring = shapely.box(0, 0, 8, 8).difference(shapely.box(2, 2, 6, 6))
    parts = shapely.MultiPolygon([shapely.box(8, 1, 9, 2), shapely.box(20, 0, 22, 2)])
    arch = shapely.Polygon([(1, 8), (4, 10), (7, 8), (4, 14)])
    return [ring, shapely.box(2, 2, 4, 6), shapely.box(4, 3, 6, 5), parts, arch]


def exact(shapes, rule):
    shapes = np.array(shapes)
    common = shapely.intersection(shapes[:, None], shapes)
    linked = ~shapely.is_empty(common) if rule == "queen" else shapely.length(common) > 0
    return linked & ~np.eye(len(shapes), dtype=bool)


def found(shapes, rule, **arguments):
    return Weights.from_geometry(geopandas.GeoSeries(shapes), rule, **arguments).links.toarray() > 0


@rules
@pytest.mark.parametrize("layout", [bricks, cells, plots, oddities])
@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (0.1, 4_500_000.3), (1e-5, -71.1)])
def test_borders_need_no_common_vertices(layout, rule, scale, origin):
    rng, moved = np.random.default_rng(1), []
    for shape in layout():  # each with vertices, a direction and rounding of its own
        shape = shapely.segmentize(
            shape.reverse() if rng.integers(2) else shape, rng.uniform(0.3, 9)
        )
        shape, step = shapely.affinity.rotate(shape, 31, (0, 0)), rng.random()
        moved.append(
            shapely.transform(shape, lambda xy, d=step: (xy + d) * scale + origin - d * scale)
        )
    assert_array_equal(found(moved, rule), exact(layout(), rule))


def test_cells_of_a_tenth():
    steps = np.arange(10) * 0.1
    grid = [shapely.box(x, y, x + 0.1, y + 0.1) for x in steps for y in steps]
    assert (found(grid, "rook").sum(), found(grid, "queen").sum()) == (360, 684)
    assert found(bricks(), "rook").sum() == 66


@rules
@pytest.mark.parametrize("layout", [bricks, cells, plots])
@pytest.mark.parametrize("flaw", [1e-5, 4e-3])
def test_gaps_are_reported_with_the_snap_that_closes_them(layout, rule, flaw):
    shrunk = shapely.buffer(layout(), -flaw, join_style="mitre")
    with pytest.warns(UserWarning, match="nearly touch") as caught:
        assert not found(shrunk, rule).any()
    snap = float(re.search(r"snap=(\S+);", str(caught[0].message))[1])
    assert_array_equal(found(shrunk, rule, snap=snap), exact(layout(), rule))
    assert not found(shrunk, rule, snap=0).any()


@rules
@pytest.mark.parametrize("layout", [bricks, cells, plots])
@pytest.mark.parametrize(("flaw", "snap"), [(1e-3, None), (0.05, 0.15), (-0.05, 0.15)])
def test_flawed_corners_do_not_become_edges(layout, rule, flaw, snap):
    flawed = shapely.buffer(layout(), flaw, join_style="mitre")
    assert_array_equal(found(flawed, rule, snap=snap), exact(layout(), rule))


@rules
def test_streets_enclaves_and_crossed_outlines(rule):
    assert not found(shapely.buffer(cells(), -0.05), rule).any()
    bow = shapely.Polygon([(8, 0), (12, 4), (12, 0), (8, 5)])
    linked = found([shapely.box(0, 0, 9, 9), shapely.box(4, 4, 5, 5), bow], rule)
    assert linked.sum(axis=1).tolist() == [2, 1, 1]


@pytest.mark.parametrize("path", ["ohio/ohio", "boston/boston_94"])
def test_published_maps(shared, path):
    W = Weights.from_geometry(geopandas.read_file(shared / f"data/{path}.geojson"))
    assert (W.links != read_weights(shared / f"data/{path}_queen.gal").links).nnz == 0


@pytest.mark.parametrize("snap", [-1, np.nan, True, "1m"])
def test_snap_is_a_distance(snap):
    with pytest.raises(ValueError, match="snap must"):
        found(cells(), "queen", snap=snap)
