"""Checks of the space-time models: python -m validation.spacetime TASK [options].

agreement    Knorr-Held's four interactions on the Ohio data, by INLA and by a long NUTS run
calibration  coverage of their intervals, on data simulated from the prior
speed        type IV on the Ohio data, beside NUTS and mgcv
growth       time and memory of type IV, by the number of areas and of periods

Each writes its table in spacetime.md.
"""

import argparse
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.spatial import Delaunay

import pymc_slm as slm
from pymc_slm.results import marginal_of
from validation import data_sets, pages

PAGE = "spacetime.md"
TYPES = {
    "I": "iid(id):iid(year)",
    "II": "iid(id):rw1(year)",
    "III": "icar(id):iid(year)",
    "IV": "icar(id):rw1(year)",
}
COUNTS = {"family": "poisson", "offset": "log(expected)"}
MGCV = """
suppressMessages(library(mgcv))
d <- read.csv("{folder}/ohio.csv"); d$id <- factor(d$id)
gal <- strsplit(trimws(readLines("{folder}/ohio_queen.gal")[-1]), " +")
ids <- sapply(gal[c(TRUE, FALSE)], `[`, 1)
nb <- setNames(lapply(gal[c(FALSE, TRUE)], match, ids), ids)
cat(system.time(bam(
  cases ~ s(id, bs = "mrf", xt = list(nb = nb)) + s(id, bs = "re") + s(year, k = 10) +
    ti(id, year, bs = c("mrf", "cr"), k = c(88, 10), xt = list(list(nb = nb), NULL)),
  poisson, d, offset = log(expected), discrete = TRUE))["elapsed"])
"""


class Timer:
    def __enter__(self) -> "Timer":
        self._start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *error: object) -> None:
        self.wall = time.perf_counter() - self._start[0]
        self.cpu = time.process_time() - self._start[1]


def ohio(kind: str, options: argparse.Namespace) -> pm.Model:
    folder = options.data / "ohio"
    data, W = pd.read_csv(folder / "ohio.csv"), slm.read_weights(folder / "ohio_queen.gal")
    return slm.build_model(f"cases ~ bym2(id) + rw1(year) + {TYPES[kind]}", data, W, **COUNTS)


def sampled(kind: str, options: argparse.Namespace) -> pd.DataFrame:
    """The mean, sd and effective draws of every scalar, from two chains in this process."""
    import arviz_stats

    draws, cache, model = options.draws, options.cache, ohio(kind, options)
    if cache is not None and (path := cache / f"{kind}-{draws}.csv").exists():
        return pd.read_csv(path, index_col=0)
    with Timer() as timer:
        result = slm.fit(
            model, "nuts", draws=draws, chains=2, cores=1, random_seed=1, progressbar=False
        )
    posterior, tables = result["posterior"].to_dataset(), []
    posterior = posterior[[name for name in posterior.data_vars if not str(name).endswith("_raw")]]
    ess = arviz_stats.ess(posterior, method="mean")
    for name, values in posterior.items():
        flat = values.values.reshape(2 * draws, -1)
        columns = {"mean": flat.mean(0), "sd": flat.std(0), "ess": ess[name].values.ravel()}
        tables.append(pd.DataFrame(columns, [name] * flat.shape[1]))
    table = pd.concat(tables).assign(wall=timer.wall, cpu=timer.cpu)
    table["divergences"] = int(result["sample_stats"]["diverging"].sum())
    if cache is not None:
        table.to_csv(path)
    return table


def agreement(options: argparse.Namespace) -> None:
    columns = ["Type", "Latent values", "Hyperparameters", "Least effective draws"]
    for kind in options.types:
        nuts = sampled(kind, options)
        assert not nuts["divergences"].any(), f"NUTS diverged on type {kind}"
        inla, gaps = slm.fit(ohio(kind, options), random_seed=1, progressbar=False), [0.0, 0.0]
        for name, own in nuts.groupby(level=0, sort=False):
            gap = abs(marginal_of(inla, name, "posterior").mean - own["mean"]) / own["sd"]
            is_hyperparameter = str(name).startswith(("sigma", "phi"))
            gaps[is_hyperparameter] = max(gaps[is_hyperparameter], gap.max())
        row = [kind, *map("{:.3f}".format, gaps), f"{nuts['ess'].min():.0f}"]
        pages.write(PAGE, columns, [row])


def speed(options: argparse.Namespace) -> None:
    slm.fit(ohio("I", options), integration="mode", draws=2, progressbar=False)  # loads kernels
    with Timer() as timer:
        slm.fit(ohio("IV", options), random_seed=1, progressbar=False)
    script = MGCV.format(folder=options.data / "ohio")
    mgcv = float(subprocess.check_output(["Rscript", "-"], input=script, text=True))
    nuts = sampled("IV", options)
    peers = {
        "mgcv's `bam`, with `mrf` and `ti`: a point estimate": (mgcv, 3),
        "NUTS, scaled to 1,000 effective draws": (
            nuts["wall"].max() * 1000 / nuts["ess"].min(),
            30,
        ),
    }
    rows = [
        [name, f"{own:.1f}", f"{own / timer.wall:.1f}×", f"{goal}×"]
        for name, (own, goal) in peers.items()
    ]
    pages.write(PAGE, ["Peer", "Seconds", "Times INLA's", "Target"], rows)


