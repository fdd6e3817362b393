"""From a design to a PyMC model, and the calls that take every step."""

from pymc_slm.model.building.build import build_model
