"""Fitting by either back-end, and the workflows that fit many models."""

from pymc_slm.fitting.fit import fit
from pymc_slm.fitting.likelihood import hausman_test, lr_test, maximum_likelihood
from pymc_slm.fitting.many import fit_many
from pymc_slm.fitting.selection import select_variables

__all__ = ["fit", "fit_many", "hausman_test", "lr_test", "maximum_likelihood", "select_variables"]
