"""Polynomials stand for the rows of well-known predictors, when the draws are corrected."""

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from pymc_slm.inference.inla.conditional.draws import gaussian_noise
from pymc_slm.inference.inla.conditional.hamiltonian import Remainder
from pymc_slm.inference.inla.conditional.narrow import Narrow
from pymc_slm.inference.inla.conditional.pools import pooled
from pymc_slm.inference.inla.conditional.sites import Terms
from pymc_slm.inference.inla.posterior.records import Options
from pymc_slm.inference.inla.posterior.run import Run
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model


def solved(model):
    return Run(model, Options()).solver.solved(Point(np.ones((1, len(model.hypers)))), None)


@pytest.mark.parametrize(
    ("formula", "family", "is_pooled"),
    [
        ("y ~ x + rare + iid(g)", "logit", False),
        ("y ~ x + iid(g)", "logit", True),
        ("y ~ x + iid(g) + iid(h)", "poisson", False),
        ("y ~ 0 + iid(g)", "poisson", False),
        ("y ~ x + rare", "probit", False),
    ],
)
def test_level_and_force_are_those_of_the_rows_one_by_one(formula, family, is_pooled):
    rng, n = np.random.default_rng(0), 12_000
    # Groups of 1 to 400 rows, so that some are too little known for a polynomial.
    g = np.floor(80 * rng.random(n) ** 0.35).astype(int)
    data = pd.DataFrame({"g": g, "h": rng.integers(60, size=n), "x": rng.normal(size=n)})
    data["rare"] = rng.random(n) < 0.004
    eta = -1 - is_pooled + 0.6 * data["x"] + rng.normal(size=80)[g]
    data["y"] = rng.poisson(np.exp(eta)).clip(0, 99 if family == "poisson" else 1)
    model = read_model(slm.build_model(formula, data, family=family))
    found = solved(model)
    if is_pooled:
        found = solved(pooled(model, found))
    gaussian, terms = found.gaussian, Terms(found.gaussian.problem)
    assert Narrow(found, terms).rows.mean() > 0.9

    x, rows = gaussian_noise(gaussian, 50, rng), gaussian.problem.predictor
    eta, (precision, linear) = gaussian.eta + rows.times(x).T, found.sites
    level = (terms.log_densities(eta) - eta * (linear - precision * eta / 2)).sum(axis=1)
    force = rows.pull((terms.derivatives(eta)[0] - linear + precision * eta).T)
    remainder = Remainder(found)
    assert np.std(remainder.level(x) - level) < 0.01 + 0.01 * np.std(level)
    # In the metric of the posterior, which is how far a step would carry a draw.
    # A skewness of 0.05, which may be missed, is a force of 0.04.
    error = remainder._impulse(x, 1e-3) / 1e-3 - force
    assert np.abs(error * gaussian.factor.solve(error)).mean(axis=1).max() < 0.04**2
