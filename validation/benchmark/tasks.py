"""Our side of each comparison: python -m validation.benchmark.tasks DATA TASK JSON_ARGUMENTS"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse
from scipy.sparse.linalg import splu

import pymc_slm as slm
from pymc_slm.linalg import CholeskyFactor, Filter, Symbolic, analyse, single_threaded_blas
from pymc_slm.linalg.supernodes import Supernodes
from validation import panels
from validation.benchmark.problems import RHO, Problem, everyday, graph, load, standardised
from validation.benchmark.runner import Figures
from validation.benchmark.timing import announce, best_time, timed

FIRST_SUMMARY = """
import pymc_slm as slm
data, W = slm.datasets.boston()
slm.summary(slm.fit(slm.build_model({formula!r}, data, W)))
"""


def _described(problem: Problem, summary: pd.DataFrame) -> Figures:
    return {
        "mean": summary["mean"].to_dict(),
        "sd": summary["sd"].to_dict(),
        "truth": problem.truth,
    }


def _warm_up(data: Path, problem: str, kind: str, family: str) -> None:
    """Load or compile kernels on a small graph, as a long job will not be run twice."""
    shape = "knn" if problem.startswith("knn") else "contiguity"
    load(f"{shape}-1200", data, kind, family).solve(kind, family)


def inla(data: Path, problem: str, kind: str = "slm", family: str = "gaussian") -> Figures:
    given = load(problem, data, kind, family)
    if len(given.table) > 1000:
        _warm_up(data, problem, kind, family)
    else:
        given.solve(kind, family)
    seconds, summary = best_time(lambda: given.solve(kind, family)[1])
    return {"seconds": seconds} | _described(given, summary)


def plain(data: Path, problem: str, rows: int, folder: str = "") -> Figures:
    """An everyday model. Its table is saved in any `folder`."""
    given, family = everyday(problem, rows, data)
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        given.table.to_csv(Path(folder) / "table.csv", index=False)
    small, small_family = everyday("groups", 3000, data)  # loads every kernel
    small.solve(None, small_family)
    seconds, summary = best_time(lambda: given.solve(None, family)[1])
    return {"seconds": seconds} | _described(given, summary)


def following(data: Path, problem: str, rows: int) -> Figures:
    """A fit, and then what users ask of such a model, with the peak memory between the two."""
    analyses = {
        "points": lambda result, table: slm.predict(result, table[:10_000].assign(a=0.0)),
        "years": lambda result, table: slm.cross_validate(result, by="id"),
        "groups": lambda result, table: slm.totals(result, by=table["g"] % 10),
    }
    for size in (2000, rows):  # the first loads every kernel
        given, family = everyday(problem, size, data)
        fit_seconds, (result, _) = timed(partial(given.solve, None, family))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        seconds = timed(partial(analyses[problem], result, given.table))[0]
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "fit_seconds": fit_seconds, "fit_bytes": peak * unit}


def latent(data: Path, problem: str, kind: str, family: str) -> Figures:
    """One fit, with the CPU time that its threads spend in the two sparse kernels."""
    given, spent = load(problem, data, kind, family), []
    _warm_up(data, problem, kind, family)

    def watched(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.thread_time()
            try:
                return method(*arguments)
            finally:
                spent.append(time.thread_time() - started)

        return call

    Symbolic.factor = watched(Symbolic.factor)
    CholeskyFactor.selected_inverse = watched(CholeskyFactor.selected_inverse)
    started = time.process_time()
    seconds, (result, summary) = timed(lambda: given.solve(kind, family))
    return {
        "seconds": seconds,
        "cpu_seconds": time.process_time() - started,
        "kernel_seconds": sum(spent),
        **{name: int(result.attrs[name]) for name in ("factorisations", "selected_inverses")},
        **_described(given, summary),
    }


def nuts(data: Path, problem: str, family: str = "gaussian") -> Figures:
    """A default run. Its time is shared between tuning and drawing by their leapfrog steps."""
    import arviz as az

    job = partial(load(problem, data).solve, "slm", family, method="nuts")
    job(tune=10, draws=10)
    seconds, (result, summary) = timed(lambda: job(discard_tuned_samples=False))
    ess = az.ess(result, var_names=["rho", "beta"])
    sampling = result["posterior"].attrs["sampling_time"]
    tuning, drawing = (
        float(result[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    )
    return {
        "seconds": seconds,
        "sampling_seconds": sampling,
        "drawing_seconds": sampling * drawing / (tuning + drawing),
        "ess": float(ess["rho"]),
        "least_ess": min(float(ess["rho"]), float(ess["beta"].min())),
        "mean": summary["mean"].to_dict(),
        "sd": summary["sd"].to_dict(),
    }


def selection(data: Path) -> Figures:
    """All sub-models, and the evidence of the best one when it is fitted alone."""
    given = load("selection", data)
    seconds, chosen = best_time(
        lambda: slm.select_variables(
            given.formula, given.table, slm.Weights(given.links), method="enumerate"
        )
    )
    alone = slm.fit(chosen.model(0), progressbar=False).attrs["log_marginal_likelihood"]
    error = abs(alone - chosen.models["log_marginal_likelihood"].iloc[0])
    return {"seconds": seconds, "error": error}


def panel(data: Path, areas: int, periods: int, dynamic: bool, folder: str = "") -> Figures:
    """A lag model with effects of areas and periods. Its input is saved in any `folder`."""
    truth = panels.DYNAMIC if dynamic else {"rho": RHO, "beta[x]": 1.0}
    design, links = panels.Design("slm", periods - dynamic, truth), graph("contiguity", areas)
    table = panels.simulate(slm.Weights(links), design, np.random.default_rng(1))
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        table.to_csv(Path(folder) / "table.csv", index=False)
        io.mmwrite(Path(folder) / "links.mtx", links, symmetry="general")
    options = {"id": "id", "time": "year", "dynamic": dynamic, "cluster": False}
    given = Problem(panels.FORMULA, table, links, truth, options)
    _warm_up(data, "contiguity", "slm", "gaussian")
    seconds, summary = best_time(lambda: given.solve("slm", "gaussian")[1])
    return {"seconds": seconds} | _described(given, summary)


def lu(data: Path, problem: str) -> Figures:
    """SciPy's factorisation of I - rho W, and how far our curve is from its log-determinant."""
    links = load(problem, data).links
    matrix = (sparse.eye_array(links.shape[0]) - RHO * standardised(links)).tocsc()
    seconds, factor = best_time(lambda: splu(matrix))
    exact = np.log(abs(factor.U.diagonal())).sum()
    return {"seconds": seconds, "error": abs(slm.Weights(links).logdet(RHO) / exact - 1)}


