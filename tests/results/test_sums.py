"""A file leaves out the draws that others determine, and `load` restores them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_slm as slm
from tests.terms import covariances

DATA = pd.concat([covariances.table()] * 4, ignore_index=True)
MODEL = slm.build_model("cases ~ x + bym2(id) + rw1(year)", DATA, covariances.W, family="poisson")


@pytest.fixture(scope="module")
def result():
    return slm.fit(MODEL, progressbar=False, random_seed=0)


def saved(result, folder):
    slm.save(result, path := folder / "fit.nc")
    return path


def test_the_linear_predictor_takes_no_room_and_comes_back_the_same(result, tmp_path):
    path = saved(result, tmp_path)
    assert path.stat().st_size < result.nbytes - 0.8 * result.posterior["eta"].nbytes
    xr.testing.assert_identical(loaded := slm.load(path), result)
    assert list(loaded.posterior.data_vars) == list(result.posterior.data_vars)
    size = path.stat().st_size
    assert saved(loaded, tmp_path).stat().st_size == pytest.approx(size, rel=0.01)


def test_analyses_restore_what_xarray_does_not(result, tmp_path):
    half = {"draw": slice(None, None, -2)}
    with xr.open_datatree(saved(result, tmp_path)) as plain:
        assert "eta" not in plain.posterior
        found = slm.totals(plain.isel(half), by="year")
    np.testing.assert_allclose(found, slm.totals(result.isel(half), by="year"))


@pytest.mark.parametrize("change", ["edited", "cut", "anonymous"])
def test_draws_that_the_model_no_longer_determines_are_stored(result, tmp_path, change):
    own = result.isel(row=slice(1, None)) if change == "cut" else result.copy(deep=True)
    if change == "edited":
        own.posterior["eta"].values[0, 0, 0] += 1e-6
    if change == "anonymous":
        del own["specification"]
    with xr.open_datatree(saved(own, tmp_path)) as plain:
        np.testing.assert_array_equal(plain.posterior["eta"], own.posterior["eta"])
