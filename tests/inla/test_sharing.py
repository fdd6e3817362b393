"""Where several zeros share a latent value, INLA is right to a few per cent or else says so."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm
from tests.graphs import contiguity

GROUPS = 120


@pytest.mark.parametrize(
    ("rows", "mu", "sigma", "sds_fail", "waic_fails"),
    [(4, -2, 2.4, True, True), (10, -2, 1.0, False, True), (4, -1, 0.6, False, False)],
)
def test_it_warns_where_quadrature_shows_an_error(rows, mu, sigma, sds_fail, waic_fails):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(GROUPS), rows)
    y = rng.poisson(np.exp(rng.normal(mu, sigma, GROUPS)[group]))
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.Poisson("y", pm.math.exp(pm.Normal("u", mu, sigma, shape=GROUPS)[group]), observed=y)
        result = slm.fit(criteria=True, random_seed=0, progressbar=False)

    u = np.linspace(-18, 10, 2001)[:, None]
    terms = stats.poisson.logpmf(y, np.exp(u))
    joint = terms.reshape(-1, GROUPS, rows).sum(axis=2) - ((u - mu) / sigma) ** 2 / 2
    weights = special.softmax(joint, axis=0)

    def variance(values, weights):
        return (weights * (values - (weights * values).sum(axis=0)) ** 2).sum(axis=0)

    sd_error = abs(slm.summary(result, var_names="u")["sd"] / variance(u, weights) ** 0.5 - 1).max()
    density = special.logsumexp(terms, axis=0, b=weights[:, group])
    waic = -2 * (density - variance(terms, weights[:, group])).sum()
    said = " ".join(str(each.message) for each in caught)
    assert ("too small" in said) == sds_fail == (sd_error > 0.04)
    assert ("DIC and WAIC" in said) == waic_fails == (abs(result.attrs["waic"] - waic) > 2)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x", "kind": "bym2", "area": "g"},
        {"formula": "y ~ x + iid(g)", "kind": "iid", "latent_noise": False},
    ],
)
def test_formulas_with_areas_and_groups_warn(options):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(40), 4)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=160)})
    data["y"] = rng.poisson(np.exp(rng.normal(-2, 2.4, 40)[g]))
    W = slm.Weights(contiguity(40 if "area" in options else 160))
    model = slm.build_model(data=data, W=W, family="poisson", **options)
    with pytest.warns(UserWarning, match="shared by several rows"):
        slm.fit(model, draws=50, progressbar=False)
