"""Joined and two-part models: python -m validation.joint --data FOLDER [--write PAGE].

The two equations of the homicide rates, INLA against NUTS, and calibration in simulation.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit

import pymc_slm as slm
from validation import data_sets
from validation.accuracy.gaps import TARGET, judge
from validation.calibration import AREAS, LEVEL, Map

QUIET = {"progressbar": False, "random_seed": 0}
STATES = ["Georgia"]
RANGES = {f"range_matern_X_Y{part}": pm.LogNormal.dist(np.log(60), 0.5) for part in ("", "_zero")}
PAGE = """# Several responses

`python -m validation.joint --data FOLDER --write validation/joint.md` writes this page. `--draws`
and `--replicates` make the runs longer, and `--states` takes other counties. `tests/joining` checks
each construction against its dense covariance, to 10⁻⁶ in the log marginal likelihood.

## Two equations

`HR80 ~ PS80 + UE80` and `HR90 ~ PS90 + UE90`, as error models with correlated innovations, on all
3,085 counties of `homicides`. The reference is exact maximum likelihood, as given with the data.

| Row | Reference | Maximum likelihood | Its se | Posterior mean | Its sd |
|---|---|---|---|---|---|
{equations}

## INLA against NUTS

The counts are three years' homicides, Poisson with an offset of the population and `bym2(id)`, in
{states} only: NUTS is too slow on all the counties. The third model joins those of 1990 to
affluence, the negative of `RD90`, which is Gaussian. The delta model is `density ~ depth + depth² +
matern(X, Y)`, of the `pcod` survey of 2017 on a coarse mesh.
Its ranges have log-normal priors, since under the default ones they have no sd to compare.

Each cell has the worst row of its group ± its Monte Carlo error. Gaps of means are in posterior
sds, and those of sds are shares. The target is 0.05, or 0.1 for hyperparameters. "Within error"
says that the run is too short to show either that it is met or that it is missed.

| Model | NUTS | Rows | Means | Sds | Verdict |
|---|---|---|---|---|---|
{agreement}

The delta model's amounts have a field whose sd may be zero. At some of its vertices INLA's
marginals are wider than the target allows, though the predictors' are not.

## Calibration

Parameters are drawn from their priors, so that half of the loadings and correlations are negative.
There are {replicates} replicates on {areas} areas, and coverage has a Monte Carlo error of
{error:.3f}. A row fails if its coverage or a Kolmogorov–Smirnov test of its ranks has p < {level}.

| Model | Quantity | 95% coverage | Uniformity, p | Verdict |
|---|---|---|---|---|
{calibration}

## Time

CPU seconds from the table to the result with its impacts, in a process that has fitted once before.

| Job | Seconds |
|---|---|
{times}

