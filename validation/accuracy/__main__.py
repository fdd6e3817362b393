"""Compare default INLA with long NUTS runs. Exits with 1 on a miss or a failed run."""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path

import pymc as pm
import xarray as xr

import pymc_slm as slm
from validation import data_sets
from validation.accuracy.gaps import gaps_by_group
from validation.accuracy.published import published_cases
from validation.accuracy.reference import run_nuts
from validation.accuracy.report import Outcome, gap_rows, markdown, run_row, verdict_line
from validation.accuracy.responses import response_cases
from validation.accuracy.simulated import simulated_cases

VALIDATION = Path(__file__).parents[1]
SAVED = VALIDATION / "output" / "accuracy"
# Slow mixing or a heavy tail leaves too large an error after the usual number of draws.
LONGER = {
    "gamma_leroux_100": 10,
    "gamma_leroux_1000": 6,
    "poisson_small_bym2_100": 4,
    "poisson_small_bym2_1000": 3,
    "student_t_sem_100": 4,
    "student_t_sem_1000": 2,
    "gaussian_known_noise_slm_1000": 4,
    "poisson_sdm_1000": 4,
    "censored_slm_1000": 5,
    "beta_sem_150": 8,
    "inflated_wide_sem_150": 5,
    "rongelap_matern2d": 36,
    "boston_smooth_*": 8,
    "italy_gdp": 10,
}


def run_length(name: str) -> tuple[int, int]:
    """Chains and draws. Costly models get two chains, which halves the time spent on tuning."""
    chains, draws = (2, 3000) if name.endswith("_1000") or name.startswith("boston") else (4, 4000)
    chains, draws = (2, 5000) if name.endswith("_150") else (chains, draws)
    chains = 8 if name == "italy_intercept" else chains  # so that each mode keeps two or more
    factor = next((LONGER[pattern] for pattern in LONGER if Path(name).match(pattern)), 1)
    return chains, draws * factor


def check(name: str, model: pm.Model, reuse: bool, longer: float) -> Outcome:
    path = SAVED / f"{name}.nc"
    if not (reuse and path.exists()):
        chains, draws = run_length(name)
        run_nuts(model, chains, int(draws * longer), path)
    nuts = xr.load_datatree(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start = time.process_time()
        inla = slm.fit(model, random_seed=1, progressbar=False)
        seconds = time.process_time() - start
    with warnings.catch_warnings(action="ignore"):  # the table itself tells of modes
        gaps = gaps_by_group(inla, nuts)
    return Outcome(name, dict(nuts.attrs), gaps, seconds, [str(w.message) for w in caught])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.accuracy", description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="names, or patterns with *")
    parser.add_argument("--reuse", action="store_true", help="take saved NUTS runs where present")
    parser.add_argument("--longer", type=float, default=1, help="multiply the NUTS draws by this")
    options = parser.parse_args()
    folder = options.data
    if not (folder / "japanese_pines").is_dir():
        parser.error(f"{options.data} does not hold the data sets, such as japanese_pines.")
    cases = simulated_cases() | response_cases() | published_cases(folder)
    for pattern in options.only or ():
        if not any(Path(name).match(pattern) for name in cases):
            parser.error(f"No model matches {pattern}. The models are {', '.join(cases)}.")
    logging.getLogger("pymc").setLevel(logging.ERROR)

    chosen = [name for name in cases if any(map(Path(name).match, options.only or ["*"]))]
    outcomes = []
    for name in chosen:
        outcome = check(name, cases[name](), options.reuse, options.longer)
        print(run_row(outcome), *gap_rows(outcome), *outcome.warnings, sep="\n", flush=True)
        outcomes.append(outcome)
    print(verdict_line(outcomes))
    if not options.only:
        (VALIDATION / "accuracy.md").write_text(markdown(outcomes), encoding="utf-8")
    return int(any(outcome.missed or not outcome.converged for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
