"""Integrated nested Laplace approximation of a latent Gaussian model."""

from pymc_slm.inla.posterior import approximate
from pymc_slm.inla.records import Options, Posterior
