"""Fit every model of the sweep, and compare some with long NUTS runs. Exits with 1 on a miss."""

import argparse
import json
import logging
import sys
import time
import warnings
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import pymc_slm as slm
from validation import data_sets
from validation.accuracy.gaps import gaps_by_group
from validation.accuracy.reference import run_nuts
from validation.accuracy.report import Outcome, gap_rows, run_row, verdict_line
from validation.sweep.cases import COMPARED, Case, cases
from validation.sweep.draws import Gap, worst_gap

VALIDATION = Path(__file__).parents[1]
MEDIAN_SECONDS, MOST_SECONDS, FOR_HYPERPARAMETERS = 0.3, 5.0, 0.1
LARGEST_GAP = 0.05
CHAINS, DRAWS = 2, 3000


class Run(NamedTuple):
    name: str
    seconds: float
    hyperparameters: int = 0
    error: float = np.nan
    approximation: float = np.nan
    gap: Gap = Gap(0.0, "")
    doubts: tuple[str, ...] = ()
    failure: str = ""


def run(name: str, case: Case, clock: str) -> tuple[Run, xr.DataTree | None]:
    """The whole job: building the model, fitting it with its impacts, and the summary."""
    now = time.process_time if clock == "cpu" else time.perf_counter
    start = now()
    try:
        result = slm.fit(case(), random_seed=1, progressbar=False)
        slm.summary(result)
    except Exception as error:
        return Run(name, now() - start, failure=repr(error)), None
    seconds, size = now() - start, len(result["modes"].data_vars) - 1
    doubts = tuple(json.loads(result.attrs["doubts"]))
    errors = result.attrs["integration_error"], result.attrs["approximation_error"]
    return Run(name, seconds, size, *errors, worst_gap(result), doubts), result


def compare(done: Run, result: xr.DataTree, case: Case, folder: Path) -> Outcome:
    path = folder / f"{done.name}.nc"
    if not path.exists():
        run_nuts(case(), CHAINS, DRAWS, path)
    nuts = xr.load_datatree(path)
    gaps = gaps_by_group(result, nuts, FOR_HYPERPARAMETERS)
    return Outcome(done.name, dict(nuts.attrs), gaps, done.seconds, list(done.doubts))


def report(runs: list[Run], outcomes: list[Outcome], clock: str) -> str:
    seconds, sizes = np.array([(each.seconds, each.hyperparameters) for each in runs]).T
    errors = np.array([(each.error, each.approximation, each.gap.sds) for each in runs])
    lines = [
        "# A sweep of ordinary models\n",
        "Written by `python -m validation.sweep --data FOLDER`. The models are in "
        "`sweep/cases.py`, and have 30\nto 500 areas. A time covers building, fitting with the "
        f"defaults and summarising, in {clock} seconds.\n",
        f"Of {len(runs)} models, {sum(bool(each.failure) for each in runs)} failed. The median "
        f"took {np.median(seconds):.2f} s (target {MEDIAN_SECONDS} s), and "
        f"{(seconds > MOST_SECONDS).sum()} took over {MOST_SECONDS:g} s (target none).\n",
        "The last three columns are the largest, in sds. The gap is between a mean or a quantile "
        "(1% to 99%) of\nany value's draws and its marginal, beyond Monte Carlo error "
        f"(target {LARGEST_GAP}).\n",
        "| Hyperparameters | Models | Median (s) | Longest (s) | `integration_error` "
        "| `approximation_error` | Gap |",
        "|---|---|---|---|---|---|---|",
        *(
            f"| {size:.0f} | {own.sum()} | {np.median(seconds[own]):.2f} "
            f"| {seconds[own].max():.2f} |" + "".join(f" {x:.3f} |" for x in errors[own].max(0))
            for size, own in ((size, sizes == size) for size in np.unique(sizes))
        ),
        "\n## Failures, doubts and long fits\n",
        *(
            f"- {each.name} ({each.seconds:.1f} s). {each.failure}{'. '.join(each.doubts)}".strip()
            for each in runs
            if each.failure or each.doubts or each.seconds > MOST_SECONDS
        ),
        *(
            f"- {each.name}: a gap of {each.gap.sds:.2f} sd in {each.gap.where}."
            for each in runs
            if each.gap.sds > LARGEST_GAP
        ),
    ]
    if outcomes:
        lines += [
            "\n## Against NUTS\n",
            "The columns are those of [the accuracy table](accuracy.md). The targets are 0.05 sd "
            "and 5%, and twice\nthat for hyperparameters.\n",
            verdict_line(outcomes) + "\n",
            "| Model | Group | Worst mean (sds) | Worst sd (%) | Typical | Verdict |",
            "|---|---|---|---|---|---|",
            *(row for outcome in outcomes for row in gap_rows(outcome)),
            "\n| Model | Chains × draws | Divergences | R-hat | ESS | Converged | NUTS (s) "
            "| INLA (s) |",
            "|---|---|---|---|---|---|---|---|",
            *map(run_row, outcomes),
        ]
    return "\n".join(lines) + "\n"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.sweep", description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="names, or patterns with *")
    parser.add_argument("--no-nuts", action="store_true", help="leave out the comparison")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument(
        "--saved",
        type=Path,
        default=VALIDATION / "output" / "sweep",
        help="where NUTS runs are kept and reused",
    )
    options = parser.parse_args()
    folder = options.data
    if not (folder / "produc").is_dir():
        parser.error(f"{options.data} does not hold the data sets, such as produc.")
    every = cases(folder)
    chosen = [name for name in every if any(fnmatch(name, p) for p in options.only or ["*"])]
    if not chosen:
        parser.error(f"No model matches. Names look like {next(reversed(every))}.")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")  # doubts are read from the result

    for name in ("lattice-slm", "simulated-sac-poisson-plain"):  # to load the compiled code
        run(name, every[name], options.clock)
    runs, outcomes = [], []
    for name in chosen:
        done, result = run(name, every[name], options.clock)
        print(f"{name} {done.seconds:.2f} s, {done.error:.3f}", *done[-4:], file=sys.stderr)
        runs.append(done)
        if result is not None and name in COMPARED and not options.no_nuts:
            outcomes.append(compare(done, result, every[name], options.saved))
    text = report(runs, outcomes, options.clock)
    print(text)
    if not (options.only or options.no_nuts):
        (VALIDATION / "sweep.md").write_text(text, encoding="utf-8")
    seconds = [each.seconds for each in runs]
    is_slow = np.median(seconds) > MEDIAN_SECONDS or max(seconds) > MOST_SECONDS
    return int(
        is_slow
        or any(each.failure or each.gap.sds > LARGEST_GAP for each in runs)
        or any(o.missed for o in outcomes)
    )


if __name__ == "__main__":
    sys.exit(main())
