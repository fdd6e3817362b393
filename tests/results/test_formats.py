"""A saved result of each format, which every later version must still read. Never rewrite one."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from pymc_slm import average, fitted, model_of
from pymc_slm.results import summary
from pymc_slm.results.storage import FORMAT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_still_give_their_summary(version):
    path = Path(__file__).with_name(f"format_{version}.nc")
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    with xr.open_datatree(path) as result:
        assert result.attrs["pymc_slm_format"] == version
        pd.testing.assert_frame_equal(summary(result), expected)
        averaged = summary(average({"once": result, "twice": result}))
    pd.testing.assert_frame_equal(averaged, expected, rtol=1e-3, atol=1e-6)  # one is near zero


def test_a_saved_specification_still_gives_its_model():
    with xr.open_datatree(Path(__file__).with_name("format_2.nc")) as result:
        means = fitted(result, model_of(result))["mean"].iloc[:3]
    assert list(means) == pytest.approx([-0.2394858876, -1.1819715564, -0.0367826237], rel=1e-5)