def random_map(n: int, rng: np.random.Generator) -> tuple[slm.Weights, np.ndarray]:
    corners = Delaunay(points := rng.random((n, 2))).simplices
    pairs = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(corners.size), pairs), (n, n))
    return slm.Weights(((links + links.T) > 0).astype(float)), points


def cells(areas: int, periods: int) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([range(areas), range(periods)], names=["id", "year"])
    return index.to_frame(index=False)


def growth(options: argparse.Namespace) -> None:
    for size in options.sizes:
        (areas, periods), rng = map(int, size.split("x")), np.random.default_rng(0)
        (W, points), data = random_map(areas, rng), cells(areas, periods)
        (x, y), t = points[data.id].T, data.year / periods
        eta = 0.3 * np.sin(6 * x) + rng.normal(0, 0.1, areas)[data.id] + 0.2 * np.sin(4 * t)
        eta += 0.2 * np.cos(7 * y + 3 * t) + rng.normal(0, 0.2, areas)[data.id] * (t - 0.5)
        data["expected"] = rng.lognormal(2.5, 0.7, areas)[data.id]
        data["cases"] = rng.poisson(data.expected * np.exp(eta))
        with Timer() as timer:
            formula = f"cases ~ bym2(id) + rw1(year) + {TYPES['IV']}"
            model = slm.build_model(formula, data, W, **COUNTS)
            result = slm.fit(model, random_seed=1, progressbar=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        count = result.attrs["factorisations"]
        row = [f"{areas:,} × {periods}", f"{timer.wall:.1f}", count, f"{peak:.1f}"]
        pages.write(PAGE, ["Areas × periods", "Seconds", "Factorisations", "Peak GB so far"], [row])


def _root(structure: np.ndarray) -> np.ndarray:
    """Of the scaled covariance of a connected intrinsic field."""
    values, vectors = np.linalg.eigh(structure)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


def _ranks(result: xr.DataTree, name: str, truth: np.ndarray | float) -> np.ndarray:
    marginal, values = marginal_of(result, name, "posterior"), np.ravel(truth)
    return np.array([marginal.take([i]).cdf_at(value)[0] for i, value in enumerate(values)])


def calibration(options: argparse.Namespace) -> None:
    """The truth is drawn from the prior by dense algebra, so its posterior rank is uniform."""
    areas, periods, width, rng = 16, 6, 0.3, np.random.default_rng(0)
    W, data = random_map(areas, rng)[0], cells(areas, periods)
    links, steps = W.symmetric_links().toarray(), np.diff(np.eye(periods), axis=0)
    roots = {"icar(id)": _root(np.diag(links.sum(1)) - links), "rw1(year)": _root(steps.T @ steps)}
    roots |= {"iid(id)": np.eye(areas), "iid(year)": np.eye(periods)}
    data["expected"] = rng.lognormal(2, 0.7, areas)[data.id]
    for kind in options.types:
        name = TYPES[kind].replace("(", "_").replace(")", "").replace(":", "_")
        terms = {
            "icar_id": roots["icar(id)"][data.id],
            "rw1_year": roots["rw1(year)"][data.year],
            name: np.kron(*(roots[piece] for piece in TYPES[kind].split(":"))),
        }
        priors = {f"sigma_{term}": pm.HalfNormal.dist(width) for term in terms}
        priors["beta"] = pm.Normal.dist(0, width)
        ranks: dict[str, list] = {"eta": [], name: [], f"sigma_{name}": []}
        for _ in range(options.replicates):
            truth = {f"sigma_{term}": abs(rng.normal(0, width)) for term in terms}
            for term, root in terms.items():
                truth[term] = truth[f"sigma_{term}"] * root @ rng.normal(size=root.shape[1])
            truth["eta"] = rng.normal(0, width) + sum(truth[term] for term in terms)
            data["cases"] = rng.poisson(data.expected * np.exp(truth["eta"]))
            formula = f"cases ~ icar(id) + rw1(year) + {TYPES[kind]}"
            model = slm.build_model(formula, data, W, priors=priors, **COUNTS)
            result = slm.fit(model, draws=5, random_seed=1, progressbar=False)
            for key, found in ranks.items():
                found.append(_ranks(result, key, truth[key]))
        shares = [f"{(abs(np.array(found) - 0.5) < 0.475).mean():.1%}" for found in ranks.values()]
        columns = ["Type", "Replicates", "Linear predictor", "Interaction", "Its sd"]
        pages.write(PAGE, columns, [[kind, options.replicates, *shares]])


def main() -> None:
    tasks = {task.__name__: task for task in (agreement, calibration, speed, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--types", nargs="+", choices=TYPES, default=list(TYPES))
    parser.add_argument("--draws", type=int, default=2500, help="in each of two NUTS chains")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the summaries of NUTS")
    parser.add_argument("--data", type=data_sets, help="holds data/ohio")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument(
        "--sizes", nargs="+", default=["100x10", "400x10", "400x20", "1000x20", "3000x20"]
    )
    options = parser.parse_args()
    tasks[options.task](options)


if __name__ == "__main__":
    main()
