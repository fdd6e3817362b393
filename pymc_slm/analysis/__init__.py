"""What is computed from results: impacts, criteria, comparison, averaging and agreement."""

from pymc_slm.analysis.agreement import agreement
from pymc_slm.analysis.averaging import average
from pymc_slm.analysis.comparison import compare

__all__ = ["agreement", "average", "compare"]
