"""From a formula and a table to a PyMC model."""

from pymc_slm.formula.build import build_model
from pymc_slm.formula.design import Design, design_of, find_design
