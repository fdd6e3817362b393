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
from validation import data_sets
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
    return "\n".join([f"| | {' | '.join(frame)} |", "|---" * (frame.shape[1] + 1) + "|", *rows])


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


def leukaemia(options):
    data = pd.read_csv(options.data / "leukaemia" / "leukaemia.csv")
    plain = against(timed(LEUKAEMIA, data)[0], *COXPH)
    seconds = timed(f"{LEUKAEMIA} + matern(x, y)", data)[1]
    text = (
        f"`{LEUKAEMIA}` for 1,043 patients, against R's `coxph`. The target is 0.1.\n\n"
        f"{table(plain)}\n\nWith `matern(x, y)` the fit takes {seconds:.1f} s. The target is 15."
    )
    return text, abs(plain.iloc[:, 0]).max() < 0.1 and seconds < 15


def nuts(options):
    data = pd.read_csv(options.data / "leukaemia" / "leukaemia.csv")
    mesh = slm.Mesh(data[["x", "y"]], max_edge=0.1)
    inla = timed(f"{LEUKAEMIA} + matern(x, y)", data, mesh=mesh)[0]
    settings = {"draws": options.draws, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1}
    sampled = slm.fit(slm.model_of(inla), "nuts", progressbar=False, **settings)
    columns = ["gap", "gap_mcse", "sd_ratio", "sd_ratio_mcse"]
    gaps = slm.agreement(inla, sampled).filter(regex="^(beta|sigma|range)", axis=0)[columns]
    fields = slm.agreement(inla, sampled, var_names=["eta", "log_baseline"])
    rms = (fields[columns[:2]] ** 2).mean() ** 0.5
    text = (
        f"The same with `matern(x, y)`, by both back-ends on a mesh of {len(mesh.vertices):,} "
        f"vertices, which is coarse for the\nsampler's sake. NUTS has 2 × {options.draws:,} draws, "
        f"with {int(sampled['sample_stats']['diverging'].sum())} divergent. Gaps are in posterior "
        f"sds, and the target is 0.05.\n\n{table(gaps)}\n\nOver the predictors and the log "
        f"baseline, the gaps' root mean square is {rms['gap']:.3f}, and that of their Monte "
        f"Carlo errors {rms['gap_mcse']:.3f}."
    )
    return text, (abs(gaps["gap"]) < 0.05 + 2 * gaps["gap_mcse"]).all()


def truths(options):
    columns = [
        "Bias of the largest coefficient, in sds",
        "Coefficients covered",
        "Survival covered",
    ]
    columns += ["Sd of quantile residuals", "Kolmogorov's p"]
    found = {f"{groups} strata": calibration(groups, options.sets) for groups in (2, 25)}
    frame = pd.DataFrame.from_dict(found, "index", columns=columns)
    text = (
        f"Each design has {options.sets} cohorts of 500, with late entry and censoring, and a "
        "hazard that rises in half the strata\nand falls in the others. Intervals are of 95%, and "
        f"a bias has an error of {options.sets**-0.5:.2f}. Residuals are from ten cohorts.\n\n"
        f"{table(frame)}"
    )
    return text, frame.iloc[:, 1].min() > 0.9


def large(options):
    data = cohort(100_000, np.random.default_rng(0), 2)
    result, seconds = timed("t ~ a + b + c + d", data, entry="start", strata="g")
    columns = (data[name].to_numpy() for name in (list("abcd"), "t", "died", "start", "g"))
    text = (
        f"With two strata and late entry the fit takes {seconds:.0f} s. The target is 120. Against "
        f"the partial likelihood:\n\n{table(against(result, *partial_estimates(*columns)))}"
    )
    return text, seconds < 120


def mapped(options):
    data = cohort(100_000, np.random.default_rng(0), 2, 0.3)
    seconds = timed("t ~ a + b + c + d + matern(x, y)", data, entry="start", strata="g")[1]
    return f"The same with `matern(x, y)` takes {seconds:.0f} s.", seconds < 120


PARTS = {
    leukaemia: "Leukaemia",
    nuts: "Against NUTS",
    truths: "Known truths",
    large: "100,000 patients",
    mapped: "100,000 patients and a field",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=2000, help="in each of two chains of NUTS")
    parser.add_argument("--sets", type=int, default=30, help="simulated cohorts of each design")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    options, page, is_met = parser.parse_args(), Path(__file__).with_suffix(".md"), True
    warnings.simplefilter("ignore", slm.SlmWarning)
    old = page.read_text().split("\n## ")[1:] if page.exists() else []
    sections = dict(section.strip().split("\n\n", 1) for section in old)
    for part in (part for part in PARTS if not options.only or part.__name__ in options.only):
        sections[PARTS[part]], meets = part(options)
        is_met &= bool(meets)
        page.write_text(
            "# Survival\n\nWritten by `python -m validation.survival`. Times are CPU seconds on "
            "one thread, to build and fit.\n"
            + "".join(
                f"\n## {own}\n\n{sections[own]}\n" for own in PARTS.values() if own in sections
            )
        )
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
