"""Integrated nested Laplace approximation of a latent Gaussian model."""

from pymc_slm.inla.posterior import Options, Posterior, approximate

__all__ = ["Options", "Posterior", "approximate"]
