"""Predictions, fitted values, residuals and a check of their spatial correlation."""

from pymc_slm.analysis.prediction.moran import moran
from pymc_slm.analysis.prediction.predict import predict
from pymc_slm.analysis.prediction.residuals import fitted, residuals

__all__ = ["fitted", "moran", "predict", "residuals"]
