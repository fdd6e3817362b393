"""The field that is kept at its sites, stretched or on the globe, against dense algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_slm as slm
from pymc_slm.inference.reader import read_model
from pymc_slm.model.design import design_of
from pymc_slm.model.joining import join
from pymc_slm.numerics.fields import EXACT, MeshField
from pymc_slm.numerics.fields.surface import stretch
from tests.points.gaussian_process import correlation, krige, simulate, xy
from tests.points.test_matern import DATA, NEW, assert_close, fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stretched(points, ratio, angle):
    turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * np.radians(angle))
    return np.column_stack([turned.real / ratio**0.5, turned.imag * ratio**0.5])


def in_space(table):
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy(float)).T
    return 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def on_globe(n, rng):
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    return pd.DataFrame({"lon": rng.uniform(-180, 180, n), "lat": lat})


def test_places_between_tight_clusters_are_kriged_from_all_of_them():
    rng = np.random.default_rng(0)
    points = np.repeat(rng.random((8, 2)), 40, axis=0) + 0.005 * rng.normal(size=(320, 2))
    both = pd.DataFrame(np.vstack([points, rng.random((60, 2))]), columns=["x", "y"])
    K = correlation(xy(both), xy(both), 0.5)
    y = np.linalg.cholesky(K[:320, :320] + 0.09 * np.eye(320)) @ rng.normal(size=320)
    known = {"range_matern_x_y": 0.5, "sigma_matern_x_y": 1.0, "sigma_noise": 0.3}
    result = fit(slm.build_model("v ~ 0 + matern(x, y)", both[:320].assign(v=y), priors=known))
    assert_close(slm.predict(result, data=both[320:], what="mean"), *krige(K, y, 0.3))


@pytest.mark.parametrize("edge", ["", ", max_edge=0.04"])
@pytest.mark.parametrize("other", ["", ":ar1(t)"])
def test_a_stretched_field_is_that_of_the_dense_model(edge, other):
    data, new = DATA.assign(t=np.arange(60) % 2), NEW[:-1].assign(t=np.arange(len(NEW) - 1) % 3)
    name = "matern_x_y" + "_ar1_t" * bool(other)
    known = {"range": 0.9, "ratio": 2.5, "angle": 30.0, "sigma": 1.0} | (
        {"rho": 0.6} if other else {}
    )
    priors = {f"{key}_{name}": value for key, value in known.items()} | {"sigma_noise": 0.7}
    formula = f"value ~ 0 + matern(x, y, anisotropy=True{edge}){other}"
    result, both = fit(slm.build_model(formula, data, priors=priors)), pd.concat([data, new])
    K = correlation(*[stretched(xy(both), 2.5, 30)] * 2, 0.9)
    K *= (0.6 if other else 1) ** abs(np.subtract.outer(*[both.t.to_numpy()] * 2))
    assert_close(slm.predict(result, data=new, what="mean"), *krige(K, data.value, 0.7))
    evidence = stats.multivariate_normal(cov=K[:60, :60] + 0.49 * np.eye(60)).logpdf(data.value)
    assert edge or result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.1)


def test_an_axis_along_the_east_has_no_seam():
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    K = correlation(*[stretched(points, 5, 0)] * 2, 0.4) + 0.01 * np.eye(150)
    data = pd.DataFrame(points, columns=["x", "y"]).assign(
        v=np.linalg.cholesky(K) @ rng.normal(size=150)
    )
    priors = {"sigma_noise": 0.1, "sigma_matern_x_y": 1.0}
    result = fit(
        slm.build_model("v ~ matern(x, y, anisotropy=True)", data, priors=priors), draws=200
    )
    ratio, angle = (slm.summary(result).loc[f"{name}_matern_x_y"] for name in ("ratio", "angle"))
    assert ratio["2.5%"] < 5 < ratio["97.5%"] and angle["sd"] < 5
    assert angle["2.5%"] < 180 * round(angle["mean"] / 180) < angle["97.5%"]
    x, y = slm.plot_anisotropy(result).axes[0].lines[-1].get_data()
    assert np.ptp(x) / np.ptp(y) == pytest.approx(ratio["50%"], rel=0.05)
    plt.close("all")


def test_a_stretched_field_goes_around_a_barrier():
    wall = shapely.box(0.45, -1, 0.55, 2)
    mesh = slm.Mesh([[0, 0], [1, 1]], shapely.box(0, 0, 1, 1), wall, 0.06, border=1)
    field, shape = MeshField(mesh, True), (0.5, *stretch(3.0, 0.0, np))
    Q, A = (
        field.matrix(shape).toarray(),
        mesh.projector([[0.35, 0.5], [0.05, 0.5], [0.35, 0.8], [0.65, 0.5]]),
    )
    assert field.log_determinant(shape, EXACT) == pytest.approx(np.linalg.slogdet(Q)[1])
    covariance = A @ np.linalg.solve(Q, A.T.toarray())
    along, across, beyond = (covariance[0] / np.sqrt(covariance[0, 0] * covariance.diagonal()))[1:]
    assert along > 0.6 and across < 0.2 and beyond < 0.25


@pytest.mark.parametrize("edge", ["", ", max_edge=350"])
def test_the_globe_has_no_edge_and_no_pole(edge):
    rng = np.random.default_rng(0)
    data = on_globe(80, rng)
    new = pd.DataFrame({"lon": [180, -180, 0, 77, 359, -179.5], "lat": [10, 10, 90, -90, 0, -40]})
    K = correlation(*[in_space(pd.concat([data, new]))] * 2, 3500)
    data["v"] = np.linalg.cholesky(K[:80, :80] + 0.49 * np.eye(80)) @ rng.normal(size=80)
    priors = {"range_matern_lon_lat": 3500, "sigma_matern_lon_lat": 1.0, "sigma_noise": 0.7}
    formula = f"v ~ 0 + matern(lon, lat, crs='EPSG:4326'{edge})"
    result = fit(slm.build_model(formula, data, priors=priors), draws=500)
    assert_close(slm.predict(result, data=new, what="mean"), *krige(K, data.v, 0.7))
    grid = slm.prediction_grid(result, 1000, shapely.box(-180, -90, 180, 90))
    assert grid.cell_area.sum() == pytest.approx(4 * np.pi * 6371**2, rel=0.03)
    pacific = (abs(grid.lon) > 150).to_numpy()
    total = slm.totals(result, by=shapely.box(150, -90, 210, 90), data=grid, draws=100)
    means = slm.predict(result, data=grid, what="mean", draws=100)["mean"]
    assert total["mean"].item() == pytest.approx(means[pacific].sum())
    for figure in (slm.plot_surface(result), slm.plot_mesh(result)):
        assert 330 < np.ptp(figure.axes[0].get_xlim()) < 440
    plt.close("all")


def test_a_stretch_on_the_globe_is_measured_from_the_east():
    table = pd.DataFrame({"lon": [100, 108, 100], "lat": [40, 40, 40 + 8 * np.cos(np.radians(40))]})
    mesh = slm.Mesh(table, max_edge=100, crs="EPSG:4326", sphere=True)
    A, field = mesh.projector(table), MeshField(mesh, True)
    found = A @ np.linalg.solve(
        field.matrix((1500, *stretch(2.0, 0.0, np))).toarray(), A.T.toarray()
    )
    d = cdist(*[in_space(table)] * 2)[0, 1]
    flat = stretched(np.array([[0, 0], [d, 0], [0, d]]), 2, 0)
    assert np.allclose(found[0], correlation(flat, flat, 1500)[0], atol=0.04)


@pytest.mark.parametrize(
    "term", ["matern(x, y)", "rw1(t):matern(x, y)", "matern(x, y, anisotropy=True):iid(t)"]
)
def test_both_back_ends_have_one_density_and_inla_its_slope(term):
    from pymc_slm.inference.inla.conditional.sparse_solver import SparseSolver
    from pymc_slm.inference.inla.integration.target import Target
    from pymc_slm.inference.inla.solver import Request, silent
    from pymc_slm.inference.lgm import Point, concatenate

    data, rng = simulate(45).assign(t=np.arange(45) % 3), np.random.default_rng(0)
    model = slm.build_model(f"n ~ {term}", data.assign(n=rng.poisson(2, 45)), family="poisson")
    latent, nothing = read_model(model), concatenate([])
    for strategy in ("ep", "laplace"):
        solver = SparseSolver(latent, Request(nothing, [], nothing, [], False), strategy, silent, 1)
        target, t = Target(latent, solver, {}), rng.normal(-0.5, 0.3, latent.dimension)
        index, steps = target.evaluate(t[None], gradient=True), 0.01 * np.eye(len(t))
        slopes = target.gradient[index][0]
        assert np.allclose(slopes, (target(t + steps) - target(t - steps)) / 0.02, 0.01, 0.03)
    point = Point(target.space.natural(t[None]))
    (factor,) = (each for each in latent.factors if each.explicit)
    given = {model[h.name]: h.value.value(point).reshape(h.shape) for h in latent.hypers}
    x = rng.normal(size=factor.residual.size)
    logp = pm.logp(model[factor.name], x).eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    assert logp == pytest.approx(factor.log_density(point, lambda _: x[None])[0], rel=1e-6)


def test_independent_years_have_only_their_own_sites():
    data = DATA.assign(t=np.arange(60) % 3)
    model = slm.build_model("value ~ matern(x, y) + matern(x, y):iid(t)", data)
    assert [term.sizes for term in design_of(model).effects] == [(60,), (60,)]


@pytest.mark.parametrize("how", ["shared", "correlated"])
def test_joined_yearly_fields_have_the_sites_of_both_tables(how):
    data, name = DATA.assign(t=np.arange(60) % 2), "matern_x_y_iid_t"
    known = {f"range_{name}": 0.6, f"sigma_{name}": 1.0, "sigma_noise": 0.5}
    tables, term = {"a": data[:35], "b": data[25:]}, "matern(x, y):iid(t)"
    models = {
        key: slm.build_model(f"value ~ 0 + {term}", own, priors=known)
        for key, own in tables.items()
    }
    tie = {f"b::loading_{name}": 1.0} if how == "shared" else {f"corr_{name}": 0.6}
    result = fit(join(models, priors=tie, **{how: term}), draws=5)
    both, second = pd.concat(tables.values()), np.arange(70) >= 35
    K = correlation(xy(both), xy(both), 0.6) * np.equal.outer(*[both.t.to_numpy()] * 2)
    K *= np.where(np.equal.outer(second, second), 1, next(iter(tie.values())))
    evidence = stats.multivariate_normal(cov=K + 0.25 * np.eye(70)).logpdf(both.value)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.01)


def test_a_field_that_turns_into_noise_is_reported():
    data = pd.concat([DATA, DATA], ignore_index=True)
    rng = np.random.default_rng(0)
    data["value"] = np.tile(rng.normal(size=60), 2) + 0.1 * rng.normal(size=120)
    priors = {"range_matern_x_y": pm.LogNormal.dist(np.log(0.01), 0.5)}
    with pytest.warns(UserWarning, match=r"acts as noise.*iid\(site\)"):
        fit(slm.build_model("value ~ matern(x, y)", data, priors=priors), draws=20)


def test_a_grid_across_the_date_line_has_ordinary_longitudes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lon": rng.uniform(110, 250, 30), "lat": rng.uniform(-50, 30, 30)})
    model = slm.build_model("v ~ matern(lon, lat)", data.assign(v=rng.normal(size=30)))
    lon = slm.prediction_grid(model, 500).lon
    assert abs(lon).between(100, 180).all() and 0.3 < (lon < 0).mean() < 0.7
