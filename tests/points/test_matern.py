import json
import re
import warnings

import cloudpickle
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from pyproj import Geod
from scipy.spatial import Delaunay

import pymc_slm as slm
from pymc_slm.model.design import design_of
from pymc_slm.results import marginal_of
from tests.points.gaussian_process import correlation, krige, simulate, xy
from validation.points.speed import simulated

DATA = simulate()
FORMULA = "value ~ z + matern(x, y, max_edge=0.12)"
# A grid that reaches far beyond the data, two rows at one place, and one very far off.
NEW = pd.DataFrame(
    [*(np.mgrid[:6, :6].reshape(2, -1).T * 0.45 - 0.4), [3, 3], [3, 3], [3.1, 3], [40, 0]],
    columns=["x", "y"],
).assign(z=0.5)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fit(model, **options):
    return slm.fit(model, random_seed=0, progressbar=False, **options)


def assert_close(table, mean, covariance, sds=0.1):
    sd = np.sqrt(covariance.diagonal())
    assert abs((table["mean"] - mean) / sd).max() < sds
    assert abs(table["sd"] / sd - 1).max() < 0.1


@pytest.fixture(scope="module")
def fitted():
    priors = {"range_matern_x_y": pm.LogNormal.dist(np.log(0.7), 0.2)}
    model = slm.build_model(FORMULA, DATA, priors=priors)
    return fit(model, draws=500, criteria=True), model


def test_predictions_near_and_far_are_those_of_the_dense_model():
    known = {"range_matern_x_y": 0.6, "sigma_matern_x_y": 1.5, "sigma_noise": 0.4}
    model = slm.build_model(
        "value ~ z + matern(x, y)", DATA, priors=known | {"beta": pm.Normal.dist(0, 3)}
    )
    result, both = fit(model), pd.concat([DATA, NEW])
    K = 1.5**2 * correlation(xy(both), xy(both), 0.6) + 9 * (1 + np.outer(both.z, both.z))
    mean, covariance = krige(K, DATA.value, 0.4)
    assert_close(slm.predict(result, model, NEW, what="mean"), mean, covariance)
    regions = {"west": shapely.box(-1, -1, 0.7, 2), "far": shapely.box(2.5, 2.5, 4, 4)}
    sums = np.array([shapely.contains_xy(each, NEW.x, NEW.y) for each in regions.values()])
    assert_close(slm.totals(result, model, regions, NEW), sums @ mean, sums @ covariance @ sums.T)


@pytest.mark.parametrize("edge", ["", ", max_edge=0.1"])
@pytest.mark.parametrize(
    "term",
    [
        "matern(x, y, max_edge=0.1):ar1(t)",
        "iid(t):matern(x, y, max_edge=0.1)",
        "z:matern(x, y, max_edge=0.1)",
    ],
)
def test_products_are_those_of_the_dense_model(term, edge):
    data, new = DATA.assign(t=np.arange(60) % 2), NEW.assign(t=np.arange(len(NEW)) % 4, z=-2.0)
    name = re.sub(r"\W+", "_", term.replace(", max_edge=0.1", "")).strip("_")
    known = {f"range_{name}": 1.2, f"sigma_{name}": 0.8, "sigma_noise": 0.7}
    known |= {f"rho_{name}": 0.6} if "ar1" in term else {}
    model = slm.build_model(
        f"value ~ 0 + {term.replace(', max_edge=0.1', edge)}", data, priors=known
    )
    both = pd.concat([data, new])
    other = (0.6 * ("ar1" in term)) ** abs(np.subtract.outer(*[both.t.to_numpy()] * 2))
    other = np.outer(both.z, both.z) if term.startswith("z") else other
    expected = krige(0.64 * correlation(xy(both), xy(both), 1.2) * other, data.value, 0.7)
    result = fit(model)
    assert_close(slm.predict(result, model, new, what="mean"), *expected)
    assert len(slm.plot_surface(result, model).axes) == (2 if term.startswith("z") else 3)
    plt.close("all")
    if term.startswith("z"):  # its impact is the mean of the rows' coefficients
        slopes = slm.predict(result, model, data.assign(z=1.0), what="mean")["mean"]
        assert slm.impacts(result, model).loc["direct[z]", "mean"] == pytest.approx(slopes.mean())


