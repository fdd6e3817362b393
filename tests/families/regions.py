"""A small map with two covariates, and quick fits on it."""

import warnings

import numpy as np
import pandas as pd

import pymc_slm as slm
from tests.graphs import contiguity

N = 40
W = slm.Weights(contiguity(N))
DENSE, EYE = W.sparse.toarray(), np.eye(N)


def table(seed=0, **columns):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, N))
    eta = np.linalg.solve(EYE - 0.4 * DENSE, 0.4 + 0.6 * x + 0.6 * rng.normal(size=N))
    return pd.DataFrame({"x": x, "z": z, "eta": eta, **columns}), rng


def fit(model, **options):
    options = {"draws": 25, "random_seed": 0, "progressbar": False} | options
    with warnings.catch_warnings(action="ignore"):
        return slm.fit(model, **options)


def draws(result, name, group="posterior"):
    values = result[group][name].values
    return values.reshape(-1, *values.shape[2:])
