"""Speed beside peers, with each one's accuracy on rows that it has not seen."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates
from scipy.special import expit

import pymc_slm as slm
from validation.fields.cases import form_of

PEERS = Path(__file__).with_name("peers")
RANGE, NOISE, HELD_OUT = 0.2, 0.5, 20_000


@contextmanager
def timed(name: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(
        f"{name}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU",
        flush=True,
    )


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


def report(predicted: np.ndarray, test: pd.DataFrame) -> None:
    errors = [np.sqrt(np.mean((predicted - test[name]) ** 2)) for name in ("value", "truth")]
    print("  held-out RMSE {:.4f}, and against the true mean {:.4f}".format(*errors), flush=True)


def coverage(predicted: pd.DataFrame, test: pd.DataFrame) -> None:
    share = test.truth.between(predicted["2.5%"], predicted["97.5%"]).mean()
    print(f"  95% intervals hold the true mean in {share:.1%} of rows", flush=True)


def peer(command: list, train: pd.DataFrame, test: pd.DataFrame, *options: object) -> np.ndarray:
    """A peer prints its own time, and writes its predictions."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("train", train), ("test", test)):
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run([*command, folder, *map(str, options)], check=True)
        return np.loadtxt(Path(folder, "predicted.txt"))


def race(options: Namespace) -> None:
    """Cases are default, edge=LENGTH, gpboost=NEIGHBOURS and mgcv=BASIS_SIZE."""
    table = simulated(100_000 + HELD_OUT)
    train, test = table[HELD_OUT:], table[:HELD_OUT]
    slm.fit(
        slm.build_model("value ~ matern(x, y, max_edge=0.04)", train[:50]),
        integration="mode",
        draws=2,
        progressbar=False,
    )
    for case in options.cases or ["default", "edge=0.02", "mgcv=40", "gpboost=20"]:
        name, _, value = case.partition("=")
        if name == "gpboost":
            report(peer([sys.executable, PEERS / "run_gpboost.py"], train, test, value), test)
        elif name == "mgcv":
            report(peer([options.rscript, PEERS / "mgcv.R"], train, test, value), test)
        else:
            with timed(f"pymc-slm, {case}"):
                model = slm.build_model(
                    f"value ~ z + matern(x, y{f', max_edge={value}' * bool(value)})", train
                )
                result = slm.fit(model, random_seed=0, progressbar=False)
            print(" ", form_of(slm.model_of(result)))
            predicted = slm.predict(result, model, test, what="mean", draws=200)
            report(predicted["mean"].to_numpy(), test)
            coverage(predicted, test)


def yearly(options: Namespace) -> None:
    """Cases are default, edge=KM and sdmtmb=CUTOFF."""
    warnings.filterwarnings("ignore", "The range of")
    data = pd.read_csv(options.data / "pcod/pcod.csv")
    train, test = data[data.id % 5 > 0], data[data.id % 5 == 0]
    for case in options.cases or ["default", "edge=20", "sdmtmb=10"]:
        name, _, value = case.partition("=")
        if name == "sdmtmb":
            p = expit(peer([options.rscript, PEERS / "sdmtmb.R"], train, test, value))
        else:
            field = f"matern(X, Y{f', max_edge={value}' * bool(value)})"
            formula = f"present ~ depth_scaled + I(depth_scaled**2) + {field} + {field}:iid(year)"
            with timed(f"pymc-slm, {case}"):
                model = slm.build_model(formula, train, family="logit")
                result = slm.fit(model, random_seed=0, progressbar=False)
            print(" ", form_of(slm.model_of(result)))
            p = slm.predict(result, model, test, what="mean", draws=1000)["mean"].to_numpy()
        print(
            f"  held-out log loss {-np.log(np.where(test.present, p, 1 - p)).mean():.4f}",
            flush=True,
        )


def million(options: Namespace) -> None:
    table = simulated(2_000_000)
    train, test = table[:1_000_000], table[1_000_000:]

    def peak() -> None:
        print(f"  peak so far {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")

    with timed("build and fit"):
        model = slm.build_model("value ~ z + matern(x, y)", train)
        result = slm.fit(model, random_seed=0, progressbar=False)
    peak()
    print(form_of(slm.model_of(result)), slm.summary(result)[["mean", "sd"]][:5], sep="\n")
    with timed("predict"):
        predicted = slm.predict(result, model, test, what="mean")
    peak()
    report(predicted["mean"].to_numpy(), test)
    coverage(predicted, test)
