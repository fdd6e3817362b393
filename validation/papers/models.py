"""The publications' models, with their own data, weights and priors."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_slm as slm
from validation.papers.sources import Sources

KINDS = ("SEM", "SLM", "SDM", "SDEM", "SLX")
BOSTON = (
    "log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX^2) + I(RM^2) + AGE + log(DIS) + log(RAD)"
    " + TAX + PTRATIO + B + log(LSTAT)"
)
BOSTON_MEDIAN = (
    "log(median) ~ CRIM + ZN + INDUS + CHAS + I((NOX*10)^2) + I(RM^2) + AGE + log(DIS) + log(RAD)"
    " + TAX + PTRATIO + I(BB/100) + log(I(LSTAT/100))"
)
KATRINA = (
    "y1 ~ flood_depth + log_medinc + small_size + large_size + low_status_customers"
    " + high_status_customers + owntype_sole_proprietor + owntype_national_chain"
)
ITALY = {"intercept": "TURNOUT01 ~ 1", "gdp": "TURNOUT01 ~ log(GDPCAP)"}
NEIGHBOURS = range(5, 36)
K_PRIORS = {"uniform": None, "inverse_square": {k: k**-2.0 for k in NEIGHBOURS}}


def coefficient_priors(variance: float, flat_intercept: bool = False) -> dict[str, Any]:
    priors = {name: pm.Normal.dist(0, np.sqrt(variance)) for name in ("beta", "gamma")}
    return priors | ({"beta[Intercept]": pm.Flat.dist()} if flat_intercept else {})


def slm_priors(kind: str, bounds: tuple[float, float]) -> dict[str, Any]:
    """The priors of GBR 2017, which differ between lag models and the rest."""
    lagged = kind in ("SLM", "SDM")
    return coefficient_priors(1e4 if lagged else 1e3, flat_intercept=not lagged) | {
        "rho": pm.Uniform.dist(*bounds),
        "lam": pm.Uniform.dist(*bounds),
    }


def gaussian(
    formula: str, data: pd.DataFrame, W: slm.Weights, kind: str, **priors: Any
) -> pm.Model:
    """A Gaussian model under the priors of GBR 2017 and PB 2023."""
    tau = pm.Gamma.dist(1, 5e-5) if kind == "SLX" else pm.Gamma.dist(0.01, 0.01)
    priors = slm_priors(kind, W.rho_bounds) | {"tau": tau} | priors
    return slm.build_model(
        formula, data, W, kind.lower(), id="id", lag_intercept=False, priors=priors
    )


def boston_490(sources: Sources, kind: str, formula: str = BOSTON, **priors: Any) -> pm.Model:
    """GBR 2017: the tracts whose value is below the cap."""
    data = sources.table("boston/boston.csv").query("CMEDV < 50")
    return gaussian(formula, data, sources.weights("boston/boston_490_queen.gal"), kind, **priors)


def boston_capped(sources: Sources, kind: str) -> pm.Model:
    """GBR 2017: all tracts, with the 16 capped values missing."""
    data = sources.table("boston/boston.csv")
    data["CMEDV"] = data["CMEDV"].where(data["CMEDV"] < 50)
    return gaussian(BOSTON, data, sources.weights("boston/boston_queen.gal"), kind)


def boston_censored(sources: Sources, limits: bool = False) -> pm.Model:
    """PB 2023: all tracts, with 17 medians missing, and if asked the limits that they pass."""
    data, W = sources.table("boston/boston.csv"), sources.weights("boston/boston_queen.gal")
    priors = slm_priors("SDEM", W.rho_bounds) | {"tau": pm.Gamma.dist(0.01, 0.01)}
    lower = np.where(data["censored"] == "right", np.log(50_000), np.nan)
    upper = np.where(data["censored"] == "left", np.log(5_000), np.nan)
    censoring = (lower, upper) if limits else None
    return slm.build_model(
        BOSTON_MEDIAN, data, W, "sdem", id="id", priors=priors, censoring=censoring
    )


def boston_car(sources: Sources, kind: str) -> pm.Model:
    """BGR 2015: "icar" (R-INLA's besag) or "leroux", plus Gaussian noise."""
    data, W = sources.table("boston/boston.csv"), sources.weights("boston/boston_rook.gal")
    shape, rate = (1, 5e-5) if kind == "icar" else (0.001, 0.001)
    priors = coefficient_priors(1e3, flat_intercept=kind == "icar")
    priors |= {name: pm.Gamma.dist(shape, rate) for name in ("tau", "tau_noise")}
    return slm.build_model(BOSTON, data, W, kind, id="id", priors=priors)


def katrina(sources: Sources, kind: str) -> pm.Model:
    """GBR 2017: a probit link on the field. Its SLX is a plain probit regression."""
    data, W = sources.table("katrina/katrina.csv"), sources.weights("katrina/katrina_knn11.gal")
    priors = slm_priors(kind, W.rho_bounds)
    return slm.build_model(
        KATRINA, data, W, kind.lower(), "probit", id="id", priors=priors, latent_noise=kind != "SLX"
    )


def katrina_by_k(sources: Sources) -> dict[int, pm.Model]:
    """GBR 2017: the lag model on each graph of k nearest neighbours."""
    data = sources.table("katrina/katrina.csv")
    nearest = sources.table("katrina/katrina_knn35.csv").set_index("id")
    models = {}
    for k in NEIGHBOURS:
        W = slm.Weights(dict(zip(nearest.index, nearest.to_numpy()[:, :k].tolist(), strict=True)))
        priors = slm_priors("SLM", (0, 1))
        models[k] = slm.build_model(KATRINA, data, W, "slm", "probit", id="id", priors=priors)
    return models


def italy(sources: Sources, name: str) -> pm.Model:
    """GBR 2020: the SAC model named "intercept" or "gdp"."""
    priors = coefficient_priors(1e3) | {"tau": pm.Gamma.dist(0.01, 0.01)}
    priors |= {name: pm.Uniform.dist(-1, 1) for name in ("rho", "lam")}
    data, W = sources.table("italy/italy.csv"), sources.weights("italy/italy.gal")
    return slm.build_model(ITALY[name], data, W, "sac", id="id", priors=priors)
