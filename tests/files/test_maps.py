"""Files of shapes, and the ids by which rows find theirs."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import pymc_slm as slm
from pymc_slm.output.command.main import main
from pymc_slm.output.command.maps import read_map
from tests.classical.desk import section

geopandas = pytest.importorskip("geopandas")
BOXES = [shapely.box(i % 8, i // 8, i % 8 + 1, i // 8 + 1) for i in range(40)]
CODES = np.random.default_rng(0).permutation(40) * 3 + 1001
SHAPES = geopandas.GeoDataFrame({"code": CODES}, geometry=BOXES, crs=3857)
DATA = section(40)[0][["y", "x"]].assign(code=CODES)
FIT = slm.maximum_likelihood(slm.build_model("y ~ x", DATA, slm.Weights.from_geometry(SHAPES)))
RIGHT = f"Log-likelihood {FIT.log_likelihood:.2f}"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("ordered.csv", index=False)
    DATA.sort_values("x").to_csv("sorted.csv", index=False)

    def run(table, map, *options):
        main(["fit", f"{table}.csv", map, "y ~ x", "--method=ml", *options])
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("name", ["code", "GEOID"])
@pytest.mark.parametrize("ids", [[f"{c:06}" for c in CODES], CODES * 1.0], ids=["padded", "real"])
def test_ids_in_any_spelling_show_that_rows_are_sorted(run, name, ids):
    SHAPES[["geometry"]].assign(**{name: ids}).to_file("map.shp")
    assert "Pass --id code" in run("sorted", "map.shp")
    assert RIGHT in run("ordered", "map.shp")
    assert RIGHT in run("sorted", "map.shp", "--id=code", f"--map-id={name}")


def test_flatgeobuf_needs_ids(run):
    SHAPES[["geometry"]].to_file("bare.fgb")
    SHAPES.to_file("map.fgb")
    assert "order of its own" in run("ordered", "bare.fgb")
    assert "--id code" in run("ordered", "map.fgb")
    assert RIGHT in run("sorted", "map.fgb", "--id=code")


def test_ids_that_are_no_column(run):
    SHAPES.rename(columns={"code": "fid"}).to_file("map.gpkg")
    SHAPES.set_index("code").to_parquet("named.parquet")
    SHAPES.set_index("code").rename_axis(None).to_parquet("bare.parquet")
    features = json.loads(SHAPES[["geometry"]].to_json(drop_id=True))
    Path("none.geojson").write_text(json.dumps(features))
    for name, kind in (("numbers", int), ("text", str)):
        for feature, code in zip(features["features"], CODES, strict=True):
            feature["id"] = kind(code)
        Path(f"{name}.geojson").write_text(json.dumps(features))
    for map, key in [
        ("map.gpkg", "fid"),
        ("named.parquet", "code"),
        ("bare.parquet", "index"),
        ("numbers.geojson", "id"),
        ("text.geojson", "id"),
    ]:
        assert RIGHT in run("sorted", map, "--id=code", f"--map-id={key}")
    assert "no column 'id'" in run("sorted", "none.geojson", "--id=code", "--map-id=id")


def test_layers(run):
    SHAPES.assign(geometry=BOXES[::-1][3:] + BOXES[::-1][:3]).to_file("map.gpkg", layer="old")
    SHAPES.to_file("map.gpkg", layer="new")
    assert "'old', 'new'. Pass --layer" in run("sorted", "map.gpkg", "--id=code")
    assert "Pass --layer" in run("sorted", "map.gpkg", "--id=code", "--layer=newer")
    assert RIGHT in run("sorted", "map.gpkg", "--id=code", "--layer=new")


def pacific(east):
    """Four squares in a row, from this longitude, cut and moved as a map of the world has them."""
    squares = [shapely.box(east + 2 * i, 10, east + 2 * i + 2, 12) for i in range(4)]
    west, beyond = shapely.box(0, -90, 180, 90), shapely.box(180, -90, 360, 90)
    parts = [(s & west, shapely.affinity.translate(s & beyond, -360)) for s in squares]
    whole = [shapely.union_all([part for part in pair if part.area]) for pair in parts]
    return geopandas.GeoSeries(whole, crs=4326)


@pytest.mark.parametrize("east", [176, 177])
@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_polygons_meet_at_180_degrees(east, rule):
    shapes, chain = pacific(east), slm.Weights(np.eye(4, k=1) + np.eye(4, k=-1))
    for each in (shapes, shapes.to_crs(3857), geopandas.GeoSeries(list(shapes))):
        assert slm.Weights.from_geometry(each, rule) == chain


@pytest.mark.filterwarnings("ignore:For . of . points")
def test_a_polygon_that_is_cut_there_has_its_centre_there(tmp_path):
    from pymc_slm.weights.dateline import centres_of

    shapes = pacific(177)
    np.testing.assert_allclose(centres_of(shapes).x % 360, [178, 180, 182, 184])
    shapes.to_file(tmp_path / "map.gpkg")
    W = read_map(tmp_path / "map.gpkg", None, None, "2", None, None).W
    assert list(W.links.toarray()[2]) == [0, 1, 0, 1]
    cap = geopandas.GeoSeries(
        [shapely.box(-180, -90, 180, -70), shapely.box(3, 40, 9, 50)], crs=4326
    )
    found, plain = centres_of(cap), cap.to_crs(6933).centroid.to_crs(4326)
    np.testing.assert_allclose(found.get_coordinates(), plain.get_coordinates(), atol=1e-7)
