"""Coefficients that the data bound on one side, against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import log_expit, softmax

import pymc_slm as slm


@pytest.mark.filterwarnings("ignore:Complete or quasi")
@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_a_level_with_no_events_or_only_events(family):
    rng, level = np.random.default_rng(0), 1.0 * (np.arange(200) < 30)
    shift = rng.normal(size=200) - 4 * level
    y = rng.poisson(np.exp(shift)) * (1 - level)
    y = y if family == "poisson" else np.maximum(level, rng.logistic(size=200) < shift)
    data, priors = pd.DataFrame({"y": y, "level": level}), {"beta": pm.Normal.dist(0, 30)}
    model = slm.build_model("y ~ level", data, family=family, offset=shift, priors=priors)
    result = slm.fit(model, progressbar=False, random_seed=0)

    a, b = np.linspace(-1, 1, 41), np.linspace(-150, 150, 3001)
    eta = shift + a[:, None, None] + b[:, None] * level
    rows = y * eta - np.exp(eta) if family == "poisson" else log_expit((2 * y - 1) * eta)
    mass = softmax(rows.sum(axis=2) - (a[:, None] ** 2 + b**2) / 1800).sum(axis=0)
    ends = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, b)
    wanted = [mass @ b, np.sqrt(mass @ (b - mass @ b) ** 2), *ends]
    stated = slm.summary(result).loc["beta[level]", ["mean", "sd", "2.5%", "97.5%"]]
    draws = result.posterior["beta"].sel(term="level").values.ravel()
    for found in (stated, [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]):
        np.testing.assert_allclose(found, wanted, rtol=0.01, atol=0.06)
    intercept = result.posterior["beta"].sel(term="Intercept").values.ravel()
    np.testing.assert_allclose(result.posterior["eta"][..., 0].values.ravel(), intercept + draws)
