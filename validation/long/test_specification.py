"""A saved result carries its model, whatever that is."""

import pickle
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_slm as slm
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design import design_of
from tests.release import cases, second_cases
from tests.results.test_specification import AREAS, COARSE, PANEL, POINTS, W2, W, quick

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


REDUNDANT = """slm sem sac slm_uncentred sdm_missing panel_fixed panel_nuts panel_counts
unbalanced_lag unbalanced_plain matern matern_yearly negative_binomial""".split()  # noqa: SIM905


CODE = """
import pickle, sys, warnings, pathlib, pymc_slm as slm
warnings.simplefilter("ignore")
folder, found = pathlib.Path(sys.argv[1]), {}
for name, (new, more) in pickle.loads((folder / "asked").read_bytes()).items():
    found[name] = slm.predict(slm.load(folder / f"{name}.nc"), data=new, **more)
(folder / "found").write_bytes(pickle.dumps(found))
"""


def models():
    """By name, each model with the table that it is of."""
    for name in (name for name in cases.FORMULAS if name not in REDUNDANT):
        yield name, cases.build(name, AREAS), AREAS
    for name in (name for name in second_cases.NAMES if name not in REDUNDANT):
        table = second_cases.table_of(name, PANEL)
        yield name, second_cases.build(name, PANEL, restored=False), table

    keys, gaps = {"id": "id", "time": "year"}, AREAS.assign(z=AREAS["z"].mask(AREAS.index == 3))
    hours = pd.to_datetime("2020-03-29", utc=True) + pd.to_timedelta(PANEL["year"] - 2001, "h")
    dated = PANEL.assign(t=hours.dt.tz_convert("Europe/Paris"))
    graded = pd.Categorical.from_codes(PANEL["band"], ["poor", "fair", "good"], ordered=True)
    shapes = geopandas.points_from_xy(POINTS["east"] / 5e3, POINTS["north"] / 5e3, crs=4326)
    located = geopandas.GeoDataFrame(POINTS, geometry=shapes)
    lake = shapely.box(1600, 1000, 1700, 1400)
    mesh = slm.Mesh(POINTS[["east", "north"]], barriers=lake, max_edge=150, border=300)
    by_year = {year: W2 if year == 2002 else W for year in range(2001, 2006)}
    labels = {VALUE_LABELS: {"band": {0: "low", 1: "middle", 2: "high"}}}
    dotted = AREAS[["id", "x", "y", "z", "group"]].assign(**{"a.b": 1.0})
    own = {
        "dot": ("y ~ . - group - a.b", dotted, W, {"id": "id"}),
        "in_order": ("y ~ x + I(z > cut) + W2.lag(z)", AREAS, W, {"context": {"cut": 0, "W2": W2}}),
        "two_matrices": ("y ~ x + bs(z, df=4)", AREAS, W, {"kind": "sac", "M": W2, "id": "id"}),
        "by_year": ("y ~ x", PANEL.set_index(["id", "year"]), by_year, keys),
        "named_map": ("y ~ x + icar(id, W=far)", PANEL, None, {"context": {"far": W2}}),
        "arrays": ("y ~ x", AREAS, W, {"id": AREAS["id"], "offset": np.log(AREAS["exposure"])}),
        "dropped": ("y ~ x + z", gaps, W, {"id": "id", "missing": "drop"}),
        "imputed": ("y ~ x + z", gaps, W, {"id": "id", "missing": "impute"}),
        "zoned": ("y ~ x + ar1(t)", dated, None, {}),
        "graded": ("grade ~ x", PANEL.assign(grade=graded), None, {"family": "ordinal_probit"}),
        "labelled": ("y ~ x + band", PANEL, None, {"context": labels}),
        "matern": (f"y ~ x + {COARSE}:iid(year)", POINTS, None, {}),
        "geometry": ("y ~ x + matern(geometry, max_edge=4, border=5)", located, None, {}),
        "barrier": ("y ~ x + matern(east, north)", POINTS, None, {"mesh": mesh}),
        "zero_binomial": ("sparse ~ x", PANEL, None, {"family": "zero_inflated_negative_binomial"}),
        "likelihood": ("y ~ x + fe(id)", PANEL, W, keys),
    }
    for name, (formula, table, weights, more) in own.items():
        yield name, slm.build_model(formula, table, weights, **{"context": {}} | more), table
    window, names = shapely.box(1000, 1000, 1500, 1500), ("east", "north")
    pattern = slm.point_pattern(f"~ east + {COARSE}", POINTS, None, window, coords=names, cell=100)
    yield "pattern", pattern, POINTS.assign(cell_area=1.0)


def test_every_kind_of_model_predicts_the_same_in_a_new_process(tmp_path):
    asked, expected = {}, {}
    for name, model, table in models():
        if name == "likelihood":
            result = slm.maximum_likelihood(model)
        elif name == "sdm_nuts":
            result = slm.fit(model, "nuts", draws=10, tune=10, chains=1, progressbar=False)
        else:
            result = quick(model)
        slm.save(result, tmp_path / f"{name}.nc")
        new = table.assign(x=table["x"] + 0.5)
        more = {"what": "change" if design_of(model).sees_field else "mean", "draws": 20}
        asked[name], expected[name] = (new, more), slm.predict(result, model, new, **more)
    (tmp_path / "asked").write_bytes(pickle.dumps(asked))
    subprocess.run([sys.executable, "-c", CODE, tmp_path], check=True)
    found = pickle.loads((tmp_path / "found").read_bytes())
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, rtol=1e-9, obj=name)
