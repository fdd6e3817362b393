"""Fitting by either back-end, and the workflows that fit many models."""

from pymc_slm.fitting.fit import fit

__all__ = ["fit"]
