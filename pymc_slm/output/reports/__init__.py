"""Tables to publish."""

from pymc_slm.output.reports.regression import regression_table
from pymc_slm.output.reports.table import RegressionTable
