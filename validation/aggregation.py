"""Aggregated models against NUTS, the truth and the clock. It writes aggregation.md.

python -m validation.aggregation [nuts] [calibration] [size]
"""

import argparse
import re
import resource
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.inference.inla.posterior.audit import Audit
from validation.pages import table

PAGE = Path(__file__).with_suffix(".md")
SIGMA, RANGE, INTERCEPT, SLOPE = 1.0, 0.3, -0.5, 0.5
FIELD = "matern(x, y)"
CASES = {
    "counts of about 50": ("poisson", 1.0),
    "counts of about 3": ("poisson", 0.06),
    "prevalence in 60 trials": ("logit", 5.0),
}


def surface(points: np.ndarray, range_: float, rng: np.random.Generator) -> np.ndarray:
    """Nearly a Matérn field of unit variance, as a sum of waves from its spectrum."""
    waves = rng.standard_normal((400, 2)) / np.sqrt(rng.chisquare(2, (400, 1))) * 8**0.5 / range_
    phases = rng.uniform(0, 2 * np.pi, 400)
    return sum(np.cos(points @ w + p) for w, p in zip(waves, phases, strict=True)) / 200**0.5


def landscape(side: int, count: int, people: float, seed: int) -> pd.DataFrame:
    """Cells in irregular regions, with uneven people and a covariate that varies within regions."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(seed)
    points = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    seats = points[rng.choice(len(points), count, replace=False)]
    cells = pd.DataFrame(points, columns=["x", "y"]).assign(region=KDTree(seats).query(points)[1])
    cells["rain"] = surface(points, 0.3, rng) + 0.7 * rng.standard_normal(len(points))
    cells["people"] = people * np.exp(0.7 * surface(points, 0.1, rng))
    cells["eta"] = INTERCEPT + SLOPE * cells["rain"] + SIGMA * surface(points, RANGE, rng)
    cells["half"] = (cells["x"] + 0.3 * cells["y"] > 0.6).astype(int)
    return cells


def model_of(cells: pd.DataFrame, family: str, term: str, seed: int, **more: object) -> pm.Model:
    rng, people = np.random.default_rng(seed), cells.groupby("region")["people"].sum()
    mean = np.exp if family == "poisson" else special.expit
    expected = (cells["people"] * mean(cells["eta"])).groupby(cells["region"]).sum()
    if family == "poisson":
        regions = pd.DataFrame({"cases": rng.poisson(expected)}, people.index)
        more |= {"offset": "log(people)", "aggregate": slm.Aggregate(regions, by="region")}
    else:
        regions = pd.DataFrame({"cases": rng.binomial(60, expected / people)}, people.index)
        more |= {"trials": 60, "aggregate": slm.Aggregate(regions, "region", weights="people")}
    return slm.build_model(f"cases ~ rain + {term}", cells, family=family, **more)


def small(people: float) -> tuple[pd.DataFrame, dict]:
    """Cells, and a mesh that NUTS can afford with priors that keep the range beyond its edges."""
    cells = landscape(20, 25, people, 1)
    priors = {
        "beta": pm.Normal.dist(0, 1.0),
        "sigma_matern_x_y": pm.LogNormal.dist(0, 0.4),
        "range_matern_x_y": pm.LogNormal.dist(np.log(RANGE), 0.3),
    }
    return cells, {"mesh": slm.Mesh(cells[["x", "y"]], max_edge=0.1, border=0.3), "priors": priors}


def reported(result: object) -> dict[str, np.ndarray]:
    """The draws that are compared, as (chain, draw, elements)."""
    posterior = result["posterior"]
    scales = [name for name in posterior.data_vars if re.match("sigma|range", str(name))]
    return {
        "coefficients": posterior["beta"].values,
        "log hyperparameters": np.log(np.stack([posterior[name] for name in scales], -1)),
        "cells' predictors": posterior["eta"].values,
        "log totals of regions": np.log(slm.totals(result, by="region", summary=False).values),
        "log totals across regions": np.log(slm.totals(result, by="half", summary=False).values),
    }


def against_nuts(draws: int, cache: Path) -> str:
    rows, common = [], {"random_seed": 1, "progressbar": False, "cores": 1}
    for name, (family, people) in CASES.items():
        cells, settings = small(people)
        model = model_of(cells, family, FIELD, 2, **settings)
        if not (path := cache / f"{family}_{people}_{draws}.npz").exists():
            np.savez(path, **reported(slm.fit(model, "nuts", draws=draws, tune=500, **common)))
        inla = reported(slm.fit(model, draws=2500, **common))
        for part, exact in np.load(path).items():
            sd, ours = exact.std(axis=(0, 1)), inla[part]
            gaps = (ours.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) / sd
            ratios = ours.std(axis=(0, 1)) / sd - 1
            ess = az.ess(az.from_dict({"posterior": {"x": exact}}), method="mean")["x"].values
            noise = np.sqrt(1 / np.median(ess) + 1 / ours[..., 0].size)
            sizes = [f(abs(each)) for each in (gaps, ratios) for f in (np.median, np.max)]
            rows.append([name, part, len(sd), *(f"{each:.3f}" for each in (*sizes, noise))])
            print(rows[-1], flush=True)
    columns = ["Mean, median", "Mean, worst", "Sd, median", "Sd, worst", "Monte Carlo error"]
    return (
        f"400 cells in 25 regions, with a Matérn field of sd {SIGMA:g} whose range is {RANGE:g} of "
        "the map, and a covariate that varies within regions. Gaps between 10,000 draws by INLA "
        f"and {4 * draws:,} by NUTS are in posterior sds. The worst of hundreds of elements is "
        "about three Monte Carlo errors by chance alone.\n\n"
        + table(["Response", "Quantity", "Elements", *columns], rows)
    )


# The check mends the marginals alone, which ranks do not read, and would take most of the time.
@mock.patch.object(Audit, "check", lambda *given, **named: (0.0, 0.0))
def calibration(count: int) -> str:
    """The truth is drawn from the priors, so its ranks among the draws should be uniform."""
    (cells, settings), rng = small(2.0), np.random.default_rng(4)
    names = ["beta", *list(settings["priors"])[1:], "eta"]
    prior = model_of(cells, "poisson", FIELD, 0, **settings)
    truths = pm.draw([prior[name] for name in names], count, random_seed=5)
    weights = np.column_stack([cells["half"] == 1, cells["region"] == 0]) * cells[["people"]].values

    def judged(beta: np.ndarray, sigma: float, range_: float, eta: np.ndarray) -> np.ndarray:
        scales = np.stack([sigma, range_], -1)
        return np.concatenate([beta, scales, eta[..., [100]], np.exp(eta) @ weights], -1)

    ranks = []
    for seed, truth in enumerate(zip(*truths, strict=True)):
        own = cells.assign(eta=truth[-1])
        model = model_of(own, "poisson", FIELD, seed, **settings)
        posterior = slm.fit(model, draws=50, random_seed=rng, progressbar=False, cores=1).posterior
        draws = judged(*(posterior[name].values for name in names))
        ranks.append((draws < judged(*truth)).mean(axis=(0, 1)))
    labels = ["intercept", "slope", "sigma", "range", "a cell", "half the map", "a region"]
    rows = [
        [label, *(f"{(abs(own - 0.5) < p / 2).mean():.0%}" for p in (0.5, 0.95))]
        + [f"{own.mean():.2f}", f"{stats.kstest(own, 'uniform').pvalue:.2f}"]
        for label, own in zip(labels, np.transpose(ranks), strict=True)
    ]
    errors = [f"{np.sqrt(p * (1 - p) / count):.1%}" for p in (0.5, 0.95)]
    return (
        f"{count} sets of counts for 25 regions over 400 cells, with the truth drawn from the "
        "priors. With 200 draws for each, an exact method would cover 49% and 94%. The coverages "
        f"have Monte Carlo errors of {errors[0]} and {errors[1]}.\n\n"
        + table(["Quantity", "In 50%", "In 95%", "Mean rank", "p of uniform ranks"], rows)
    )


def size() -> str:
    cells, rows = landscape(500, 500, 0.4, 6), []

    def timed(name: str, job: object) -> object:
        start = time.process_time(), time.perf_counter()
        out = job()
        seconds = time.process_time() - start[0], time.perf_counter() - start[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([name, f"{seconds[0]:.0f}", f"{peak:.1f}"])
        print(rows[-1], f"{seconds[1]:.0f} s on the clock", flush=True)
        return out

    model = timed("`build_model`", lambda: model_of(cells, "poisson", FIELD, 7))
    result = timed("`fit`", lambda: slm.fit(model, random_seed=1, progressbar=False))
    risk = timed("`relative_risk`", lambda: slm.relative_risk(result))
    timed("`totals`, 1,000 draws", lambda: slm.totals(result, by="half", draws=1000))
    covered = np.exp(cells["eta"]).between(risk["2.5%"], risk["97.5%"]).mean()
    print(summary := slm.summary(result))
    slope = summary.loc["beta[rain]"]
    return (
        "Counts of 500 regions over 250,000 cells, with a covariate and the default Matérn field. "
        f"The slope of {SLOPE:g} is estimated as {slope['mean']:.3f} (sd {slope['sd']:.3f}), and "
        f"{covered:.0%} of the cells' 95% intervals hold the true risk.\n\n"
        + table(["Step", "CPU seconds", "Peak GB so far"], rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["nuts", "calibration", "size"])
    parser.add_argument("--draws", type=int, default=2500, help="of NUTS, in each of four chains")
    parser.add_argument("--sets", type=int, default=150, help="of simulated data")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the draws of NUTS")
    asked = parser.parse_args()
    jobs = {
        "nuts": (
            "Against NUTS",
            lambda: against_nuts(asked.draws, asked.cache or Path(tempfile.mkdtemp())),
        ),
        "calibration": ("Calibration", lambda: calibration(asked.sets)),
        "size": ("Size", size),
    }
    warnings.filterwarnings("ignore", "The range of")  # the mesh is part of the model here
    opening = "# Aggregated data\n\nWritten by `python -m validation.aggregation`.\n"
    for part in asked.parts:
        title, text = jobs[part][0], jobs[part][1]()
        old = PAGE.read_text().split("\n## ")[1:] if PAGE.exists() else []
        sections = {each.partition("\n")[0]: each for each in old} | {title: f"{title}\n\n{text}\n"}
        PAGE.write_text("\n## ".join([opening, *(sections[name] for name in sorted(sections))]))


if __name__ == "__main__":
    main()