def test_unit_and_origin_change_only_the_range():
    moved = DATA.assign(x=DATA.x * 1000 + 5e5, y=DATA.y * 1000 + 5.6e6)
    models = [slm.build_model("value ~ z + matern(x, y)", d[:25]) for d in (DATA, moved)]
    first, second = (fit(model, integration="mode", draws=5) for model in models)
    ratio = slm.summary(second)["mean"] / slm.summary(first)["mean"]
    ratio["range_matern_x_y"] /= 1000
    assert np.allclose(ratio.dropna(), 1, atol=1e-4)
    assert first.attrs["log_marginal_likelihood"] == pytest.approx(
        second.attrs["log_marginal_likelihood"], abs=1e-2
    )


def test_by_hand_is_the_same_model():
    warnings.filterwarnings("ignore", "The (range of|data tell)")
    mesh = slm.Mesh(DATA, max_edge=0.12)
    priors = {"beta": pm.Normal.dist(0, 3), "sigma_noise": 0.4, "sigma_matern_x_y": 1.0}
    formula = slm.build_model("value ~ z + matern(x, y)", DATA, mesh=mesh, priors=priors)
    with pm.Model() as model:
        range_ = slm.PCRange("range", np.hypot(*np.ptp(xy(DATA), axis=0)) / 10, 0.5)
        u, b = slm.Matern("u", mesh=mesh, range=range_), pm.Normal("b", 0, 3, shape=2)
        mean = b[0] + b[1] * DATA.z.to_numpy() + slm.Matern.at(u, mesh, DATA)
        pm.Normal("y", mean, 0.4, observed=DATA.value)
    first, second = (
        fit(each, draws=5).attrs["log_marginal_likelihood"] for each in (formula, model)
    )
    assert first == pytest.approx(second, abs=1e-3)


def test_what_follows_a_fit(fitted, tmp_path):
    result, model = fitted
    slm.save(result, tmp_path / "fit.nc")
    again = slm.load(tmp_path / "fit.nc"), cloudpickle.loads(cloudpickle.dumps(model))
    pd.testing.assert_frame_equal(slm.predict(*again, NEW), slm.predict(result, model, NEW))
    plain = fit(slm.build_model("value ~ z", DATA), criteria=True)
    assert slm.compare({"field": result, "plain": plain}).index[0] == "field"
    assert np.allclose(
        slm.fitted(result, model), slm.predict(result, model, DATA, what="mean"), atol=0.08
    )
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.predict(result, slm.build_model(FORMULA.replace("0.12", "0.13"), DATA), NEW)
    with pytest.warns(UserWarning, match="kilometres mixed with metres"):
        far = slm.predict(result, model, DATA.assign(x=DATA.x + 9), what="change")
    field = slm.predict(result, model, DATA.assign(z=0), what="mean")["mean"]
    assert np.allclose(far["mean"], slm.summary(result).iloc[0, 0] - field, atol=0.15)


@pytest.mark.parametrize("what", ["mean", "response"])
def test_a_long_table_gets_the_same_answers(fitted, what):
    grid = slm.prediction_grid(fitted[1], cell=0.2).assign(z=lambda table: table.x)
    short = slm.predict(*fitted, grid, what=what)
    long = grid.iloc[np.arange(100_100) % len(grid)].reset_index(drop=True)
    normal = slm.predict(*fitted, long, what=what)[: len(grid)].set_axis(short.index)
    gaps = abs(normal - short).div(short["sd"], axis=0)
    assert gaps[["mean", "sd"]].max(axis=None) < 1e-3 and gaps.mean().max() < 0.1
    if what == "response":
        table = slm.predict(*fitted, long, transform=np.exp)[: len(grid)]
        assert np.allclose(table["mean"], np.exp(normal["mean"] + normal["sd"] ** 2 / 2))
        assert np.allclose(table.iloc[:, 2:], np.exp(normal.iloc[:, 2:]))


def test_mixed_units_are_noticed_in_a_new_table(fitted):
    with pytest.warns(UserWarning, match="kilometres mixed with metres"):
        table = slm.predict(*fitted, DATA[:3].assign(y=1e5), what="mean", draws=200)
    assert table["sd"].min() > 0.9 * slm.summary(fitted[0]).loc["sigma_matern_x_y", "mean"]
    with pytest.raises(ValueError, match="Row 2 lies outside the fitted region"):
        slm.predict(*fitted, DATA[:3].assign(y=[0, 0, 5e6]))


