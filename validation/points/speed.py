"""Speed beside peers, with each one's accuracy on rows that it has not seen."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import map_coordinates
from scipy.special import expit

import pymc_slm as slm
from validation import pages
from validation.fields.cases import form_of

PEERS = Path(__file__).with_name("peers")
PAGE, TIMES = "points.md", ["Case", "Fit", "Seconds", "CPU s"]
ERRORS = ["RMSE", "RMSE against the true mean", "Its coverage"]
RANGE, NOISE, HELD_OUT = 0.2, 0.5, 20_000


def timed(job: Callable[[], Any]) -> tuple[Any, list[str]]:
    """With its seconds of the clock, and of CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    found = job()
    return found, [f"{time.perf_counter() - wall:.1f}", f"{time.process_time() - cpu:.1f}"]


def fitted(formula: str, data: pd.DataFrame, **options: Any) -> tuple[xr.DataTree, list[str]]:
    """With the form of its field, and its times."""
    job = partial(slm.build_model, formula, data, **options)
    result, times = timed(lambda: slm.fit(job(), random_seed=0, progressbar=False))
    return result, [form_of(slm.model_of(result)), *times]


def simulated(n: int) -> pd.DataFrame:
    """A Matérn field with sd 1 on the unit square, from its spectrum on a fine torus."""
    rng, size, side = np.random.default_rng(0), 3072, 1.5
    kx, ky = (2 * np.pi * f(size, side / size) for f in (np.fft.fftfreq, np.fft.rfftfreq))
    kappa2 = 8 / RANGE**2
    root = np.sqrt(4 * np.pi * kappa2) / (kappa2 + kx[:, None] ** 2 + ky**2) * size / side
    field = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((size, size))) * root)
    points, z = rng.random((2, n)), rng.normal(size=n)
    mean = 1 + z + map_coordinates(field, points * size / side, order=1)
    value = mean + NOISE * rng.normal(size=n)
    return pd.DataFrame({"x": points[0], "y": points[1], "z": z, "truth": mean, "value": value})


def errors(predicted: pd.DataFrame, test: pd.DataFrame) -> list[str]:
    cells = [
        f"{np.sqrt(np.mean((predicted['mean'] - test[y]) ** 2)):.4f}" for y in ("value", "truth")
    ]
    if "2.5%" not in predicted:
        return [*cells, ""]
    return [*cells, f"{test.truth.between(predicted['2.5%'], predicted['97.5%']).mean():.1%}"]


def peer(
    command: list, train: pd.DataFrame, test: pd.DataFrame, option: str
) -> tuple[pd.DataFrame, list[str]]:
    """A peer writes its predictions, and prints a line of its version, setting and times."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("train", train), ("test", test)):
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        printed = subprocess.check_output([*command, folder, option], text=True)
        predicted = pd.DataFrame({"mean": np.loadtxt(Path(folder, "predicted.txt"))}, test.index)
    return predicted, printed.splitlines()[-1].split("; ")


def race(options: Namespace) -> None:
    """Cases are default, edge=LENGTH, gpboost=NEIGHBOURS and mgcv=BASIS_SIZE."""
    table = simulated(100_000 + HELD_OUT)
    train, test = table[HELD_OUT:], table[:HELD_OUT]
    fitted("value ~ matern(x, y, max_edge=0.04)", train[:2000])  # loads the kernels
    commands = {
        "gpboost": [sys.executable, PEERS / "run_gpboost.py"],
        "mgcv": [options.rscript, PEERS / "mgcv.R"],
    }
    for case in options.cases or ["default", "edge=0.02", "mgcv=40", "gpboost=20"]:
        name, _, value = case.partition("=")
        if name in commands:
            predicted, cells = peer(commands[name], train, test, value)
        else:
            result, cells = fitted(f"value ~ z + matern(x, y{_edge(value)})", train)
            predicted = slm.predict(result, test, what="mean", draws=200)
        pages.write(PAGE, [*TIMES, *ERRORS], [[f"`{case}`", *cells, *errors(predicted, test)]])


def yearly(options: Namespace) -> None:
    """Cases are default, edge=KM and sdmtmb=CUTOFF."""
    warnings.filterwarnings("ignore", "The range of")
    data = pd.read_csv(options.data / "pcod/pcod.csv")
    train, test = data[data.id % 5 > 0], data[data.id % 5 == 0]
    fitted("present ~ matern(X, Y)", train[:200], family="logit")  # loads the kernels
    for case in options.cases or ["default", "edge=20", "sdmtmb=10", "sdmtmb=5"]:
        name, _, value = case.partition("=")
        if name == "sdmtmb":
            predicted, cells = peer([options.rscript, PEERS / "sdmtmb.R"], train, test, value)
            p = expit(predicted["mean"])
        else:
            field = f"matern(X, Y{_edge(value)})"
            formula = f"present ~ depth_scaled + I(depth_scaled**2) + {field} + {field}:iid(year)"
            result, cells = fitted(formula, train, family="logit")
            p = slm.predict(result, test, what="mean", draws=1000)["mean"]
        loss = -np.log(np.where(test.present, p, 1 - p)).mean()
        pages.write(PAGE, [*TIMES, "Log loss"], [[f"`{case}`", *cells, f"{loss:.3f}"]])


def delta(options: Namespace) -> None:
    """Cases are default, edge=KM and sdmtmb=CUTOFF."""
    warnings.filterwarnings("ignore", "The range of")
    data = pd.read_csv(options.data / "pcod/pcod.csv")
    train, test = data[data.id % 5 > 0], data[data.id % 5 == 0]
    fitted("density ~ matern(X, Y)", train[:200], family="delta_gamma")  # loads the kernels
    for case in options.cases or ["default", "edge=20", "sdmtmb=10", "sdmtmb=3"]:
        name, _, value = case.partition("=")
        if name == "sdmtmb":
            predicted, cells = peer([options.rscript, PEERS / "sdmtmb_delta.R"], train, test, value)
        else:
            formula = f"density ~ depth_scaled + I(depth_scaled**2) + matern(X, Y{_edge(value)})"
            result, cells = fitted(formula, train, family="delta_gamma")
            predicted = slm.predict(result, test, what="mean", draws=1000)
        root = np.sqrt(predicted["mean"])
        deviance = (4 * (np.sqrt(test.density) - root) ** 2 / root).mean()
        pages.write(PAGE, [*TIMES, "Deviance"], [[f"`{case}`", *cells, f"{deviance:.2f}"]])


def _edge(length: str) -> str:
    return f", max_edge={length}" * bool(length)


def million(options: Namespace) -> None:
    table = simulated(2_000_000)
    train, test = table[:1_000_000], table[1_000_000:]

    def write(step: str, times: list[str]) -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        columns = ["Step", "Seconds", "CPU s", "Peak GB so far"]
        pages.write(PAGE, columns, [[step, *times, f"{peak:.1f}"]])

    result, (_, *times) = fitted("value ~ z + matern(x, y)", train)
    write("Building and fitting", times)
    predicted, times = timed(lambda: slm.predict(result, test, what="mean"))
    write("A million predictions", times)
    print(dict(zip(ERRORS, errors(predicted, test), strict=True)))
