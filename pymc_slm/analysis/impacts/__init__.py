"""Direct, indirect and total impacts: on average, by area and by order of neighbour."""

from pymc_slm.analysis.impacts.averages import fit_impacts
from pymc_slm.analysis.impacts.public import add_impacts, impacts, spillover
from pymc_slm.analysis.impacts.shocks import impulse_response
