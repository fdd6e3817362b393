"""What follows a fit on 20,000 areas, against the fit: each should take under 3 times as long.

    python -m validation.after_fit [--areas 20000] [--families gaussian poisson]

Each family runs in a process of its own, after a small warm-up, and writes its row in
docs/performance.md. Memory is that process's peak, which should stay under 2 GB.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

import pymc_slm as slm
from validation import pages

AREAS = 20_000
NEW_AREAS = 50


def simulated(n: int, family: str) -> tuple[pd.DataFrame, sparse.csr_array]:
    """A lag model on the Delaunay neighbours of random points."""
    rng = np.random.default_rng(0)
    starts, neighbours = Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (n, n))
    table = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    noise = (0.4 if family == "poisson" else 1.0) * rng.standard_normal(n)
    eta = mean = 0.3 + table.to_numpy() @ [0.4, -0.2] + noise
    W = slm.Weights(links).sparse
    for _ in range(50):
        eta = mean + 0.5 * (W @ eta)
    responses = {
        "gaussian": eta,
        "poisson": rng.poisson(np.exp(eta)),
        "probit": 1 * (eta + rng.standard_normal(n) > 0),
    }
    return table.assign(y=responses[family]), links


def jobs(n: int, family: str) -> Iterator[tuple[str, Callable[[], object]]]:
    everywhere, links = simulated(n + NEW_AREAS, family)
    table = everywhere[:n]
    model = slm.build_model("y ~ a + b", table, slm.Weights(links[:n, :n]), family=family)
    fits = []
    yield "Fit", lambda: fits.append(slm.fit(model, progressbar=False, random_seed=0))
    (result,) = fits
    changed = table.assign(a=table["a"] + (table["b"] > 0))
    yield "Impacts by area", lambda: slm.impacts(result, model, by="area")
    yield "`spillover`", lambda: slm.spillover(result, model, source=7, term="a")
    yield "Scenario", lambda: slm.predict(result, model, changed, what="change")
    yield "Fit with criteria", lambda: slm.fit(model, criteria=True, progressbar=False)
    yield "`fitted`", lambda: slm.fitted(result, model)
    yield "`moran`", lambda: slm.moran(result, model)
    yield "New areas", lambda: slm.predict(result, model, everywhere, slm.Weights(links))


def measure(n: int, family: str) -> None:
    warnings.simplefilter("ignore")
    for _, job in jobs(300, family):
        job()
    seconds = {}
    for name, job in jobs(n, family):
        start = time.perf_counter()
        job()
        seconds[name] = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    columns, (fit, *others) = ["Family", *seconds, "Peak GB"], seconds.values()
    row = [family.title(), f"{fit:.2g} s", *(f"{s / fit:.1f}×" for s in others), f"{gigabytes:.1f}"]
    if n == AREAS:
        pages.write("../docs/performance.md", columns, [row])
    else:
        print(pages.table(columns, [row]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, default=AREAS)
    families = ["gaussian", "poisson", "probit"]
    parser.add_argument("--families", nargs="+", choices=families, default=families[:2])
    arguments = parser.parse_args()
    for family in arguments.families:
        process = multiprocessing.get_context("spawn").Process(
            target=measure, args=(arguments.areas, family)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"The {family} jobs failed.")


if __name__ == "__main__":
    main()
