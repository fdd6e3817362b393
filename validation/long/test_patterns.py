"""A point pattern's default cells are split where they are too coarse."""

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.points.test_matern import fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_patterns_cells_are_split(tmp_path):
    rng, window = np.random.default_rng(0), shapely.box(0, 0, 1, 1)
    events = pd.DataFrame(rng.random((50, 2)), columns=["x", "y"])
    grid = pd.DataFrame(np.mgrid[0.25:1:0.5, 0.25:1:0.5].reshape(2, -1).T, columns=["x", "y"])
    priors = {"range_matern_x_y": 0.07, "sigma_matern_x_y": 0.5}
    model = slm.point_pattern(
        "~ z + matern(x, y)", events, grid.assign(z=grid.x), window, priors=priors
    )
    slm.save(fit(model, draws=50), tmp_path / "fit.nc")
    result = slm.load(tmp_path / "fit.nc")
    table = design_of(slm.model_of(result)).table
    assert (len(design_of(model).table), len(table)) == (2500, 10_000)
    assert np.allclose(table.z, np.where(table.x < 0.5, 0.25, 0.75))
    assert table.events[table.x < 0.35].sum() == (events.x < 0.35).sum()
    assert slm.totals(result, model, window)["mean"].item() == pytest.approx(50, rel=0.05)
