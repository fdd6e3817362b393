"""Default meshes and cells that are too coarse are mended in a copy, which the result carries."""

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_slm as slm
from pymc_slm.fitting import mending
from pymc_slm.model.design import design_of
from pymc_slm.model.reading import forms, meshes
from pymc_slm.model.terms import MeshTerm, SiteTerm
from pymc_slm.results import marginal_of
from tests.points.gaussian_process import simulate
from tests.points.test_matern import NEW, fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = simulate(900, range_=0.25, noise=0.2)
KNOWN = {"range_matern_x_y": 0.25, "sigma_matern_x_y": 1.0}


@pytest.fixture(scope="module")
def exact():
    return fit(slm.build_model("value ~ z + matern(x, y)", DATA, priors=KNOWN), draws=100)


@pytest.fixture
def coarse(monkeypatch):
    """A model that starts as those of many more rows do."""
    monkeypatch.setattr(meshes, "_FEW_SITES", 0)
    monkeypatch.setattr(meshes, "_VERTICES", 1000)
    return slm.build_model("value ~ z + matern(x, y)", DATA, priors=KNOWN)


@pytest.mark.parametrize("remedy", ["sites", "finer", "nugget"])
def test_a_coarse_default_is_mended(remedy, coarse, exact, monkeypatch, tmp_path):
    if remedy != "sites":
        monkeypatch.setattr(forms, "_MOST_VALUES", 0)
        monkeypatch.setattr(mending, "_DENSE_ROWS", 0)
    if remedy == "nugget":
        monkeypatch.setattr(mending, "_BUDGET", {True: 1.0})
    first = design_of(coarse).effects[0].mesh
    result = fit(coarse, draws=100)
    term = design_of(slm.model_of(result)).effects[0]
    assert design_of(coarse).effects[0].mesh is first and not first.has_nugget
    assert type(term) is (SiteTerm if remedy == "sites" else MeshTerm)
    assert remedy == "sites" or term.mesh.has_nugget == (remedy == "nugget")

    ours, theirs = (slm.summary(each).loc["sigma_noise"] for each in (result, exact))
    assert abs(ours["mean"] - theirs["mean"]) < 0.5 * theirs["sd"]
    eta, truth = marginal_of(result, "eta"), 1 + DATA.z + DATA.field
    assert 0.92 < np.mean(abs(eta.mean - truth) < 1.96 * eta.sd) < 0.98

    slm.save(result, tmp_path / "fit.nc")
    opened, new = slm.load(tmp_path / "fit.nc"), pd.concat([NEW[:-1], DATA[:3]], ignore_index=True)
    expected = slm.predict(result, coarse, new, what="mean", draws=100)
    for given in ([opened], [opened, coarse]):
        found = slm.predict(*given, data=new, what="mean", draws=100)
        pd.testing.assert_frame_equal(found, expected, atol=0.02)
    assert np.allclose(expected["mean"][-3:], eta.mean[:3], atol=0.06)
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.predict(result, slm.build_model("value ~ z + matern(x, y)", DATA[1:], priors=KNOWN))


def test_the_users_mesh_is_kept_and_doubted():
    model = slm.build_model("value ~ z + matern(x, y, max_edge=0.05)", DATA, priors=KNOWN)
    with pytest.warns(UserWarning, match=r"too narrow. Fit again with matern\(x, y\)"):
        assert slm.model_of(fit(model, draws=5)) is model


def test_a_patterns_cells_are_split(monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_slm.model.building.patterns._FEWEST_CELLS", 100)
    rng, window = np.random.default_rng(0), shapely.box(0, 0, 1, 1)
    events = pd.DataFrame(rng.random((50, 2)), columns=["x", "y"])
    grid = pd.DataFrame(np.mgrid[0.25:1:0.5, 0.25:1:0.5].reshape(2, -1).T, columns=["x", "y"])
    priors = {"range_matern_x_y": 0.35, "sigma_matern_x_y": 0.5}
    model = slm.point_pattern(
        "~ z + matern(x, y)", events, grid.assign(z=grid.x), window, priors=priors
    )
    slm.save(fit(model, draws=50), tmp_path / "fit.nc")
    result = slm.load(tmp_path / "fit.nc")
    table = design_of(slm.model_of(result)).table
    assert (len(design_of(model).table), len(table)) == (100, 400)
    assert np.allclose(table.z, np.where(table.x < 0.5, 0.25, 0.75))
    assert table.events[table.x < 0.35].sum() == (events.x < 0.35).sum()
    assert slm.totals(result, model, window)["mean"].item() == pytest.approx(50, rel=0.05)
