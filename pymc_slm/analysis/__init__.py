"""What is computed from results: impacts, criteria, comparison, averaging and agreement."""

from pymc_slm.analysis.agreement import agreement
from pymc_slm.analysis.averaging import average
from pymc_slm.analysis.comparison import compare
from pymc_slm.analysis.impacts import add_impacts, fit_impacts, impacts, impulse_response, spillover
from pymc_slm.analysis.prediction import fitted, moran, predict, residuals

__all__ = [
    "add_impacts",
    "agreement",
    "average",
    "compare",
    "fit_impacts",
    "fitted",
    "impacts",
    "impulse_response",
    "moran",
    "predict",
    "residuals",
    "spillover",
]