def test_maps(fitted):
    grid = slm.prediction_grid(fitted[1], cell=0.1).assign(z=0.0)
    figure = slm.plot_surface(*fitted, grid, threshold=1.0)
    image = figure.axes[0].images[0].get_array()
    assert np.allclose(image.compressed(), slm.exceedance(*fitted, 1.0, grid))
    assert len(slm.plot_surface(*fitted, DATA, statistic="sd").axes[0].collections) == 1
    assert len(slm.plot_mesh(fitted[1]).axes) == 2
    plt.close("all")


def test_a_coarse_mesh_is_reported_with_the_call_that_mends_it():
    priors = {"range_matern_x_y": 0.6}
    model = slm.build_model("value ~ z + matern(x, y, max_edge=0.3)", DATA, priors=priors)
    with pytest.warns(UserWarning, match="too short for the mesh's edges") as caught:
        result = fit(model, integration="mode", draws=5)
    assert "too short" in result.attrs["doubts"]
    mended = re.search(r"matern\(.*\)", str(caught[0].message)).group()
    fit(slm.build_model(f"value ~ z + {mended}", DATA, priors=priors), integration="mode", draws=5)


@pytest.mark.parametrize(("edge", "fails"), [(0.03, True), (0.012, False)])
def test_a_mesh_is_reported_if_it_is_too_coarse_for_its_many_rows(edge, fails):
    data = simulated(30_000)
    priors = {"range_matern_x_y": 0.2, "sigma_matern_x_y": 1.0}
    model = slm.build_model(f"value ~ z + matern(x, y, max_edge={edge})", data, priors=priors)
    with warnings.catch_warnings(action="ignore"):
        result = fit(model, integration="mode", draws=5)
    eta = marginal_of(result, "eta")
    assert (np.mean(abs(eta.mean - data.truth) < 1.96 * eta.sd) < 0.91) == fails
    assert ("too narrow" in result.attrs["doubts"]) == fails


def test_a_narrow_border_is_reported():
    corners = np.mgrid[:11, :11].reshape(2, -1).T / 10
    mesh = slm.Mesh.from_triangles(corners, Delaunay(corners).simplices)  # noqa: F841
    model = slm.build_model(
        "value ~ z + matern(x, y, mesh=mesh)", DATA, priors={"range_matern_x_y": 0.8}
    )
    with pytest.warns(UserWarning, match=r"too long for the mesh's border.*border=3.2\)"):
        result = fit(model, integration="mode", draws=5)
    with pytest.raises(ValueError, match=r"Row 7 lies outside the mesh.*x from 0 to 1 and"):
        slm.predict(result, model, DATA.assign(x=DATA.x.where(DATA.index != 7, 1000)))


@pytest.mark.parametrize("west", [10.0, 179.6])
def test_angles_are_projected_to_kilometres(west):
    data = DATA.assign(lon=(west + DATA.x + 180) % 360 - 180, lat=60 + DATA.y)
    shapes = geopandas.GeoDataFrame(
        data, geometry=geopandas.points_from_xy(data.lon, data.lat), crs=4326
    )
    geodesic = Geod(ellps="WGS84").line_lengths(data.lon, data.lat)
    for term, table in [
        ("geometry", shapes),
        ("lon, lat", shapes),
        ("lon, lat, crs='EPSG:4326'", data),
        ("lon, lat", data),
    ]:
        model = slm.build_model(f"value ~ matern({term}, max_edge=15)", table)
        points = design_of(model).effects[0].points
        assert np.allclose(np.hypot(*np.diff(points, axis=0).T) * 1000, geodesic, rtol=1e-3)
    with pytest.warns(UserWarning, match="look like degrees"):
        slm.Mesh(DATA[["x", "y"]] + [10, 60], max_edge=15)
    for call in (
        lambda: slm.Mesh(data[["lon", "lat"]], max_edge=0.1),
        lambda: slm.Matern.dist(mesh=slm.Mesh(data[["lon", "lat"]], max_edge=15), range=1.0),
        lambda: slm.build_model(
            "value ~ matern(lon, lat, max_edge=15)", data, priors={"range_matern_lon_lat": 1}
        ),
    ):
        with pytest.raises(ValueError, match="in km or in degrees.*crs='EPSG:4326'.*crs=False"):
            call()


