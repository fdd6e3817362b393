"""The Matérn model by dense algebra."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import k1


def correlation(a, b, range_):
    h = np.maximum(np.sqrt(8) * cdist(a, b) / range_, 1e-12)
    return h * k1(h)


def xy(table):
    return table[["x", "y"]].to_numpy(float)


def simulate(n=60, range_=0.6, noise=0.4, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(z=rng.normal(size=n))
    root = np.linalg.cholesky(correlation(xy(data), xy(data), range_) + 1e-9 * np.eye(n))
    data["field"] = root @ rng.normal(size=n)
    return data.assign(value=1 + data.z + data.field + noise * rng.normal(size=n))


def krige(covariance, y, noise):
    """The mean and covariance of the later rows, given the first len(y) with noise."""
    n = len(y)
    gain = np.linalg.solve(covariance[:n, :n] + noise**2 * np.eye(n), covariance[:n, n:]).T
    return gain @ y, covariance[n:, n:] - gain @ covariance[:n, n:]
