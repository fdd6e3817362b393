"""The default field and priors against the same model with a dense covariance, by quadrature."""

import time
from argparse import Namespace

import numpy as np
import pandas as pd
import pymc as pm
from scipy.spatial.distance import cdist
from scipy.special import k1

import pymc_slm as slm
from pymc_slm.model.design import design_of
from validation import pages

HYPERPARAMETERS = ["range_matern_x_y", "sigma_matern_x_y", "sigma_noise"]


def correlation(a: np.ndarray, b: np.ndarray, range_: float) -> np.ndarray:
    h = np.maximum(np.sqrt(8) * cdist(a, b) / range_, 1e-12)
    return h * k1(h)


def clusters(rng: np.random.Generator) -> np.ndarray:
    return np.repeat(rng.random((15, 2)), 12, axis=0) + 0.004 * rng.normal(size=(180, 2))


def transects(rng: np.random.Generator) -> np.ndarray:
    return np.column_stack([np.repeat(np.linspace(0, 1, 4), 45), rng.random(180)])


# The places, the range and the noise's sd. The field's sd is 1.
CASES = {
    "scattered": (lambda rng: rng.random((200, 2)), 0.3, 0.4),
    "short": (lambda rng: rng.random((400, 2)), 0.1, 0.4),
    "precise": (lambda rng: rng.random((150, 2)), 0.7, 0.08),
    "few": (lambda rng: rng.random((40, 2)), 0.4, 0.7),
    "clusters": (clusters, 0.2, 0.3),
    "transects": (transects, 0.25, 0.3),
    "repeats": (lambda rng: np.tile(rng.random((70, 2)), (3, 1)), 0.35, 0.5),
    "many": (lambda rng: rng.random((1000, 2)), 0.25, 0.6),
}


def simulated(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In UTM metres. New places fill a square that is 40% wider than the data's."""
    (places, range_, noise), rng = CASES[name], np.random.default_rng(list(CASES).index(name))
    points = places(rng)
    n, new = len(points), rng.random((200, 2)) * 1.4 - 0.2
    table = pd.DataFrame(np.vstack([points, new]) * 8000 + [480_000, 5_600_000], columns=["x", "y"])
    table["z"] = rng.normal(size=len(table)) + np.vstack([points, new])[:, 0]
    root = np.linalg.cholesky(correlation(points, points, range_) + noise**2 * np.eye(n))
    return table[:n].assign(value=2 + table.z[:n] + root @ rng.normal(size=n)), table[n:]


def meuse(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    data, grid = (pd.read_csv(options.data / f"meuse/{name}.csv") for name in ("meuse", "grid"))
    return data.assign(value=np.log(data.zinc), z=np.sqrt(data.dist)), grid.assign(
        z=np.sqrt(grid.dist)
    )[::10]


def exact(data: pd.DataFrame, new: pd.DataFrame, boxes: np.ndarray) -> np.ndarray:
    """Means and sds of the hyperparameters' logs, the coefficients and the new predictors."""
    (P, X), (G, Z) = (
        (t[["x", "y"]].to_numpy(float), np.c_[np.ones(len(t)), t.z]) for t in (data, new)
    )
    y, sd, diagonal = data.value.to_numpy(), data.value.std(ddof=0), np.hypot(*np.ptp(P, axis=0))
    sigma = np.exp(np.linspace(*boxes[1], 80))
    logs, firsts, seconds = [], [], []
    for range_ in np.exp(np.linspace(*boxes[0], 36)):
        values, vectors = np.linalg.eigh(correlation(P, P, range_))
        u, U, cross = y @ vectors, vectors.T @ X, correlation(G, P, range_) @ vectors
        for ratio in np.exp(np.linspace(*(boxes[2] - boxes[1][::-1]), 90)):
            inverse = 1 / (values.clip(0) + ratio**2)
            V = np.linalg.inv((U.T * inverse) @ U)
            beta = V @ ((U.T * inverse) @ u)
            left, rest = u - U @ beta, Z - cross @ (inverse[:, None] * U)
            mean = np.append(beta, Z @ beta + cross @ (inverse * left))
            variance = np.append(
                V.diagonal(), 1 - cross**2 @ inverse + (rest @ V * rest).sum(axis=1)
            )
            log = (np.log(inverse).sum() + np.linalg.slogdet(V)[1]) / 2
            log = log - (len(y) - 2) * np.log(sigma) - inverse @ left**2 / (2 * sigma**2)
            log += -np.log(2) * diagonal / 10 / range_ - np.log(range_)
            log += np.log(sigma) + np.log(0.05) / (3 * sd) * sigma
            log += 2 * np.log(ratio * sigma) - 4 / sd * ratio * sigma
            weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
            own = np.log([np.full(len(sigma), range_), sigma, ratio * sigma])
            logs.append(np.logaddexp.reduce(log))
            firsts.append(np.append(own @ weights, mean))
            seconds.append(np.append(own**2 @ weights, mean**2 + variance * (weights @ sigma**2)))
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    return np.array([mean := weights @ firsts, np.sqrt(weights @ seconds - mean**2)])


def main(options: Namespace) -> None:
    columns = ["Data", "Rows", "Values", "Hyperparameters", "Coefficients", "Predictions", "CPU s"]
    for name in options.cases or ["meuse", *CASES]:
        (data, new), start = (
            meuse(options) if name == "meuse" else simulated(name),
            time.process_time(),
        )
        model = slm.build_model("value ~ z + matern(x, y)", data, priors={"beta": pm.Flat.dist()})
        result = slm.fit(model, random_seed=0, progressbar=False)
        seconds = time.process_time() - start
        logs = np.log([result["posterior"][each].values.ravel() for each in HYPERPARAMETERS])
        tables = slm.summary(result, var_names="beta"), slm.predict(result, model, new, what="mean")
        found = np.hstack(
            [[logs.mean(axis=1), logs.std(axis=1)], *(t[["mean", "sd"]].T for t in tables)]
        )
        boxes = found[0, :3, None] + np.outer(found[1, :3], [-7, 7])
        mean, sd = exact(data, new, boxes)
        gaps, ratios = abs(found[0] - mean) / sd, abs(found[1] / sd - 1)
        parts = (slice(3), slice(3, 5), slice(5, None))
        cells = [f"{gaps[part].max():.2f}, {ratios[part].max():.0%}" for part in parts]
        values = len(design_of(slm.model_of(result)).effects[0].levels)
        row = [name, len(data), f"{values:,}", *cells, f"{seconds:.0f}"]
        pages.write("points.md", columns, [row])