@pytest.mark.parametrize("crs", [None, False])
def test_a_pattern_in_named_degrees_is_in_km_unless_told_otherwise(crs):
    events = pd.DataFrame({"lon": 10 + DATA.x / 10, "lat": 60 + DATA.y / 10})
    window = shapely.multipoints(events.to_numpy()).envelope
    options = {"window": window, "coords": ("lon", "lat"), "crs": crs}
    design = design_of(slm.point_pattern("~ matern(lon, lat)", events, **options))
    degree = 1 if crs is False else 111.4 * 55.7  # km at 60 north
    assert design.table["cell_area"].sum() == pytest.approx(window.area * degree, rel=0.01)
    assert (design.effects[0].plane.projection is None) == (crs is False)


def test_new_points_may_have_another_crs():
    at = geopandas.points_from_xy(10 + DATA.x, 60 + DATA.y)
    shapes = geopandas.GeoDataFrame(DATA, geometry=at, crs=4326)
    model = slm.build_model(
        "value ~ matern(geometry, max_edge=10)", shapes, priors={"range_matern_geometry": 60}
    )
    result, grid = fit(model, integration="mode", draws=20), slm.prediction_grid(model, cell=20)
    expected = slm.predict(result, model, grid, what="mean")
    assert np.allclose(slm.predict(result, model, grid.to_crs(32632), what="mean"), expected)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("matern(x)", r"Write matern\(x, y\)"),
        ("matern(x, x)", "same column twice"),
        ("matern(x, y, nu=2)", "Cannot read"),
        ("matern(x, y, anisotropy=2)", "True or False"),
        ("matern(x, y, mesh=nothing)", "not defined"),
        ("matern(x, y, mesh=DATA)", "made by slm.Mesh"),
        ("matern(x, label)", "does not hold numbers"),
        ("matern(x, gap)", "missing"),
        ("matern(x, y) + matern(y, x)", "same field"),
    ],
)
def test_mistakes_are_named(term, message):
    data = DATA.assign(label="a", gap=DATA.y.where(DATA.index > 0))
    with pytest.raises((ValueError, TypeError), match=message):
        slm.build_model(f"value ~ {term}", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"family": "poisson"}, "needs counts"), ({"family": "logit"}, "value"), ({}, "value")],
)
def test_a_bad_response_gets_its_own_error(options, message):
    data = DATA if options else DATA.assign(value=np.nan)
    with pytest.raises(ValueError, match=message):
        slm.build_model("value ~ matern(x, y)", data, **options)


def test_meuse_is_that_of_the_dense_model(shared):
    moments = json.loads((shared / "reference/recomputed/meuse.json").read_text())["moments"]
    data, grid = (
        pd.read_csv(shared / f"data/meuse/{n}.csv", index_col="id") for n in ("meuse", "grid")
    )
    names = {"range": "range_matern_x_y", "sigma": "sigma_matern_x_y", "sigma_noise": "sigma_noise"}
    priors = {
        n: pm.LogNormal.dist(np.log(m), 1)
        for n, m in zip(names.values(), (600, 0.4, 0.2), strict=True)
    }
    model = slm.build_model(
        "log(zinc) ~ sqrt(dist) + matern(x, y)", data, priors=priors | {"beta": pm.Flat.dist()}
    )
    result = fit(model)
    logs = {f"log {k}": np.log(result["posterior"][n].values) for k, n in names.items()}
    found = pd.concat(
        [
            slm.summary(result),
            pd.DataFrame({k: {"mean": v.mean(), "sd": v.std()} for k, v in logs.items()}).T,
            slm.predict(result, model, grid[::100], what="mean").rename("grid id {}".format),
        ]
    )
    expected = pd.DataFrame(moments).T
    assert_close(found.loc[expected.index], expected["mean"], np.diag(expected["sd"] ** 2))


@pytest.mark.parametrize(
    "side", [{"variance": "~ z"}, {"zero": "~ z", "family": "hurdle_poisson"}], ids=str
)
def test_a_mesh_goes_with_a_side_formula_and_needs_a_term(side):
    data, mesh = DATA.assign(value=np.arange(len(DATA)) % 3), slm.Mesh(xy(DATA), max_edge=0.3)
    model = slm.build_model("value ~ matern(x, y)", data, mesh=mesh, **side)
    assert design_of(model).terms[-1].mesh is mesh
    with pytest.raises(ValueError, match="formula has none"):
        slm.build_model("value ~ x", data, mesh=mesh, **side)
