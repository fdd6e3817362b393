"""Default meshes and cells that are too coarse are mended in a copy, which the result carries."""

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from pymc_slm.model.design import design_of
from pymc_slm.model.joining import members_of, with_forms
from pymc_slm.model.reading.meshes import mesh_key
from pymc_slm.model.terms import SiteTerm
from pymc_slm.results import marginal_of
from tests.points.gaussian_process import simulate
from tests.points.test_matern import NEW, fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = simulate(900, range_=0.25, noise=0.2)
KNOWN = {"range_matern_x_y": 0.25, "sigma_matern_x_y": 1.0}


def build(data, priors=KNOWN):
    return slm.build_model("value ~ z + matern(x, y)", data, priors=priors)


def on_a_coarse_mesh(model, data, edge, has_nugget=False):
    """The default field of few rows, starting on a mesh as that of many more rows does."""
    mesh = slm.Mesh(data[["x", "y"]].to_numpy(), max_edge=edge)
    mesh.has_nugget = has_nugget
    forms = [{mesh_key(own.design.effects[0].call): mesh} for own in members_of(model)]
    return with_forms(model, [(own, 1) for own in forms])


@pytest.fixture(scope="module")
def exact():
    return fit(build(DATA), draws=100)


def test_a_coarse_default_of_few_rows_is_mended_to_its_sites(exact, tmp_path):
    coarse = on_a_coarse_mesh(build(DATA), DATA, 0.05)
    assert type(mended(coarse, DATA, exact, tmp_path)) is SiteTerm


def test_a_nugget_makes_up_for_a_coarse_mesh(exact, tmp_path):
    coarse = on_a_coarse_mesh(build(DATA), DATA, 0.05, has_nugget=True)
    assert mended(coarse, DATA, exact, tmp_path).mesh.has_nugget


def mended(coarse, data, exact, tmp_path):
    """The term that the fit ends with, once the fit and its file have been checked."""
    first = design_of(coarse).effects[0].mesh
    had_nugget, result = first.has_nugget, fit(coarse, draws=100)
    assert design_of(coarse).effects[0].mesh is first and first.has_nugget == had_nugget

    ours, theirs = (slm.summary(each).loc["sigma_noise"] for each in (result, exact))
    assert abs(ours["mean"] - theirs["mean"]) < 0.5 * theirs["sd"]
    eta, truth = marginal_of(result, "eta"), 1 + data.z + data.field
    assert 0.92 < np.mean(abs(eta.mean - truth) < 1.96 * eta.sd) < 0.98

    slm.save(result, tmp_path / "fit.nc")
    opened, new = slm.load(tmp_path / "fit.nc"), pd.concat([NEW[:-1], data[:3]], ignore_index=True)
    expected = slm.predict(result, coarse, new, what="mean", draws=100)
    for given in ([opened], [opened, coarse]):
        found = slm.predict(*given, data=new, what="mean", draws=100)
        pd.testing.assert_frame_equal(found, expected, atol=0.02)
    assert np.allclose(expected["mean"][-3:], eta.mean[:3], atol=0.06)
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.predict(result, build(data[1:]))
    return design_of(slm.model_of(result)).effects[0]


def test_the_users_mesh_is_kept_and_doubted():
    model = slm.build_model("value ~ z + matern(x, y, max_edge=0.05)", DATA, priors=KNOWN)
    with pytest.warns(UserWarning, match=r"too narrow. Fit again with matern\(x, y\)"):
        assert slm.model_of(fit(model, draws=5)) is model
