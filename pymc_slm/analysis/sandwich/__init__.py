"""Clustered uncertainty: the sandwich's covariance, and draws that have it."""

from pymc_slm.analysis.sandwich.covariance import is_wanted, sandwich, warn_of_serial_errors
from pymc_slm.analysis.sandwich.moving import follow
from pymc_slm.analysis.sandwich.residuals import dependence_of
from pymc_slm.analysis.sandwich.spread import Spread
