"""What is computed from results: impacts, criteria, comparison, averaging and agreement."""

from pymc_slm.analysis.agreement import agreement
from pymc_slm.analysis.averaging import average
from pymc_slm.analysis.comparison import compare
from pymc_slm.analysis.cross_validation import cross_validate
from pymc_slm.analysis.impacts import add_impacts, fit_impacts, impacts, impulse_response, spillover
from pymc_slm.analysis.prediction import (
    exceedance,
    fitted,
    moran,
    predict,
    predictive_check,
    relative_risk,
    residuals,
    totals,
)
from pymc_slm.analysis.sensitivity import sensitivity
from pymc_slm.analysis.shares import variance_shares
from pymc_slm.analysis.standardisation import expected_counts
