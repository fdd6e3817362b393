"""INLA against NUTS, on one model and so on one mesh. The meshes are coarse, for the sampler."""

import time
import warnings
from argparse import Namespace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_slm as slm
from pymc_slm.formula import design_of
from pymc_slm.results import marginal_of


def rongelap(folder: Path) -> pm.Model:
    data = pd.read_csv(folder / "rongelap/rongelap.csv")
    formula = "count ~ matern(x, y, max_edge=60, border=2000)"
    return slm.build_model(formula, data, family="poisson", offset="log(time)")


def pines(folder: Path) -> pm.Model:
    points, square = (
        pd.read_csv(folder / "japanese_pines/points.csv"),
        [(0, 0), (1, 0), (1, 1), (0, 1)],
    )
    return slm.point_pattern("~ matern(x, y, max_edge=0.07)", points, window=square, cell=0.05)


def bei(folder: Path) -> pm.Model:
    points, grid, window = (
        pd.read_csv(folder / f"bei/{n}.csv") for n in ("points", "grid", "window")
    )
    return slm.point_pattern("~ elev + grad + matern(x, y, max_edge=35)", points, grid, window)


def pcod(folder: Path) -> pm.Model:
    formula = "present ~ depth_scaled + I(depth_scaled**2) + matern(X, Y, max_edge=9)"
    return slm.build_model(formula, pd.read_csv(folder / "pcod/pcod.csv"), family="logit")


CASES = {case.__name__: case for case in (rongelap, pines, bei, pcod)}


def reference(model: pm.Model, path: Path) -> xr.Dataset:
    """The draws of the parameters, with the mean and sd of each row's predictor."""
    if not path.exists():
        start = time.perf_counter()
        run = slm.fit(
            model, "nuts", draws=1500, chains=2, cores=1, tune=400, random_seed=1, progressbar=False
        )
        posterior = run["posterior"].to_dataset()
        kept = posterior[["beta", *design_of(model).parameters]]
        kept["eta_mean"], kept["eta_sd"] = (
            f(("chain", "draw")) for f in (posterior.eta.mean, posterior.eta.std)
        )
        steps, diverged = (
            run["sample_stats"]["n_steps"].mean(),
            run["sample_stats"]["diverging"].sum(),
        )
        kept.attrs = {
            "seconds": time.perf_counter() - start,
            "steps": float(steps),
            "diverged": int(diverged),
        }
        kept.to_netcdf(path, engine="h5netcdf")
    return xr.load_dataset(path, engine="h5netcdf")


def main(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "The range of")
    print("| Data | Vertices | Coefficients | Hyperparameters | Predictors | ESS | Divergent |")
    print("|---|---|---|---|---|---|---|")
    for name in options.cases or CASES:
        model = CASES[name](options.data)
        long = reference(model, options.cache / f"slm_points_{name}.nc")
        result, design = slm.fit(model, random_seed=0, progressbar=False), design_of(model)
        beta, eta = (marginal_of(result, each, "posterior") for each in ("beta", "eta"))
        ours, theirs = (
            np.log([np.ravel(draws[each]) for each in design.parameters])
            for draws in (result["posterior"], long)
        )
        sampled = long["beta"].values.reshape(-1, len(beta))
        cells = [
            f"{np.max(abs(a - c) / d):.2f}, {np.max(abs(b / d - 1)):.0%}"
            for a, b, c, d in [
                (beta.mean, beta.sd, sampled.mean(axis=0), sampled.std(axis=0)),
                (ours.mean(axis=1), ours.std(axis=1), theirs.mean(axis=1), theirs.std(axis=1)),
                (eta.mean, eta.sd, long["eta_mean"].values, long["eta_sd"].values),
            ]
        ]
        ess = min(float(each.min()) for each in az.ess(long[["beta", *design.parameters]]).values())
        vertices = len(design.effects[0].levels)
        print(f"| {name} | {vertices:,} | {' | '.join(cells)} | {ess:.0f} | {long.diverged} |")
        print(
            "NUTS took {seconds:.0f} s, at {steps:.0f} steps a draw.".format(**long.attrs),
            flush=True,
        )
