"""Predictions, fitted values, residuals and checks of their spatial correlation."""

from pymc_slm.analysis.prediction.hazards import hazard_ratios
from pymc_slm.analysis.prediction.moran import moran
from pymc_slm.analysis.prediction.predict import predict
from pymc_slm.analysis.prediction.replicates import predictive_check
from pymc_slm.analysis.prediction.residuals import fitted, residuals
from pymc_slm.analysis.prediction.risks import exceedance, relative_risk
from pymc_slm.analysis.prediction.totals import totals
from pymc_slm.analysis.prediction.variogram import variogram
