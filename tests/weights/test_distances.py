"""Weights from distances, higher orders, lags and the spectral style, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from pymc_slm import Weights, read_weights

POINTS = np.random.default_rng(0).uniform(0, 5, (40, 2))
APART = cdist(POINTS, POINTS) + np.diag(np.full(40, np.inf))


@pytest.mark.parametrize("radius", [None, 1.5])
def test_inverse_distance(radius):
    expected = APART**-2.0 * (APART.clip(max=99) <= (radius or 98))
    W = Weights.inverse_distance(POINTS, 2, radius)
    np.testing.assert_allclose(W.links.toarray(), expected)
    np.testing.assert_allclose(W.sparse.toarray(), expected / expected.sum(axis=1)[:, None])


@pytest.mark.parametrize("function", ["triangular", "uniform", "quadratic", "quartic", "gaussian"])
def test_kernels_are_those_of_libpysal(function):
    libpysal = pytest.importorskip("libpysal")
    theirs = libpysal.weights.Kernel(POINTS, bandwidth=2.0, function=function, normalize=True)
    expected = theirs.full()[0] * (1 - np.eye(40))
    np.testing.assert_allclose(Weights.kernel(POINTS, 2, function).links.toarray(), expected)


def test_a_kernel_may_reach_past_its_bandwidth():
    W = Weights.kernel(POINTS, 0.5, "exponential", radius=2, style="raw")
    np.testing.assert_allclose(W.sparse.toarray(), np.exp(-2 * APART) * (APART <= 2))


def test_great_circles_follow_the_haversine_formula_across_the_date_line():
    degrees = np.column_stack([(POINTS[:, 0] * 20 + 310) % 360 - 180, POINTS[:, 1] * 8 + 45])
    lon, lat = np.radians(degrees).T
    h = np.sin((lat[:, None] - lat) / 2) ** 2
    h += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(h)) + np.diag(np.full(40, np.inf))
    inverse = Weights.inverse_distance(degrees, radius=2000, great_circle=True)
    np.testing.assert_allclose(inverse.links.toarray(), (km <= 2000) / km)
    band = Weights.distance_band(degrees, 2000, great_circle=True)
    np.testing.assert_array_equal(band.links.toarray(), km <= 2000)
    nearest = Weights.knn(degrees, 3, great_circle=True)
    np.testing.assert_array_equal(nearest.links.toarray(), km <= np.sort(km)[:, [2]])


@pytest.mark.parametrize("k", [1, 2, 3])
def test_higher_orders_are_shortest_paths(k):
    W = Weights.knn(POINTS, 2)
    steps = shortest_path(W.links.toarray(), unweighted=True)
    np.testing.assert_array_equal(W.higher_order(k).links.toarray(), steps == k)
    within = W.higher_order(k, cumulative=True)
    np.testing.assert_array_equal(within.links.toarray(), (steps > 0) & (steps <= k))
    assert within.style == "row"


def test_the_spectral_style_keeps_proportions_and_survives_saving(tmp_path):
    W = Weights.inverse_distance(POINTS, radius=2, style="spectral")
    links = W.links.toarray()
    np.testing.assert_allclose(W.sparse.toarray(), links / np.linalg.eigvalsh(links)[-1])
    assert W.rho_bounds[1] == pytest.approx(1) and "spectral" in repr(W)
    W.write(tmp_path / "w.gwt")
    assert read_weights(tmp_path / "w.gwt") == W == pickle.loads(pickle.dumps(W))


def test_a_lag_follows_the_ids_and_keeps_the_rows():
    W = Weights.knn(POINTS, 3, ids=[f"a{i}" for i in range(40)])
    table = pd.DataFrame({"code": W.ids, "x": POINTS[:, 0], "lag": W.sparse @ POINTS[:, 0]})
    np.testing.assert_allclose(W.lag(table["x"]), table["lag"])
    np.testing.assert_allclose(W.lag(POINTS)[:, 0], table["lag"])
    table = table.sort_values("x")
    pd.testing.assert_series_equal(W.lag(table["x"], table["code"]), table["lag"].rename("x"))
    np.testing.assert_allclose(W.lag(table.set_index("code"))["x"], table["lag"])
    with pytest.raises(ValueError, match="Pass id="):
        W.lag(table["x"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Weights.inverse_distance(POINTS[[0, 1, 0]]), r"\(0, 2\) coincide"),
        (lambda: Weights.inverse_distance(POINTS, -1), "power must"),
        (lambda: Weights.kernel(POINTS, 1, "tricube"), "function must"),
        (lambda: Weights.kernel(POINTS, 1, radius=2), "ends at its bandwidth"),
        (lambda: Weights.knn(POINTS * 100, 2, great_circle=True), "degrees"),
        (
            lambda: Weights.knn(pd.DataFrame(POINTS, columns=["lat", "lon"]), 2, great_circle=True),
            "longitude first",
        ),
        (lambda: Weights.knn(POINTS, 2).higher_order(99), "No two areas"),
        (lambda: Weights.knn(POINTS, 2).lag(np.ones(39)), "40 areas"),
        (lambda: Weights({0: [1], 1: []}, style="spectral"), "largest eigenvalue"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
