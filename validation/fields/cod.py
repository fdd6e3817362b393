"""The yearly index of Pacific cod under several models, beside the tows' own mean."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_slm as slm
from validation.fields.cases import field, tweedie

FIELDS = "matern(X, Y{0}) + matern(X, Y{0}):iid(year)"
FORMULAS = {
    "default": FIELDS.format(""),
    "coarse": FIELDS.format(", max_edge=30"),
    "depth": "depth_scaled + I(depth_scaled**2) + " + FIELDS.format(""),
    "delta": FIELDS.format(""),
    "known": FIELDS.format(""),
}
# Near the default fit's medians: the level, each field's sd and range, dispersion and power.
KNOWN = 1.5, (2.5, 25.0), (1.3, 6.5), 7.9, 1.31


def _drawn(tows: pd.DataFrame, grid: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Catches at the same tows from the model itself, and the true index."""
    both, rng = pd.concat([tows, grid], ignore_index=True), np.random.default_rng(0)
    (level, shared, yearly, *noise), points = KNOWN, both[["X", "Y"]].to_numpy()
    places, place = np.unique(points, axis=0, return_inverse=True)
    eta = level + shared[0] * field(places / shared[1], rng)[place]
    for rows in both.groupby("year").indices.values():
        eta[rows] += yearly[0] * field(points[rows] / yearly[1], rng)
    mean = pd.Series(np.exp(eta))
    catches = tweedie(mean[: len(tows)].to_numpy(), *noise, rng)
    return tows.assign(density=catches), mean[len(tows) :].groupby(both.year).sum()


def index(case: str, data: Path) -> dict:
    """In thousands."""
    tows, cells = (pd.read_csv(data / f"pcod/{name}.csv") for name in ("pcod", "grid"))
    grid, found = cells.merge(tows[["year"]].drop_duplicates(), how="cross"), {}
    if case == "known":
        tows, truth = _drawn(tows, grid)
        found["truth"] = (truth / 1000).tolist()
    catches, start = tows.groupby("year").density, time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the coarse mesh is meant
        family = "delta_gamma" if case == "delta" else "tweedie"
        model = slm.build_model(f"density ~ 0 + C(year) + {FORMULAS[case]}", tows, family=family)
        result = slm.fit(model, draws=150, random_seed=0, progressbar=False)
        table = slm.totals(result, by="year", data=grid) / 1000
    summary = slm.summary(result)["50%"]
    return found | {
        "tows": (catches.mean() * len(cells) / 1000).tolist(),
        "error": (catches.sem() * len(cells) / 1000).tolist(),
        "index": table[["50%", "2.5%", "97.5%", "mean"]].to_numpy().tolist(),
        "parameters": summary[~summary.index.str.contains(r"\[")].to_dict(),
        "seconds": time.process_time() - start,
    }