def factorisation(data: Path, problem: str) -> Figures:
    """Ordering and factoring I - rho W once, the least that an exact method must do."""
    shape, n = problem.split("-")
    matrix = standardised(graph(shape, int(n)))
    with single_threaded_blas():
        return {"seconds": best_time(lambda: Filter(matrix).at(RHO))[0]}


def cholesky(data: Path, problem: str, folder: str) -> Figures:
    """Our kernels on the precision A'A of a lag field, which is saved for CHOLMOD."""
    shape, n = problem.split("-")
    A = sparse.eye_array(int(n)) - RHO * standardised(graph(shape, int(n)))
    K = sparse.tril(A.T @ A).tocoo()
    Path(folder).mkdir(parents=True, exist_ok=True)
    lines = (" ".join(map(str, part.tolist())) for part in (K.row, K.col, K.data))
    (Path(folder) / "precision.txt").write_text("\n".join(lines))
    with single_threaded_blas():
        analysis, symbolic = best_time(lambda: analyse(K.shape[0], K.row, K.col))
        numeric, factor = best_time(lambda: symbolic.factor(K.data))
        inverse = best_time(factor.selected_inverse)[0]
        rows, cols = K.row.astype(np.int32), K.col.astype(np.int32)
        # With no factorisation to come, dissection is never worth its cost.
        plain_analysis, plain = best_time(
            lambda: Symbolic(Supernodes(K.shape[0], rows, cols, rows[:0], rows[:0], uses=0))
        )
        plain_numeric = best_time(lambda: plain.factor(K.data))[0]
    return {
        "analyse": analysis,
        "factor": numeric,
        "inverse": inverse,
        "logdet": factor.logdet,
        "plain_analyse": plain_analysis,
        "plain_factor": plain_numeric,
    }


def startup(data: Path) -> Figures:
    scripts = {
        "import_seconds": "import pymc",
        "seconds": FIRST_SUMMARY.format(formula=load("boston", data).formula),
    }

    def run(script: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, "-c", script], check=True))[0]

    rounds = [{name: run(script) for name, script in scripts.items()} for _ in range(4)]
    return {name: min(times[name] for times in rounds) for name in scripts}


def first_fit(data: Path, problem: str, family: str) -> Figures:
    """Run with an empty numba cache: the first job compiles, and the second does not."""
    given = load(problem, data, "slm", family)
    first, second = (timed(lambda: given.solve("slm", family))[0] for _ in range(2))
    return {"seconds": first, "warm_seconds": second}


def export(data: Path, problem: str, folder: str) -> Figures:
    """Write the links, and the response beside the design matrix without its intercept."""
    import formulaic

    given = load(problem, data)
    response, design = formulaic.model_matrix(given.formula.replace("^", "**"), given.table)
    terms = list(design.columns[1:])
    table = pd.DataFrame(design[terms].to_numpy(float)).add_prefix("x")
    table.insert(0, "y", response.to_numpy())
    Path(folder).mkdir(parents=True, exist_ok=True)
    table.to_csv(Path(folder) / "table.csv", index=False)
    io.mmwrite(Path(folder) / "links.mtx", given.links, symmetry="general")
    return {"terms": terms}


if __name__ == "__main__":
    announce(globals()[sys.argv[2]](Path(sys.argv[1]), **json.loads(sys.argv[3])))
