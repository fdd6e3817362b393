import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.stats import multivariate_normal

import pymc_slm as slm
from pymc_slm.model.distributions.graphs import Interpreter
from pymc_slm.model.distributions.meshed import FactorSolve, Guide, Meshed
from pymc_slm.numerics.fields import EXACT, MeshField
from tests.points.gaussian_process import correlation

RNG = np.random.default_rng(0)
POINTS = RNG.random((40, 2))
LAYOUTS = {
    "scattered": POINTS,
    "utm": POINTS * 900 + [500_000, 5_600_000],
    "transect": np.outer(np.linspace(0, 1, 30), [1, 0]),
    "diagonal": np.outer(np.linspace(0, 1, 30), [1, 1]),
    "clusters": np.repeat(POINTS[:4], 8, axis=0) + 1e-7 * RNG.normal(size=(32, 2)),
    "repeats": np.tile(POINTS[:5], (6, 1)),
    "lattice": np.mgrid[:6, :6].reshape(2, -1).T * 0.1,
}


def precision(field, range_):
    return sum(w * s for w, s in zip(field.weights([range_]), field.structures, strict=True))


def covariance(mesh, points, range_):
    A = mesh.projector(points)
    return A @ splu(precision(MeshField(mesh), range_).tocsc()).solve(A.T.toarray())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_default_mesh_has_the_matern_covariance(layout):
    points = LAYOUTS[layout]
    mesh = slm.Mesh(points)
    assert np.allclose(mesh.projector(points) @ mesh.vertices, points, rtol=1e-12, atol=1e-12)
    assert mesh.elements.areas.sum() == pytest.approx(
        shapely.MultiPoint(mesh.vertices).convex_hull.area
    )
    for range_ in np.array([0.3, 1.0]) * mesh.diagonal:
        gap = covariance(mesh, points, range_) - correlation(points, points, range_)
        assert abs(gap).max() < 0.05


@pytest.mark.parametrize("layout", ["scattered", "lattice", "transect"])
def test_a_mesh_does_not_depend_on_unit_origin_or_order(layout):
    first, second = slm.Mesh(LAYOUTS[layout]), slm.Mesh(LAYOUTS[layout][::-1] * 1234.5 + 4e6)
    assert np.array_equal(first.triangles, second.triangles)
    assert np.allclose((second.vertices - 4e6) / 1234.5, first.vertices, atol=1e-9)


def test_element_matrices_integrate_planes_exactly():
    mesh = slm.Mesh.from_triangles(
        [[0, 0], [2, 0], [0, 1], [2, 1], [0.5, 0.3]], [[0, 1, 4], [1, 3, 4], [2, 3, 4], [0, 2, 4]]
    )
    plane = mesh.vertices @ [3, -2] + 7
    assert mesh.elements.mass() @ plane == pytest.approx(2 * (3 - 1 + 7))
    assert plane @ mesh.elements.stiffness() @ plane == pytest.approx(2 * 13)


@pytest.mark.parametrize("barriers", [None, shapely.box(0.4, -1, 0.5, 0.02)])
def test_the_density_is_that_of_dense_algebra(barriers):
    mesh = slm.Mesh(POINTS * [1, 0.9] + [0, 0.1], barriers=barriers, max_edge=0.3)
    field = pickle.loads(pickle.dumps(MeshField(mesh)))
    ranges = np.geomspace(1e-4, 100, 9)
    dense = [np.linalg.slogdet(precision(field, each).toarray())[1] for each in ranges]
    assert field.log_determinant([ranges], EXACT) == pytest.approx(dense, abs=2e-3)
    x, range_ = RNG.normal(size=field.n), pt.dscalar()
    logp = pm.logp(slm.Matern.dist(mesh=mesh, range=range_, sigma=2.0), x)
    expected = multivariate_normal(cov=4 * np.linalg.inv(precision(field, 0.7).toarray())).logpdf(x)
    assert Interpreter([range_], [logp])(0.7)[0] == pytest.approx(expected, abs=1e-4)