[Another page](points.md) times the delta model beside sdmTMB.
"""
REFERENCE = {
    "1980": (3.9555, 1.0147, 0.4376, 0.6697, 5.531),
    "1990": (3.1478, 1.1533, 0.4527, 0.6209, 5.342, 0.296),
}


def homicides(folder: Path, states: list[str] | None = None) -> tuple[pd.DataFrame, slm.Weights]:
    data = pd.read_csv(folder / "homicides" / "homicides.csv")
    W = slm.read_weights(folder / "homicides" / "homicides_knn10.gal")
    if states:
        data = data[data["STATE_NAME"].isin(states)]
        W = W.subset(data["id"]).symmetrize()
    return data.assign(**{f"count{t}": (3 * data[f"HC{t}"]).round() for t in (80, 90)}), W


def two_equations(data: pd.DataFrame, W: slm.Weights) -> pm.Model:
    build = partial(slm.build_model, data=data, W=W, kind="sem", id="id")
    models = {f"19{t}": build(f"HR{t} ~ PS{t} + UE{t}") for t in (80, 90)}
    return slm.join(models, correlated="innovations")


def two_counts(data: pd.DataFrame, W: slm.Weights, tie: str, signed: bool = False) -> pm.Model:
    build = partial(slm.build_model, data=data, W=W, kind="none")
    models = {
        f"19{t}": build(f"count{t} ~ PS{t} + bym2(id)", family="poisson", offset=f"log(PO{t})")
        for t in (80, 90)
    }
    if signed:
        models = {"1990": models["1990"], "affluence": build("I(-RD90) ~ PS90 + bym2(id)")}
    return slm.join(models, **{tie: "bym2(id)"})


def delta(folder: Path, query: str, field: str, **priors: object) -> pm.Model:
    formula = f"density ~ depth_scaled + I(depth_scaled**2) + {field}"
    data = pd.read_csv(folder / "pcod" / "pcod.csv").query(query)
    return slm.build_model(formula, data, family="delta_gamma", priors=priors)


def equations(folder: Path) -> tuple[list[str], bool]:
    model, exact = two_equations(*homicides(folder)), np.concatenate([*REFERENCE.values()])
    table, posterior = slm.maximum_likelihood(model).table, slm.summary(slm.fit(model, **QUIET))
    table = table[~table.index.str.contains("direct|total")].join(posterior[["mean", "sd"]])
    lines = [
        f"| `{row}` | {value} | " + " | ".join(f"{each:.4f}" for each in own) + " |"
        for value, (row, *own) in zip(exact, table.itertuples(), strict=True)
    ]
    return lines, bool(np.allclose(table["estimate"], exact, atol=6e-4, rtol=0))


def against_nuts(
    title: str, model: pm.Model, draws: int, cache: Path | None
) -> tuple[list[str], bool]:
    path = cache and cache / f"{title}, {draws}.nc"
    if path and path.exists():
        nuts = slm.load(path)
    else:
        nuts = slm.fit(model, "nuts", chains=2, draws=draws, cores=1, **QUIET)
        if path:
            slm.save(nuts, path)
    inla = slm.fit(model, **QUIET)
    table = slm.agreement(inla, nuts)
    is_linear = table.index.str.contains(r"beta|direct\[|total\[")
    groups = {"coefficients and impacts": table[is_linear], "hyperparameters": table[~is_linear]}
    for group, pattern in {"predictors": r"(.*::)?eta", "vertices": "matern_X_Y(_zero)?"}.items():
        if names := [name for name in nuts["posterior"].data_vars if re.fullmatch(pattern, name)]:
            groups[group] = slm.agreement(inla, nuts, names)
    run = f"2 × {draws:,} draws, {int(nuts['sample_stats']['diverging'].sum())} divergent"
    lines, is_met = [], True
    for group, own in groups.items():
        target = 2 * TARGET if group == "hyperparameters" else TARGET
        both = (
            judge(own["gap"], own["gap_mcse"], target),
            judge(own["sd_ratio"] - 1, own["sd_ratio_mcse"], target),
        )
        cells = [f"{gap.value:+.3f} ± {gap.error:.3f}, `{gap.row}`" for gap in both]
        verdict = min((gap.verdict for gap in both), key=["MISSED", "within error", "met"].index)
        lines.append("| " + " | ".join([title, run, group, *cells, verdict]) + " |")
        title, run, is_met = "", "", is_met and verdict != "MISSED"
    return lines, is_met


def simulated(case: str, area: Map, rng: np.random.Generator) -> tuple[pm.Model, dict[str, float]]:
    """A model with priors, and the values drawn from them that made its data."""
    W, table = slm.Weights(area.links), pd.DataFrame({"id": np.arange(AREAS), "x": area.x})
    beta, sds = rng.normal([1, 0], 0.5, (2, 2)), rng.lognormal(-0.5, 0.3, 2)
    values, vectors = np.linalg.eigh(area.icar)
    z = rng.normal(size=(2, AREAS)) * np.sqrt(values.clip(0)) @ vectors.T
    mean, sd = beta @ [np.ones(AREAS), area.x], pm.LogNormal.dist(-0.5, 0.3)
    priors = {"beta": pm.Normal.dist([1, 0], 0.5), "sigma_icar_id": sd}
    build = partial(slm.build_model, "y ~ x + icar(id)", W=W, kind="none")
    if case == "delta_gamma":
        eta, odds = mean + sds[:, None] * z - [[0], [1]]
        y = rng.gamma(3, np.exp(eta) / 3) * (rng.random(AREAS) > expit(odds))
        priors |= {"beta_zero": pm.Normal.dist(0, 0.5), "sigma_icar_id_zero": sd, "alpha": 3.0}
        truth = {"beta[x]": beta[0, 1], "beta_zero[x]": beta[1, 1]}
        truth |= {"sigma_icar_id": sds[0], "sigma_icar_id_zero": sds[1]}
        return build(table.assign(y=y), family=case, priors=priors), truth
    if case == "shared":
        tie = {"b::loading_icar_id": pm.Normal.dist(0, 1)}
        truth = {"b::loading_icar_id": (loading := rng.normal()), "sigma_icar_id": sds[0]}
        fields = np.outer([1, loading], sds[0] * z[0])
    else:
        tie, corr = {}, 2 * rng.beta(2, 2) - 1
        truth = {"corr_icar_id[a, b]": corr, "b::sigma_icar_id": sds[1]}
        fields = sds[:, None] * np.array([[1, 0], [corr, np.sqrt(1 - corr**2)]]) @ z
    counts = zip("ab", rng.poisson(np.exp(mean + fields)), strict=True)
    models = {name: build(table.assign(y=y), family="poisson", priors=priors) for name, y in counts}
    truth |= {"b::beta[x]": beta[1, 1], "b::eta[0]": (mean + fields)[1, 0]}
    return slm.join(models, priors=tie, **{case: "icar(id)"}), truth


def calibration(case: str, replicates: int) -> tuple[list[str], bool]:
    area, rng, ranks = Map(), np.random.default_rng(len(case)), []
    for seed in range(replicates):
        model, truth = simulated(case, area, rng)
        result = slm.fit(model, draws=100, random_seed=seed, progressbar=False)
        found = slm.hypothesis(result, [f"{row} > {value}" for row, value in truth.items()])
        ranks.append(found["p_value"].set_axis(list(truth)))
    lines, is_met = [], True
    for row, shares in pd.DataFrame(ranks).items():
        covered, uniform = (
            int(shares.between(0.025, 0.975).sum()),
            stats.kstest(shares, "uniform").pvalue,
        )
        passes = min(uniform, stats.binomtest(covered, replicates, 0.95).pvalue) > LEVEL
        verdict, is_met = "calibrated" if passes else "**fails**", is_met and passes
        lines.append(
            f"| {case} | `{row}` | {covered / replicates:.3f} | {uniform:.2g} | {verdict} |"
        )
    return lines, is_met


def times(folder: Path) -> tuple[list[str], bool]:
    data, W = homicides(folder)
    jobs: dict[str, Callable] = {
        "The two equations, by INLA. The target is 3 s": lambda: slm.fit(
            two_equations(data, W), **QUIET
        ),
        "The same by maximum likelihood": lambda: slm.maximum_likelihood(two_equations(data, W)),
    }
    slm.fit(two_equations(*homicides(folder)), **QUIET)
    lines = []
    for title, job in jobs.items():
        wall, cpu = time.perf_counter(), time.process_time()
        job()
        lines.append(f"| {title} | {time.process_time() - cpu:.1f} |")
        print(f"{title}: {time.perf_counter() - wall:.1f} s by the clock")
    return lines, True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.joint", description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=4000, help="in each of two chains")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--states", nargs="+", default=STATES)
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keeps the NUTS runs")
    parser.add_argument(
        "--only", nargs="+", choices=["equations", "agreement", "calibration", "times"]
    )
    parser.add_argument("--write", type=Path, metavar="PAGE")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    counts = partial(two_counts, *homicides(options.data, options.states))
    models = {
        "Shared field": partial(counts, "shared"),
        "Correlated fields": partial(counts, "correlated"),
        "Negative loading": partial(counts, "shared", True),
        "Delta gamma": partial(
            delta, options.data, "year == 2017", "matern(X, Y, max_edge=30)", **RANGES
        ),
    }
    cases = "shared", "correlated", "delta_gamma"
    sections = {
        "equations": [partial(equations, options.data)],
        "agreement": [
            lambda title=title: against_nuts(title, models[title](), options.draws, options.cache)
            for title in models
        ],
        "calibration": [partial(calibration, case, options.replicates) for case in cases],
        "times": [partial(times, options.data)],
    }
    text, is_met = dict.fromkeys(sections, ""), True
    for name in options.only or sections:
        for lines, own in (job() for job in sections[name]):
            print(*lines, sep="\n", flush=True)
            text[name], is_met = "\n".join([text[name], *lines]).strip(), is_met and own
    if options.write:
        facts = {"states": ", ".join(options.states), "replicates": options.replicates}
        facts |= {
            "error": np.sqrt(0.95 * 0.05 / options.replicates),
            "areas": AREAS,
            "level": LEVEL,
        }
        options.write.write_text(PAGE.format(**facts, **text), "utf-8")
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
