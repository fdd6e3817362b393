"""Tables to publish."""

from pymc_slm.reports.regression import regression_table
from pymc_slm.reports.table import RegressionTable
