"""Bayesian spatial econometrics for PyMC, fitted by INLA or by NUTS."""

from pymc_slm import datasets
from pymc_slm.analysis import (
    add_impacts,
    agreement,
    average,
    compare,
    fitted,
    impacts,
    impulse_response,
    moran,
    predict,
    residuals,
    spillover,
)
from pymc_slm.classical import hausman_test, lr_test, maximum_likelihood
from pymc_slm.distributions import (
    BYM,
    BYM2,
    CAR,
    GMRF,
    ICAR,
    RW1,
    RW2,
    RW2D,
    SAC,
    BesagProper,
    Generic1,
    IntervalObserved,
    Leroux,
    Matern2D,
    Probit,
    SpatialError,
    SpatialLag,
)
from pymc_slm.fitting import fit, fit_many
from pymc_slm.formula import build_model
from pymc_slm.plots import (
    plot_compare,
    plot_impacts,
    plot_impulse_response,
    plot_joint,
    plot_map,
    plot_marginals,
    plot_smooth,
)
from pymc_slm.priors import PCMixing, PCSigma, ScaledBeta
from pymc_slm.reader import UnreadableModel
from pymc_slm.results import load, save, summary
from pymc_slm.selection import select_variables
from pymc_slm.weights import Weights, read_weights

__version__ = "0.1.0"

__all__ = [
    "BYM",
    "BYM2",
    "BesagProper",
    "CAR",
    "GMRF",
    "Generic1",
    "ICAR",
    "IntervalObserved",
    "Leroux",
    "Matern2D",
    "PCMixing",
    "PCSigma",
    "Probit",
    "RW1",
    "RW2",
    "RW2D",
    "SAC",
    "ScaledBeta",
    "SpatialError",
    "SpatialLag",
    "UnreadableModel",
    "Weights",
    "add_impacts",
    "agreement",
    "average",
    "build_model",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "fitted",
    "hausman_test",
    "impacts",
    "impulse_response",
    "load",
    "lr_test",
    "maximum_likelihood",
    "moran",
    "plot_compare",
    "plot_impacts",
    "plot_impulse_response",
    "plot_joint",
    "plot_map",
    "plot_marginals",
    "plot_smooth",
    "predict",
    "read_weights",
    "residuals",
    "save",
    "select_variables",
    "spillover",
    "summary",
]
