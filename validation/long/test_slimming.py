"""A result past 100 MB is cut down."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_slm as slm
from pymc_slm.fitting import slim
from tests.graphs import contiguity


def test_a_large_result_is_slimmed_and_still_predicts(tmp_path):
    large = slm.Weights(contiguity(150))
    table = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, large.n)})
    model = slm.build_model("y ~ 1", table, large, "bym2", "poisson")
    whole = slm.fit(model, random_seed=0)
    # Each draw 22 times over, so that each variable takes 100 MB.
    longer = whole["posterior"].to_dataset().isel(draw=np.tile(np.arange(1000), 22))
    whole["posterior"] = longer.assign_coords(draw=np.arange(22_000))
    slimmed = whole.copy()
    slim.slim(slimmed, model)
    for name, result in {"whole": whole, "slim": slimmed}.items():
        result.to_netcdf(tmp_path / name)
    assert (tmp_path / "slim").stat().st_size < (tmp_path / "whole").stat().st_size / 6
    with xr.open_datatree(tmp_path / "slim") as reopened:
        xr.testing.assert_equal(reopened, slimmed)
    names = ["field", "field_iid", "eta"]
    pd.testing.assert_frame_equal(*(slm.summary(r, var_names=names) for r in (whole, slimmed)))
    np.testing.assert_allclose(*(slm.moran(r, model)["I"] for r in (whole, slimmed)), atol=1e-4)
