"""Variable selection: which terms of a formula the data support."""

from pymc_slm.selection.select import select_variables
from pymc_slm.selection.selection import Selection