def test_the_coordinates_for_nuts_are_a_bijection_with_the_right_volume():
    mesh = slm.Mesh(POINTS, max_edge=0.4, border=0.5)
    rv, A = slm.Matern.dist(mesh=mesh, range=0.9, sigma=2.0, mu=1.0), mesh.projector(POINTS)
    n, inputs = len(mesh.vertices), rv.owner.inputs
    transform = Meshed(rv.owner.op, Guide(0.5, 1.0, sparse.csr_array(9 * A.T @ A), A.sum(axis=0)))
    z = pt.tensor(shape=(n,))
    x = transform.backward(z, *inputs)
    run = Interpreter([z], [x, transform.forward(x, *inputs), transform.log_jac_det(z, *inputs)])
    origin, _, volume = run(np.zeros(n))
    columns = [run(unit)[:2] for unit in np.eye(n)]
    assert np.allclose([back for _, back in columns], np.eye(n), atol=1e-7)
    assert np.linalg.slogdet([each - origin for each, _ in columns])[1] == pytest.approx(volume)
    vector, out = RNG.normal(size=n), [[None]]
    FactorSolve().perform(None, [*transform._factor, vector], out)
    assert np.allclose(FactorSolve.kernel(*transform._factor, vector), out[0][0])


def test_correlation_goes_around_a_barrier():
    points = np.array([[-0.1, 0], [0.1, 0], [-0.1, 0.2], [-0.1, 1], [0.1, 1], [-1, -1], [1, 1]])
    wall = shapely.box(-0.04, -3, 0.04, 0.9)
    mesh = slm.Mesh(points, barriers=wall, max_edge=0.04)
    blocked = shapely.union_all(shapely.polygons(mesh.vertices[mesh.triangles[mesh.in_barrier]]))
    assert blocked.symmetric_difference(wall).intersection(shapely.box(-2, -1, 2, 2)).area < 1e-6
    K = covariance(mesh, points, 0.8)
    R = K / np.sqrt(np.outer(K.diagonal(), K.diagonal()))
    # All three pairs are 0.2 apart, at which the open field has a correlation of 0.73.
    assert R[0, 1] < 0.1 and R[0, 2] > 0.7 and R[3, 4] > 0.5


def test_a_boundary_is_covered_finely_but_for_its_holes():
    region = shapely.box(0, 0, 10, 10).difference(shapely.box(2, 2, 8, 8))
    mesh = slm.Mesh([[1, 1], [9, 9]], boundary=region, max_edge=0.2)
    places = RNG.random((3000, 2)) * 10
    sides = mesh.elements.longest[mesh.elements.locate(places)]
    assert sides[shapely.contains_xy(region, *places.T)].max() < 0.201 < 0.7 < sides.max()
    with pytest.raises(ValueError, match=r"Row .?pond.? lies outside the boundary"):
        slm.Mesh(pd.DataFrame({"x": [1, 5], "y": [1, 5]}, ["dry", "pond"]), boundary=region)


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: slm.Mesh([[1, 2], [1, 2]]), "at one place"),
        (lambda: slm.Mesh([[1, 2], [np.nan, 2]]), "no finite coordinates in rows 1"),
        (lambda: slm.Mesh([1, 2, 3]), "two columns"),
        (lambda: slm.Mesh(POINTS, max_edge=-1), "positive length"),
        (lambda: slm.Mesh(POINTS, boundary=SQUARE), "corners in order"),
        (
            lambda: slm.Mesh(POINTS, boundary=shapely.box(0, 0, 1, 1), max_edge=1e-4),
            "longer max_edge",
        ),
        (lambda: slm.Mesh(POINTS, barriers=shapely.box(900, 0, 990, 9)), "far from the points"),
        (lambda: slm.Mesh(POINTS, barriers=shapely.LineString(SQUARE)), "buffer"),
        (lambda: slm.Mesh.from_triangles(SQUARE, [[1, 2, 3], [2, 3, 4]]), "subtract 1"),
        (lambda: slm.Mesh.from_triangles(SQUARE, [[0, 1, 2]]), "in no triangle"),
        (lambda: slm.Mesh.from_triangles(SQUARE, [[0, 1, 2], [3, 3, 0]]), "no area"),
        (lambda: slm.Mesh(POINTS, max_edge=0.2).projector(POINTS * 1000), "kilometres mixed"),
        (lambda: slm.PCRange.dist(0, 0.5), "lower > 0"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_range_prior_has_the_stated_tail():
    assert np.exp(
        Interpreter([], [pm.logcdf(slm.PCRange.dist(30, 0.2), 30.0)])()[0]
    ) == pytest.approx(0.2)
