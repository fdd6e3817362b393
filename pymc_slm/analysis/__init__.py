"""What is computed from results: impacts, criteria, comparison, averaging and agreement."""

from pymc_slm.analysis.agreement import agreement
from pymc_slm.analysis.averaging import average
from pymc_slm.analysis.comparison import compare
from pymc_slm.analysis.impacts import fit_impacts

__all__ = ["fit_impacts", "agreement", "average", "compare"]
