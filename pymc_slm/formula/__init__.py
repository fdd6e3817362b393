"""From a formula and a table to a PyMC model."""

from pymc_slm.formula.build import build_model
from pymc_slm.formula.design import Derivative, Design, Effect, design_of, find_design

__all__ = ["Derivative", "Design", "Effect", "build_model", "design_of", "find_design"]
