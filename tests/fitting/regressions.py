"""Simulated spatial regressions."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import pymc_slm as slm
from tests.graphs import contiguity, nearest

KINDS = ["slm", "sem", "sdm", "sdem", "slx", "sac", "gns", "iid"]


def simulate(n=80, seed=0, rho=0.4, lam=0.3, noise_columns=0):
    """A table, W, and an asymmetric M."""
    rng = np.random.default_rng(seed)
    W, M = slm.Weights(contiguity(n, seed)), slm.Weights(nearest(n, 4, seed))
    names = ["a", "b", "c", *(f"z{j}" for j in range(noise_columns))]
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    data["b"] = 50 + 10 * (data.b + 0.5 * data.a)
    data["g"], data["w"] = rng.choice(list("pqr"), n), rng.uniform(0.3, 4, n)
    data["o"] = rng.normal(0, 0.3, n)
    one = sparse.eye_array(n)
    errors = spsolve(sparse.csc_array(one - lam * M.sparse), rng.normal(size=n))
    mean = 2 + data.a + 0.04 * data.b + 0.7 * (data.g == "q")
    data["y"] = spsolve(sparse.csc_array(one - rho * W.sparse), mean.to_numpy() + errors)
    return data, W, M
