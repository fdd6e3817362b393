"""Distributed lags: coverage of known surfaces, and the time for 500 areas in 120 months."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import pymc_slm as slm

LAGS, REFERENCE = 8, 20.0
DELAYS = np.arange(LAGS + 1)


def _shares(values):
    return values / values.sum()


SOON, LATER = _shares(np.exp(-DELAYS / 1.0)), _shares(np.exp(-(((DELAYS - 4) / 2) ** 2)))
# The log relative risk of each exposure at each delay.
SURFACES = {
    "A line that fades": lambda x, lag: 0.03 * (x - 20) * _shares(np.exp(-DELAYS / 3))[lag],
    "Heat at once, and cold later": lambda x, lag: (
        0.12 * np.logaddexp(0, x - 25) * SOON[lag] + 0.04 * np.logaddexp(0, 16 - x) * LATER[lag]
    ),
    "A peak, as of dengue": lambda x, lag: 0.6 * np.exp(-(((x - 24) / 5) ** 2)) * LATER[lag],
    "A V, with a kink": lambda x, lag: np.maximum(
        0.06 * (x - 22) * SOON[lag], 0.03 * (22 - x) * LATER[lag]
    ),
    "Deaths brought forward": lambda x, lag: 0.003 * (x - 18) ** 2 * (1.5 * SOON - LATER)[lag],
}


def simulated(surface, areas, months, rng, area_sd=0.3):
    """Counts of about 20, under seasonal temperatures. Each area's first months are only lags."""
    month = np.arange(-LAGS, months + LAGS)
    x = 20 + rng.normal(0, 2, (areas, 1)) + 4 * np.sin(np.pi * month / 6)
    x = x + rng.normal(0, 2.5, x.shape)
    history = np.array([np.roll(x, lag, axis=1) for lag in DELAYS])[:, :, LAGS:]
    effect = sum(surface(history[lag], lag) - surface(REFERENCE, lag) for lag in DELAYS)
    level = 20 * np.exp(rng.normal(0, area_sd, (areas, 1))) + 0 * effect
    area, month = np.meshgrid(np.arange(areas), month[LAGS:], indexing="ij")
    mean = level * np.exp(effect)
    columns = {"area": area, "month": month, "temp": history[0], "cases": rng.poisson(mean)}
    return pd.DataFrame({k: v.ravel() for k, v in (columns | {"excess": mean - level}).items()})


def holds(table, truth):
    return ((table["2.5%"] <= truth) & (truth <= table["97.5%"])).mean()


def coverage(surface, seed):
    data = simulated(surface, 30, 60, np.random.default_rng(seed))
    formula = f"cases ~ dlag(temp, lags={LAGS}) + iid(area)"
    model = slm.build_model(formula, data, family="poisson", id="area", time="month")
    result = slm.fit(model, draws=250, random_seed=seed, progressbar=False, cores=1)
    at = np.linspace(*data["temp"].quantile([0.01, 0.99]), 30)
    truth = np.array([surface(at, lag) - surface(REFERENCE, lag) for lag in DELAYS])
    options = {"at": at, "reference": REFERENCE}
    cases = slm.attributable_cases(result, reference=REFERENCE)
    return (
        holds(slm.cumulative_risk(result, **options), np.exp(truth.sum(axis=0))),
        holds(slm.risk_by_lag(result, **options), np.exp(truth.T.ravel())),
        holds(cases, data["excess"][data["month"] >= LAGS].sum()),
    )


def seconds():
    """On a 20 × 25 lattice, with a field and a season."""
    data = simulated(SURFACES["A peak, as of dengue"], 500, 120, np.random.default_rng(0))
    across, down = (sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in (20, 25))
    W = slm.Weights(sparse.kronsum(across, down, "csr"), ids=np.arange(500))
    formula = f"cases ~ dlag(temp, lags={LAGS}) + bym2(area) + rw1(month, cyclic=True, period=12)"
    start = time.process_time()
    model = slm.build_model(formula, data, W, family="poisson", id="area", time="month")
    slm.fit(model, random_seed=0, progressbar=False, cores=1)
    return formula, time.process_time() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="data sets for each surface")
    sets = parser.parse_args().sets
    warnings.simplefilter("ignore", slm.SlmWarning)
    found = {
        name: np.array([coverage(surface, 1000 * k + seed) for seed in range(sets)])
        for k, (name, surface) in enumerate(SURFACES.items())
    }
    found["All"] = np.vstack(list(found.values()))
    rows = []
    for name, own in found.items():
        pairs = zip(own.mean(axis=0), own.std(axis=0, ddof=1) / np.sqrt(len(own)), strict=True)
        rows.append(
            f"| {name} | " + " | ".join(f"{100 * a:.1f} ± {100 * b:.1f}" for a, b in pairs) + " |"
        )
    formula, taken = seconds()
    Path(__file__).with_suffix(".md").write_text(
        "# Distributed lags\n\nWritten by `python -m validation.exposures`.\n\n## Known "
        "surfaces\n\n"
        f"Each has {sets} data sets of Poisson counts in 30 areas and 60 months, fitted as "
        f"`dlag(temp, lags={LAGS}) + iid(area)`.\nThe table gives the per cent of 95% intervals "
        "that "
        "hold the truth, with its standard error.\nRisks are at 30 exposures from the 1% to the "
        "99% "
        "quantile. The target for the cumulative risk is 92 to 98.\n\n"
        "| Surface | Cumulative risk | Risk by lag | Attributable cases |\n|---|---|---|---|\n"
        + "\n".join(rows)
        + f"\n\n## Speed\n\nFor 500 areas in 120 months, `{formula}`\nis built and fitted in "
        f"{taken:.0f} CPU seconds on one thread. The target is 120.\n"
    )
    return int(taken > 120 or not all(0.92 <= own[:, 0].mean() <= 0.98 for own in found.values()))


if __name__ == "__main__":
    sys.exit(main())
