"""Small simulated maps and panels."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import factorized

import pymc_slm as slm


def section(n=120, seed=0):
    """x is endogenous in `biased`, with the instruments z1 and z2."""
    rng = np.random.default_rng(seed)
    W = slm.Weights.knn(rng.uniform(size=(n, 2)), 4)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["c", "z1", "z2", "v", "e"])
    data = data.assign(id=W.ids, w=rng.uniform(0.5, 2, n), g=rng.choice(["a", "b"], n))
    data["x"] = data.z1 - 0.6 * data.z2 + 0.5 * data.c + data.v
    solve = factorized(sparse.csc_array(sparse.eye_array(n) - 0.4 * W.sparse))
    mean = (1 + data.x - data.c).to_numpy()
    data["y"] = solve(mean + data.e.values)
    data["biased"] = solve(mean + 0.8 * data.v.values + 0.6 * data.e.values)
    return data, W


def panel(n=30, periods=5, seed=0):
    data, W = section(n, seed)
    parts = [section(n, seed + 1 + t)[0].assign(t=t) for t in range(periods)]
    table = pd.concat(parts, ignore_index=True)
    table["y"] += 2 * data.e.to_numpy()[table.id]
    return table.sample(frac=1, random_state=0), W
