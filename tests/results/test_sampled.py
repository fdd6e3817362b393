"""Results of pm.sample itself, and ArviZ on ours."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.results import finish, summary
from tests.results.synthetic import fake_result, reloaded


def test_nutpie_output_is_summarised_and_saved_whole(tmp_path):
    with pm.Model(coords={"id": ["007", "010"]}):
        mean = pm.Normal("mean", dims="id")
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=[0.3, 1.0], dims="id")
        sampled = pm.sample(
            100,
            tune=100,
            chains=2,
            nuts_sampler="nutpie",
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    table = summary(sampled)
    assert list(table.index) == ["sigma", "mean[007]", "mean[010]"]
    theirs = az.summary(sampled, kind="stats", round_to="none")
    np.testing.assert_allclose(table[["mean", "sd"]], theirs.loc[table.index, ["mean", "sd"]])
    finished = finish(sampled, method="nuts")
    again = reloaded(finished, tmp_path)
    xr.testing.assert_identical(again, finished)
    pd.testing.assert_frame_equal(summary(again), table)


def test_arviz_reads_our_results(tmp_path):
    result = fake_result()
    result.to_netcdf(tmp_path / "result.nc")
    with az.from_netcdf(tmp_path / "result.nc") as again:
        pd.testing.assert_frame_equal(summary(again), summary(result))
        theirs = az.summary(again, kind="stats", round_to="none")
    np.testing.assert_allclose(theirs["mean"], summary(result).loc[theirs.index, "mean"], atol=0.03)
