"""The draws of generated models, against their marginals."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from tests.graphs import contiguity
from tests.inla.test_audit import QUIET, RESPONSES, X, generated
from validation.sweep.draws import worst_gap


@pytest.mark.parametrize(
    ("family", "kind", "sigma", "seed"), [*generated(2), ("zero_inflated_poisson", "slm", 1.5, 82)]
)
def test_draws_agree_with_the_marginals_of_generated_models(family, kind, sigma, seed):
    rng, g = np.random.default_rng(seed), np.arange(60) % 15
    eta = 0.5 * X + sigma * rng.normal(size=15)[g] + 0.3 * rng.normal(size=60)
    data = pd.DataFrame({"x": X, "g": g, "y": RESPONSES[family](rng, eta)})
    with warnings.catch_warnings(action="ignore"):
        W = None if kind == "none" else contiguity(60)
        result = slm.fit(slm.build_model("y ~ x + iid(g)", data, W, kind, family), **QUIET)
    assert "converge" not in result.attrs["doubts"]
    gap = worst_gap(result)
    assert gap.sds < 0.05, gap.where
