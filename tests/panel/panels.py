"""Small simulated panels, and their models in dense algebra."""

import json

import numpy as np
import pandas as pd
from scipy import linalg

import pymc_slm as slm
from pymc_slm.analysis.joint.migration import _checksums
from pymc_slm.model.design import design_of
from tests.graphs import contiguity, nearest

N = 14
QUIET = {"random_seed": 0, "progressbar": False}


def weights(name="row", n=N):
    ids = [f"a{i:02}" for i in range(n)]
    if name == "knn":
        return slm.Weights(nearest(n, 3), ids=ids)
    links = contiguity(n, islands=int(name == "island"))
    return slm.Weights(links, ids=ids, style="binary" if name == "binary" else "row")


def simulate(W, periods=4, rho=0.4, time=0.0, space_time=0.0, seed=0):
    """Rows in random order. x is correlated with the area effects."""
    rng, matrix = np.random.default_rng(seed), W.sparse.toarray() / W.curve.radius
    effect, y, frames = rng.normal(0, 2, W.n), np.zeros(W.n), []
    for period in range(-20, periods):
        x, z = rng.normal(size=W.n) + effect / 2, rng.normal(size=W.n)
        push = x - z / 2 + effect + rng.normal() + time * y + space_time * matrix @ y
        y = np.linalg.solve(np.eye(W.n) - rho * matrix, push + rng.normal(0, 0.5, W.n))
        frames.append(pd.DataFrame({"id": W.ids, "year": 2000 + period, "x": x, "z": z, "y": y}))
    data = pd.concat(frames[20:]).sample(frac=1, random_state=seed).reset_index(drop=True)
    return data.assign(w=rng.uniform(0.5, 2, len(data)), g=rng.integers(0, 3, len(data)))


def build(right, data, W, kind="slm", cluster=False, **options):
    """By default with the model's own uncertainty, which dense algebra gives."""
    keys = {"id": "id", "time": "year", "cluster": cluster}
    return slm.build_model(f"y ~ {right}", data, W, kind, **keys, **options)


def stacked(data, W):
    """The dense W of the rows, each period's being cut to its areas."""
    out = np.zeros((len(data),) * 2)
    for year, rows in data.reset_index().groupby("year").groups.items():
        own = W[year] if isinstance(W, dict) else W
        out[np.ix_(rows, rows)] = own.subset(data["id"].iloc[rows]).sparse.toarray()
    return out


def dummies(data, factors):
    """Independent columns, with the first level of all but the first factor left out."""
    parts = [pd.get_dummies(data[f], drop_first=i > 0) for i, f in enumerate(factors)]
    return np.hstack(parts).astype(float)


def log_evidence(y, X, D, W, sigma, rho=0.0, lam=0.0, weights=None):
    """log p(y | theta) under flat priors, with -tr(P log A) added, and the coefficients' means."""
    one, weights = np.eye(len(y)), np.ones(len(y)) if weights is None else weights
    A, B = one - rho * W, np.sqrt(weights)[:, None] * (one - lam * W) / sigma
    columns, side = B @ np.hstack([X, D]), B @ A @ y
    means, squares = np.linalg.lstsq(columns, side)[:2]
    projection = D @ np.linalg.solve(D.T @ (weights[:, None] * D), D.T * weights)
    total = np.linalg.slogdet(B @ A)[1] - np.trace(projection @ linalg.logm(A)).real
    total -= (np.linalg.slogdet(columns.T @ columns)[1] + squares[0]) / 2
    return total - (len(y) - columns.shape[1]) * np.log(2 * np.pi) / 2, means


def lagged(data):
    """The rows after the first period, with the response of the period before as `before`."""
    before = data[["id", "year", "y"]].assign(year=data["year"] + 1).rename(columns={"y": "before"})
    return data.merge(before, on=["id", "year"])


def fitted_in_format_1(model):
    result = slm.fit(model, draws=10, **QUIET)
    result.attrs.update(
        pymc_slm_format=1, design_checksums=json.dumps(_checksums(design_of(model)))
    )
    return result
