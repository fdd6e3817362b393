"""The slowest of the extreme data sets."""

import pandas as pd

import pymc_slm as slm
from tests.fitting.test_extremes import QUIET


def test_heavy_tails_on_a_map_converge(shared):
    data = pd.read_csv(shared / "data/italy/italy.csv")
    W = slm.read_weights(shared / "data/italy/italy.gal")
    model = slm.build_model("TURNOUT01 ~ log(GDPCAP)", data, W, "bym2", "student_t", id="id")
    result = slm.fit(model, draws=5, **QUIET)
    assert result.attrs["doubts"] == "[]" and result.attrs["approximation_error"] < 0.1
