import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from pyproj import Geod
from scipy.special import digamma, polygamma

import pymc_slm as slm
from pymc_slm.model.design import design_of

WINDOW = shapely.Polygon(
    [(0, 0), (10, 1), (9.3, 8), (5, 4.4), (0.5, 7)], [[(2, 2), (3, 2), (3, 3.3)]]
)
GRID = pd.DataFrame(np.mgrid[:10, :8].reshape(2, -1).T + 0.5, columns=["x", "y"])
GRID["z"] = np.sin(GRID.x) + GRID.y / 8
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def covariate(x, y):
    return np.sin(np.floor(x) + 0.5) + (np.floor(y) + 0.5) / 8


def events():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 2000)) * [[10], [8]]
    kept = shapely.contains_xy(WINDOW, x, y) & (rng.random(2000) < np.exp(covariate(x, y) - 2))
    return pd.DataFrame({"x": x[kept], "y": y[kept], "height": 1.0})


POINTS = events()


def fit(model, **options):
    return slm.fit(model, random_seed=0, progressbar=False, **options)


def test_the_weights_are_positive_and_sum_to_the_area():
    on_rim = pd.concat([POINTS, pd.DataFrame(WINDOW.exterior.coords, columns=["x", "y"])])
    table = design_of(slm.point_pattern("~ z", on_rim, GRID, WINDOW)).arguments.data
    assert table.cell_area.min() > 0 and table.cell_area.sum() == pytest.approx(WINDOW.area)
    assert table.events.sum() == len(on_rim)
    assert np.allclose(table.z, covariate(table.x, table.y))


def test_a_homogeneous_process_has_its_gamma_posterior():
    model = slm.point_pattern("~ 1", POINTS, window=WINDOW, priors={"beta": pm.Flat.dist()})
    result, n = fit(model), len(POINTS)
    mean, sd = slm.summary(result).iloc[0, :2]
    assert mean == pytest.approx(digamma(n) - np.log(WINDOW.area), abs=0.02 * sd)
    assert sd == pytest.approx(np.sqrt(polygamma(1, n)), rel=0.01)
    disc, tiny = shapely.Point(3, 3).buffer(1.2), shapely.box(6, 2, 6.01, 2.01)
    shares = np.array([disc.intersection(WINDOW).area, tiny.area]) / WINDOW.area
    with pytest.warns(UserWarning, match="disc.* leave the window"):
        counts = slm.totals(result, model, {"disc": disc, "tiny": tiny})
    assert np.allclose(counts[["mean", "sd"]], np.outer(shares, [n, np.sqrt(n)]), rtol=0.02)
    new = slm.totals(result, model, shapely.box(6, 2, 6.5, 2.5), what="response").iloc[0]
    assert new["sd"] ** 2 == pytest.approx(new["mean"], rel=0.1)
    with pytest.raises(ValueError, match="hold no row"):
        slm.totals(result, model, shapely.box(100, 0, 200, 9))


def test_a_covariate_has_the_exact_likelihood():
    model = slm.point_pattern("~ z", POINTS, GRID, WINDOW, priors={"beta": pm.Flat.dist()})
    boxes = shapely.box(GRID.x - 0.5, GRID.y - 0.5, GRID.x + 0.5, GRID.y + 0.5)
    areas, b = shapely.area(shapely.intersection(boxes, WINDOW)), np.linspace(0, 2, 2001)
    log = b * covariate(POINTS.x, POINTS.y).sum() - len(POINTS) * np.log(
        np.exp(np.outer(b, GRID.z)) @ areas
    )
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    sd = np.sqrt(weights @ (b - weights @ b) ** 2)
    assert np.allclose(
        slm.summary(fit(model)).loc["beta[z]"][:2], [weights @ b, sd], atol=0.02 * sd
    )


def test_the_unit_changes_only_the_range_and_the_intercept():
    def means(scale, shift):
        points, grid = (
            t.assign(x=t.x * scale + shift, y=t.y * scale + shift) for t in (POINTS, GRID)
        )
        window = shapely.transform(WINDOW, lambda xy: xy * scale + shift)
        formula = f"~ z + matern(x, y, max_edge={0.7 * scale})"
        priors = {"range_matern_x_y": 5.0 * scale}
        model = slm.point_pattern(formula, points, grid, window, cell=0.5 * scale, priors=priors)
        result = fit(model, integration="mode", draws=50)
        assert slm.plot_surface(result, model).axes[0].images
        plt.close("all")
        return slm.summary(result)["mean"][:3]

    assert np.allclose(means(1000, 4e6) - means(1, 0), [-2 * np.log(1000), 0, 0], atol=1e-4)


def test_angles_give_an_intensity_per_square_kilometre():
    window = shapely.transform(WINDOW, lambda xy: xy / 10 + [20, 60])
    at = geopandas.points_from_xy(POINTS.x / 10 + 20, POINTS.y / 10 + 60, crs=4326)
    outline = geopandas.GeoSeries([window], crs=4326)
    model = slm.point_pattern(
        "~ matern(x, y, max_edge=9)", geopandas.GeoDataFrame(geometry=at), window=outline
    )
    area = abs(
        Geod(ellps="WGS84").geometry_area_perimeter(
            shapely.orient_polygons(window.segmentize(0.01))
        )[0]
    )
    design = design_of(model)
    assert design.arguments.data.cell_area.sum() == pytest.approx(area / 1e6, rel=1e-3)
    assert design.effects[0].plane.unit == " km"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "~ height"}, "height.* known only at the points"),
        ({"formula": "~ height", "covariates": POINTS}, "known only at the points"),
        (
            {
                "formula": "~ height",
                "points": POINTS.round(2),
                "covariates": POINTS.round(2),
                "window": WINDOW.buffer(0.1),
            },
            "known only at the points",
        ),
        ({"covariates": GRID[GRID.x < 8]}, r"no cell over \d+% of the window"),
        ({"covariates": GRID.assign(z=GRID.z.where(GRID.index != 9))}, "z is missing over"),
        ({"covariates": GRID / 1000}, "Check the units"),
        ({"covariates": pd.concat([GRID, GRID])}, "several rows for one cell"),
        ({"points": POINTS * 1000}, "outside the window.*kilometres"),
        ({"points": pd.DataFrame({"x": [1, 2.9], "y": [1, 2.2]})}, "Row 1 lies outside"),
        ({"window": None}, "where events were looked for"),
        ({"formula": "n ~ z"}, "right side only"),
        ({"coords": ("east", "north")}, "no column 'east'"),
    ],
)
def test_mistakes_are_named(changes, message):
    arguments = {"formula": "~ z", "points": POINTS, "covariates": GRID, "window": WINDOW}
    with pytest.raises(ValueError, match=message):
        slm.point_pattern(**arguments | changes)


@pytest.mark.parametrize("cell", [1, 0.25])
def test_impacts_are_on_the_intensity_whatever_the_cells(cell):
    table = slm.summary(fit(slm.point_pattern("~ z", POINTS, GRID, WINDOW, cell=cell)))["mean"]
    intensity = len(POINTS) / WINDOW.area
    assert table["total[z]"] == pytest.approx(table["beta[z]"] * intensity, rel=0.01)
