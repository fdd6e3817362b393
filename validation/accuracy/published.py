"""The published examples, with the priors of their papers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_slm as slm

BOSTON = (
    "log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + rw2(NOX, scale=False) + I(RM^2) + AGE + log(DIS)"
    " + log(RAD) + TAX + PTRATIO + B + log(LSTAT)"
)


def pines(folder: Path, field: str) -> pm.Model:
    counts = pd.read_csv(folder / "japanese_pines" / "counts.csv")["Ntrees"]
    with pm.Model() as model:
        if field == "bym":
            W = slm.read_weights(folder / "japanese_pines" / "counts_rook.gal")
            spatial, iid = pm.Gamma("tau_spatial", 0.1, 0.1), pm.Gamma("tau_iid", 0.001, 0.001)
            x = slm.BYM("field", tau_spatial=spatial, tau_iid=iid, W=W)
        else:
            x = slm.RW2D("field", tau=pm.Gamma("tau", 0.001, 0.001), nrow=10, ncol=10)
        pm.Poisson("y", pm.math.exp(pm.Flat("beta") + x), observed=counts)
    return model


def rongelap(folder: Path, field: str) -> pm.Model:
    """Counts with time as the exposure. The paper fixes the Matérn field; here it is estimated."""
    sites = pd.read_csv(folder / "rongelap" / "grid_5x5.csv")
    with pm.Model() as model:
        level = pm.Flat("beta")
        if field == "matern2d":
            reach, sigma = pm.Gamma("range", 4, 1), pm.HalfNormal("sigma")
            x = slm.Matern2D("field", range=reach, sigma=sigma, nrow=5, ncol=5)
        else:
            x = slm.RW2D("field", tau=pm.Gamma("tau", 1, 1), nrow=5, ncol=5)
        pm.Poisson("y", sites["time"].to_numpy() * pm.math.exp(level + x), observed=sites["count"])
    return model


def boston_smooth(folder: Path, kind: str) -> pm.Model:
    tracts = pd.read_csv(folder / "boston" / "boston.csv").query("CMEDV < 50")
    W = slm.read_weights(folder / "boston" / "boston_490_queen.gal")
    lagged = kind in ("slm", "sdm")
    coefficient = pm.Normal.dist(0, 100 if lagged else np.sqrt(1000))
    priors = {
        "beta": coefficient,
        "gamma": coefficient,
        "beta[Intercept]": coefficient if lagged else pm.Flat.dist(),
        "rho": pm.Uniform.dist(*W.rho_bounds),
        "lam": pm.Uniform.dist(*W.rho_bounds),
        "tau": pm.Gamma.dist(1, 5e-5) if kind == "slx" else pm.Gamma.dist(0.01, 0.01),
        "tau_rw2_NOX": pm.Gamma.dist(1, 1),
    }
    return slm.build_model(BOSTON, tracts, W, kind, id="id", priors=priors)


def italy(folder: Path, formula: str) -> pm.Model:
    districts = pd.read_csv(folder / "italy" / "italy.csv")
    W = slm.read_weights(folder / "italy" / "italy.gal")
    priors = {"beta": pm.Normal.dist(0, np.sqrt(1000)), "tau": pm.Gamma.dist(0.01, 0.01)}
    return slm.build_model(formula, districts, W, "sac", id="id", priors=priors)


def published_cases(folder: Path) -> dict[str, Callable[[], pm.Model]]:
    kinds = ("sem", "slm", "sdm", "sdem", "slx")
    return (
        {f"pines_{field}": partial(pines, folder, field) for field in ("bym", "rw2d")}
        | {f"rongelap_{field}": partial(rongelap, folder, field) for field in ("matern2d", "rw2d")}
        | {f"boston_smooth_{kind}": partial(boston_smooth, folder, kind) for kind in kinds}
        | {
            "italy_intercept": partial(italy, folder, "TURNOUT01 ~ 1"),
            "italy_gdp": partial(italy, folder, "TURNOUT01 ~ log(GDPCAP)"),
        }
    )
