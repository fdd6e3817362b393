"""Bayesian spatial econometrics for PyMC, fitted by INLA or by NUTS."""

from pymc_slm import datasets
from pymc_slm.analysis import agreement, average, compare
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
from pymc_slm.fitting import fit
from pymc_slm.formula import build_model
from pymc_slm.plots import (
    plot_compare,
    plot_impacts,
    plot_joint,
    plot_map,
    plot_marginals,
    plot_smooth,
)
from pymc_slm.priors import PCMixing, PCSigma, ScaledBeta
from pymc_slm.reader import UnreadableModel
from pymc_slm.results import summary
from pymc_slm.weights import Weights, read_weights
