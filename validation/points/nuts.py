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
from scipy.spatial import KDTree

import pymc_slm as slm
from pymc_slm.model.design import design_of
from pymc_slm.numerics.mesh.elements import delaunay
from pymc_slm.results import marginal_of
from validation import pages


def rongelap(folder: Path) -> pm.Model:
    data = pd.read_csv(folder / "rongelap/rongelap.csv")
    # The counts are nearly exact, so a coarse mesh must have a vertex at each site.
    sites = data[["x", "y"]].to_numpy(float)
    around = slm.Mesh(sites, max_edge=400, border=2000).vertices
    vertices = np.vstack([sites, around[KDTree(sites).query(around)[0] > 100]])
    triangles = delaunay((vertices - sites.mean(axis=0)) / 1000)
    mesh = slm.Mesh.from_triangles(vertices, triangles)
    formula = "count ~ matern(x, y)"
    return slm.build_model(formula, data, family="poisson", offset="log(time)", mesh=mesh)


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
    return slm.point_pattern("~ elev + grad + matern(x, y, max_edge=45)", points, grid, window)


def pcod(folder: Path) -> pm.Model:
    formula = "present ~ depth_scaled + I(depth_scaled**2) + matern(X, Y, max_edge=13)"
    return slm.build_model(formula, pd.read_csv(folder / "pcod/pcod.csv"), family="logit")


CASES = {case.__name__: case for case in (rongelap, pines, bei, pcod)}


def chain(model: pm.Model, path: Path, seed: int) -> xr.Dataset:
    """The draws of the parameters, and two moments of each row's predictor."""
    if not path.exists():
        start, options = time.process_time(), {"chains": 1, "cores": 1, "progressbar": False}
        run = slm.fit(model, "nuts", draws=1000, tune=300, random_seed=seed, **options)
        posterior, stats = run["posterior"].to_dataset(), run["sample_stats"]
        kept = posterior[["beta", *design_of(model).parameters]]
        kept["eta"], kept["eta2"] = (posterior.eta.mean("draw"), (posterior.eta**2).mean("draw"))
        kept["diverged"] = stats["diverging"].sum("draw")
        kept.to_netcdf(path, engine="h5netcdf")
        steps = float(stats["n_steps"].mean())
        print(
            f"A chain took {time.process_time() - start:.0f} s of CPU, {steps:.0f} steps a draw.",
            flush=True,
        )
    return xr.load_dataset(path, engine="h5netcdf").assign_coords(chain=[seed])


def main(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "The range of")
    columns = ["Data", "Vertices", "Chains", "Coefficients", "Hyperparameters", "Predictors"]
    for name in options.cases or CASES:
        model = CASES[name](options.data)
        paths = {k: options.cache / f"slm_points_{name}_{k}.nc" for k in range(options.chains)}
        long = xr.concat([chain(model, path, seed) for seed, path in paths.items()], "chain")
        first, second = (long[each].mean("chain").values for each in ("eta", "eta2"))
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
                (eta.mean, eta.sd, first, np.sqrt(second - first**2)),
            ]
        ]
        ess = min(float(each.min()) for each in az.ess(long[["beta", *design.parameters]]).values())
        vertices, diverged = len(design.effects[0].levels), int(long.diverged.sum())
        row = [name, f"{vertices:,}", options.chains, *cells, f"{ess:.0f}", diverged]
        pages.write("points.md", [*columns, "ESS", "Divergent"], [row])
