"""Fitting by either back-end, one model or many."""

from pymc_slm.fitting.explain import explain
from pymc_slm.fitting.fit import fit
from pymc_slm.fitting.many import fit_many
