"""Whatever is read has PyMC's own density, over models put together at random."""

import numpy as np
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import pymc_slm as slm
from pymc_slm.inference.reader import read_model
from tests.reader.test_generated import (
    EFFECTS,
    RESPONSES,
    SCALES,
    WRAPPERS,
    gaps_from_pymc,
    generated,
    has_no_oracle,
)


@settings(max_examples=12)
@given(*(st.sampled_from(list(table)) for table in (EFFECTS, SCALES, WRAPPERS, RESPONSES)))
@example("icar", "log normal", "masked", "process")
@example("gp", "precision", "lagged", "two")
@example("ar", "log normal", "reversed", "jacobian")
@example("hsgp", "log normal", "masked", "series")
def test_a_generated_model_is_read_rightly_or_refused(effect, scale, wrapper, response):
    assume(not has_no_oracle(effect))
    model = generated(effect, scale, wrapper, response)
    try:
        latent = read_model(model)
    except slm.UnreadableModel:
        # A dense covariance of the data cannot be put on top of a dense or constrained effect.
        assert response == "process"
        return
    assert np.ptp(gaps_from_pymc(model, latent)) < 1e-5
