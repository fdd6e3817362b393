"""Cox models: against the partial likelihood, NUTS and known truths, and their time."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_slm as slm
from validation.partial_likelihood import partial_estimates

LEUKAEMIA = "days ~ age + sex + wbc + deprivation"
COXPH = np.array([[0.02962, 0.0261, 0.003072, 0.0293], [0.00211, 0.0339, 0.000446, 0.0090]])
TIMES = np.array([0.1, 0.5, 1.5])


def timed(formula, data, **options):
    start = time.process_time()
    model = slm.build_model(formula, data, family="cox", event="died", **options)
    result = slm.fit(model, random_seed=1, progressbar=False, cores=1)
    return result, time.process_time() - start


def table(frame):
    rows = [
        f"| {name} | " + " | ".join(f"{x:.3f}" for x in row) + " |"
        for name, row in frame.iterrows()
    ]
    print(
        text := "\n".join(
            [f"| | {' | '.join(frame)} |", "|---" * (frame.shape[1] + 1) + "|", *rows]
        ),
        flush=True,
    )
    return text


def against(result, estimates, errors):
    own = slm.summary(result, var_names="beta").iloc[1:]
    return pd.DataFrame(
        {
            "Gap, in standard errors": (own["mean"] - estimates) / errors,
            "Ratio of sds": own["sd"] / errors,
        }
    )


def cohort(n, rng, groups=25, field=0.0):
    """Odd groups have a falling hazard, and even ones a rising one. A third enter late."""
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    data["x"], data["y"], data["g"] = *rng.random((2, n)), rng.integers(groups, size=n)
    eta = data[list("abcd")] @ [0.7, 0.3, 0, -0.2] + field * np.sin(6 * data["x"]) * np.cos(
        5 * data["y"]
    )
    shape, data["start"] = (
        np.where(data["g"] % 2, 0.7, 1.5),
        rng.exponential(0.2, n) * (rng.random(n) < 1 / 3),
    )
    lasted = (data["start"] ** shape + rng.exponential(size=n) / np.exp(eta)) ** (1 / shape)
    end = data["start"] + rng.exponential(3, n)
    return data.assign(t=np.minimum(lasted, end), died=lasted < end)


def calibration(groups, sets):
    found, scores = [], []
    for seed in range(sets):
        data = cohort(500, np.random.default_rng(seed), groups)
        model = slm.build_model(
            "t ~ a + b + c + d", data, family="cox", event="died", entry="start", strata="g"
        )
        result = slm.fit(model, criteria=seed < 10, draws=250, random_seed=seed, progressbar=False)
        scores += [slm.quantile_residuals(result, random_seed=seed + sets)] if seed < 10 else []
        own = slm.summary(result, var_names="beta").iloc[1:]
        z = (own["mean"] - [0.7, 0.3, 0, -0.2]) / own["sd"]
        new = pd.DataFrame({"a": 0.5, "b": 0, "c": 0, "d": 0, "g": [0, 1]})
        times = TIMES[data.groupby("g")["t"].max()[:2].min() >= TIMES]
        curves = slm.predict(result, data=new, what="survival", times=times)
        truth = np.exp(-np.exp(0.35) * times[:, None] ** np.array([1.5, 0.7])).ravel()
        holds = (curves["2.5%"] < truth) & (truth < curves["97.5%"])
        found.append([z.iloc[0], (abs(z) < 1.96).mean(), holds.mean()])
    return [*np.mean(found, axis=0), np.std(scores), stats.kstest(np.ravel(scores), "norm").pvalue]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds leukaemia/")
    parser.add_argument("--draws", type=int, default=2000, help="in each of two chains of NUTS")
    parser.add_argument("--sets", type=int, default=30, help="simulated cohorts of each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore", slm.SlmWarning)
    data = pd.read_csv(options.data / "leukaemia" / "leukaemia.csv")
    plain = against(timed(LEUKAEMIA, data)[0], *COXPH)
    page = [
        "# Survival\n\nWritten by `python -m validation.survival`. Times are CPU seconds on one "
        "thread, to build and fit.",
        f"## Leukaemia\n\n`{LEUKAEMIA}` for 1,043 patients, against R's `coxph`. The target is "
        "0.1.",
        table(plain),
    ]
    inla, seconds = timed(f"{LEUKAEMIA} + matern(x, y)", data)
    nuts = slm.fit(
        slm.model_of(inla),
        "nuts",
        draws=options.draws,
        chains=2,
        cores=1,
        random_seed=1,
        progressbar=False,
    )
    gaps = slm.agreement(inla, nuts).filter(regex="^(beta|sigma|range)", axis=0)
    fields = slm.agreement(inla, nuts, var_names=["eta", "log_baseline"])
    rms = (fields[["gap", "gap_mcse"]] ** 2).mean() ** 0.5
    page += [
        f"With `matern(x, y)` it takes {seconds:.1f} s (target: 15). Gaps to NUTS, with 2 × "
        f"{options.draws:,} draws, "
        "are in posterior sds\n(target: 0.05). Over the predictors and the log baseline their "
        "root mean square is "
        f"{rms['gap']:.3f}, beside a Monte Carlo error of {rms['gap_mcse']:.3f}.",
        table(gaps[["gap", "gap_mcse", "sd_ratio", "sd_ratio_mcse"]]),
    ]
    columns = [
        "Bias of the largest coefficient, in sds",
        "Coefficients covered",
        "Survival covered",
    ]
    columns += ["Sd of quantile residuals", "Kolmogorov's p"]
    found = {f"{groups} strata": calibration(groups, options.sets) for groups in (2, 25)}
    page += [
        f"## Known truths\n\nEach design has {options.sets} cohorts of 500, with late entry and "
        "censoring, and a "
        "hazard that rises in half the strata\nand falls in the others. Intervals are of 95%. "
        "Residuals are from ten of the cohorts.",
        table(pd.DataFrame.from_dict(found, "index", columns=columns)),
    ]
    data = cohort(100_000, np.random.default_rng(0), 2)
    result, large = timed("t ~ a + b + c + d", data, entry="start", strata="g")
    exact = partial_estimates(
        *(data[name].to_numpy() for name in (list("abcd"), "t", "died", "start", "g"))
    )
    page += [
        f"## 100,000 patients\n\nWith two strata and late entry the fit takes {large:.0f} s "
        "(target: 120). "
        "Against the partial likelihood:",
        table(against(result, *exact)),
    ]
    del result
    data = cohort(100_000, np.random.default_rng(0), 2, 0.3)
    spatial = timed("t ~ a + b + c + d + matern(x, y)", data, entry="start", strata="g")[1]
    page.append(f"With a Matérn field as well it takes {spatial:.0f} s.")
    Path(__file__).with_suffix(".md").write_text("\n\n".join(page) + "\n")
    is_off = abs(gaps["gap"]) > 0.05 + 2 * gaps["gap_mcse"]
    return int(abs(plain.iloc[:, 0]).max() > 0.1 or is_off.any() or seconds > 15 or large > 120)


if __name__ == "__main__":
    sys.exit(main())
