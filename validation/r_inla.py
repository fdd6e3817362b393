"""Against the posteriors that R-INLA 25.6.7 saved: python -m validation.r_inla --data FOLDER

The authors of Latte.jl ran and published them. The command fails if a figure misses its limit.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
import pymc as pm
from scipy import sparse

import pymc_slm as slm
from validation import pages

# In sds of the reference for a mean, and as a share for an sd.
LIMIT = 0.1
# By dense quadrature of the same finite-element model. R-INLA's first two are too narrow.
QUADRATURE = pd.DataFrame(
    {"mean": [0.4195, 2.005, 0.5247], "sd": [0.1111, 0.401, 0.0566]},
    ["range", "sigma", "sigma_noise"],
)

# A model, and its variables in the order of R-INLA's rows.
Case = tuple[pm.Model, list[str]]


def _priors(*scales: str) -> dict:
    return {"beta": pm.Normal.dist(0, 10)} | {name: slm.PCSigma.dist(1, 0.01) for name in scales}


def scotland(folder: Path, data: pd.DataFrame) -> Case:
    i, j = pd.read_csv(folder / "edges.csv").to_numpy().T - 1
    links = sparse.coo_array(([1.0] * len(i), (i, j)), (len(data), len(data)))
    W, names = (
        slm.Weights(links + links.T, ids=data["Region"]),
        ["icar_Region", "sigma_icar_Region"],
    )
    formula = "Counts ~ I(X / 10) + icar(Region) + offset(log(E))"
    model = slm.build_model(formula, data, W, family="poisson", priors=_priors(names[1]))
    return model, ["beta", *names]


def epil(folder: Path, data: pd.DataFrame) -> Case:
    formula = (
        "y ~ log(Base / 4) + Trt + I(Trt * log(Base / 4)) + log(Age) + V4 + iid(Ind) + iid(rand)"
    )
    scales = ["sigma_iid_Ind", "sigma_iid_rand"]
    model = slm.build_model(formula, data, family="poisson", priors=_priors(*scales))
    return model, ["beta", *scales]


def seeds(folder: Path, data: pd.DataFrame) -> Case:
    formula, priors = "r ~ x1 * x2 + iid(plate)", _priors("sigma_iid_plate")
    model = slm.build_model(formula, data, family="logit", trials="n", priors=priors)
    return model, ["beta", "iid_plate", "sigma_iid_plate"]


def spdetoy(folder: Path, data: pd.DataFrame) -> Case:
    vertices, triangles = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).to_numpy()
        for name in ("vertices", "triangles")
    )
    scales = {
        "range_matern_s1_s2": slm.PCRange.dist(0.3, 0.5),
        "sigma_matern_s1_s2": slm.PCSigma.dist(1, 0.5),
        "sigma_noise": slm.PCSigma.dist(1, 0.5),
    }
    mesh = slm.Mesh.from_triangles(vertices, triangles - 1)
    model = slm.build_model("y ~ matern(s1, s2)", data, mesh=mesh, priors=_priors() | scales)
    return model, ["beta", *scales, "matern_s1_s2"]


def compared(case: str, shared: Path) -> pd.DataFrame:
    """Our `gap` in the reference's sds, and the `ratio` of the sds, for each of its rows."""
    folder = shared / "data" / "r_inla" / case
    model, names = CASES[case](folder, pd.read_csv(folder / "data.csv"))
    result = slm.fit(model, progressbar=False, random_seed=0)
    ours = pd.concat([slm.summary(result, var_names=[name]) for name in names])
    theirs = pd.read_csv(folder / "posterior.csv", index_col="name")
    ours = ours.set_axis(theirs.index)
    theirs = QUADRATURE if case == "spdetoy" else theirs
    gap, ratio = (ours["mean"] - theirs["mean"]) / theirs["sd"], ours["sd"] / theirs["sd"]
    return pd.DataFrame({"gap": gap, "ratio": ratio}).loc[theirs.index]


CASES = {case.__name__: case for case in (scotland, epil, seeds, spdetoy)}
TITLES = {
    "scotland": "Scottish lip cancer: Poisson, `icar`",
    "epil": "Epilepsy: Poisson, two `iid`",
    "seeds": "Seeds: logit, `iid`",
    "spdetoy": "`SPDEtoy`: Matérn, against quadrature",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds data/r_inla")
    shared, failed = parser.parse_args().data, False
    rows = []
    for case in CASES:
        gap, ratio = (table := compared(case, shared))["gap"].abs(), table["ratio"]
        ratios = f"{ratio.min():.2f}–{ratio.max():.2f}"
        rows.append([TITLES[case], len(gap), f"{gap.max():.2f}", ratios])
        failed |= not (max(gap.max(), (ratio - 1).abs().max()) < LIMIT)
    columns = ["Case", "Quantities", "Largest gap in means, in sds", "Ratio of sds"]
    pages.write("../docs/from-r.md", columns, rows)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
