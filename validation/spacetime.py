"""Checks of the space-time models: python -m validation.spacetime TASK [options].

agreement    Knorr-Held's four interactions on the Ohio data, by INLA and by a long NUTS run
calibration  coverage of their intervals, on data simulated from the prior
speed        type IV on the Ohio data, beside NUTS and mgcv
growth       time and memory of type IV, by the number of areas and of periods
"""

import argparse
import resource
import shutil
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

OHIO = Path(__file__).resolve().parents[2] / "shared" / "data" / "ohio"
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
  poisson, d, offset = log(expected), discrete = TRUE))[c("elapsed", "user.self")])
"""


class Timer:
    def __enter__(self) -> "Timer":
        self._start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *error: object) -> None:
        self.wall = time.perf_counter() - self._start[0]
        self.cpu = time.process_time() - self._start[1]

    def __str__(self) -> str:
        return f"{self.wall:.1f} s ({self.cpu:.1f} s of CPU)"


def ohio(kind: str) -> pm.Model:
    data, W = pd.read_csv(OHIO / "ohio.csv"), slm.read_weights(OHIO / "ohio_queen.gal")
    return slm.build_model(f"cases ~ bym2(id) + rw1(year) + {TYPES[kind]}", data, W, **COUNTS)


def sampled(kind: str, draws: int, cache: Path | None) -> pd.DataFrame:
    """The mean, sd and effective draws of every scalar, from two chains in this process."""
    import arviz_stats

    if cache is not None and (path := cache / f"{kind}-{draws}.csv").exists():
        return pd.read_csv(path, index_col=0)
    with Timer() as timer:
        result = slm.fit(
            ohio(kind), "nuts", draws=draws, chains=2, cores=1, random_seed=1, progressbar=False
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


def describe(table: pd.DataFrame) -> str:
    least, first = table["ess"].min(), table.iloc[0]
    return (
        f"NUTS {first.wall:.0f} s ({first.cpu:.0f} s of CPU), {first.divergences:.0f} divergences, "
        f"{least:.0f} effective draws of {table['ess'].idxmin()}"
    )


def agreement(options: argparse.Namespace) -> None:
    for kind in options.types:
        nuts = sampled(kind, options.draws, options.cache)
        print(f"Type {kind}: {describe(nuts)}", flush=True)
        if options.nuts_only:
            continue
        with Timer() as timer:
            inla = slm.fit(ohio(kind), random_seed=1, progressbar=False)
        print(f"INLA {timer}. Gaps are in sds, and `noise` is the sampler's own error.")
        rows = {}
        for name, own in nuts.groupby(level=0, sort=False):
            marginal = marginal_of(inla, name, "posterior")
            gap = (marginal.mean - own["mean"]) / own["sd"]
            rows[name] = {
                "rms gap": np.sqrt(np.mean(gap**2)),
                "noise": np.sqrt(np.mean(1 / own["ess"])),
                "largest gap": abs(gap).max(),
                "in noise": (abs(gap) * np.sqrt(own["ess"])).max(),
                "sd ratio": np.mean(marginal.sd / own["sd"]),
            }
        print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


def speed(options: argparse.Namespace) -> None:
    slm.fit(ohio("I"), integration="mode", draws=2, progressbar=False)  # loads the kernels
    with Timer() as timer:
        slm.fit(ohio("IV"), random_seed=1, progressbar=False)
    print(f"INLA {timer}", flush=True)
    if shutil.which("Rscript"):
        run = subprocess.run(
            ["Rscript", "-"], input=MGCV.format(folder=OHIO), capture_output=True, text=True
        )
        print(f"mgcv, wall and CPU seconds: {run.stdout or run.stderr}", flush=True)
    print(describe(sampled("IV", options.draws, options.cache)))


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
        print(f"{size}: {timer}, {count} factorisations, {peak:.1f} GB so far", flush=True)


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
        for key, found in ranks.items():
            covered = (abs(np.array(found) - 0.5) < 0.475).mean(axis=1)
            error = covered.std() / np.sqrt(len(covered))
            print(
                f"Type {kind}, {key}: 95% intervals cover {covered.mean():.3f} ± {error:.3f}",
                flush=True,
            )


def main() -> None:
    tasks = {task.__name__: task for task in (agreement, calibration, speed, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--types", nargs="+", choices=TYPES, default=list(TYPES))
    parser.add_argument("--draws", type=int, default=2500, help="in each of two NUTS chains")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the summaries of NUTS")
    parser.add_argument("--nuts-only", action="store_true", help="only fill that folder")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--sizes", nargs="+", default=["100x10", "400x10", "400x20", "3000x20"])
    options = parser.parse_args()
    tasks[options.task](options)


if __name__ == "__main__":
    main()
