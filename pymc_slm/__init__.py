"""Bayesian spatial econometrics for PyMC, fitted by INLA or by NUTS."""

from pymc_slm import datasets
from pymc_slm.analysis.comparing.agreement import agreement
from pymc_slm.analysis.comparing.averaging import average
from pymc_slm.analysis.comparing.comparison import compare
from pymc_slm.analysis.cross_validation import cross_validate
from pymc_slm.analysis.events import pretrend_test
from pymc_slm.analysis.exposures import attributable_cases, cumulative_risk, risk_by_lag
from pymc_slm.analysis.grids import prediction_grid
from pymc_slm.analysis.hypotheses import hypothesis
from pymc_slm.analysis.impacts import add_impacts, impacts, impulse_response, spillover
from pymc_slm.analysis.joint.carried import model_of
from pymc_slm.analysis.prediction import (
    exceedance,
    fitted,
    hazard_ratios,
    moran,
    predict,
    predictive_check,
    relative_risk,
    residuals,
    totals,
    variogram,
)
from pymc_slm.analysis.sensitivity import sensitivity
from pymc_slm.analysis.shares import variance_shares
from pymc_slm.analysis.standardisation import expected_counts
from pymc_slm.classical import hausman_test, lm_tests, lr_test, maximum_likelihood, moran_test
from pymc_slm.common import SlmWarning
from pymc_slm.fitting import explain, fit, fit_many
from pymc_slm.fitting.residuals import quantile_residuals
from pymc_slm.fitting.saving import save
from pymc_slm.inference.reader import UnreadableModel
from pymc_slm.model.building import build_model
from pymc_slm.model.building.flows import flow_model
from pymc_slm.model.building.patterns import point_pattern
from pymc_slm.model.design.aggregate import Aggregate
from pymc_slm.model.design.cluster_argument import Conley
from pymc_slm.model.distributions import (
    AR1,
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
    Kronecker,
    Leroux,
    Matern,
    Matern2D,
    Probit,
    SpatialError,
    SpatialLag,
    Tweedie,
)
from pymc_slm.model.joining import join
from pymc_slm.model.priors import PCMixing, PCRange, PCSigma, ScaledBeta
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.output.plots import (
    plot_anisotropy,
    plot_attributable_cases,
    plot_check,
    plot_compare,
    plot_cumulative_risk,
    plot_event,
    plot_flows,
    plot_impacts,
    plot_impulse_response,
    plot_joint,
    plot_map,
    plot_marginals,
    plot_mesh,
    plot_periods,
    plot_qq,
    plot_risk_by_lag,
    plot_smooth,
    plot_surface,
    plot_survival,
    plot_trends,
    plot_variogram,
    plot_weights,
)
from pymc_slm.output.reports import regression_table
from pymc_slm.results import load, summary
from pymc_slm.selection import select_variables
from pymc_slm.weights import Blend, Decay, Weights, read_weights

__version__ = "0.2.0"

__all__ = [
    "AR1",
    "Aggregate",
    "BYM",
    "BYM2",
    "BesagProper",
    "Blend",
    "CAR",
    "Conley",
    "Decay",
    "GMRF",
    "Generic1",
    "ICAR",
    "IntervalObserved",
    "Kronecker",
    "Leroux",
    "Matern",
    "Matern2D",
    "Mesh",
    "PCMixing",
    "PCRange",
    "PCSigma",
    "Probit",
    "RW1",
    "RW2",
    "RW2D",
    "SAC",
    "ScaledBeta",
    "SlmWarning",
    "SpatialError",
    "SpatialLag",
    "Tweedie",
    "UnreadableModel",
    "Weights",
    "add_impacts",
    "agreement",
    "attributable_cases",
    "average",
    "build_model",
    "compare",
    "cross_validate",
    "cumulative_risk",
    "datasets",
    "exceedance",
    "expected_counts",
    "explain",
    "fit",
    "fit_many",
    "fitted",
    "flow_model",
    "hausman_test",
    "hazard_ratios",
    "hypothesis",
    "impacts",
    "impulse_response",
    "join",
    "lm_tests",
    "load",
    "lr_test",
    "maximum_likelihood",
    "model_of",
    "moran",
    "moran_test",
    "plot_anisotropy",
    "plot_attributable_cases",
    "plot_check",
    "plot_qq",
    "quantile_residuals",
    "plot_compare",
    "plot_cumulative_risk",
    "plot_event",
    "plot_flows",
    "plot_impacts",
    "plot_impulse_response",
    "plot_joint",
    "plot_map",
    "plot_marginals",
    "plot_mesh",
    "plot_periods",
    "plot_risk_by_lag",
    "plot_smooth",
    "plot_surface",
    "plot_survival",
    "plot_trends",
    "plot_variogram",
    "plot_weights",
    "point_pattern",
    "predict",
    "predictive_check",
    "prediction_grid",
    "pretrend_test",
    "read_weights",
    "regression_table",
    "relative_risk",
    "residuals",
    "risk_by_lag",
    "save",
    "select_variables",
    "sensitivity",
    "spillover",
    "summary",
    "totals",
    "variance_shares",
    "variogram",
]
