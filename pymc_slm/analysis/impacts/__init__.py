"""Direct, indirect and total impacts: on average, by area and by order of neighbour."""

from pymc_slm.analysis.impacts.averages import fit_impacts

__all__ = ["fit_impacts"]
