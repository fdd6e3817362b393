"""Integrated nested Laplace approximation of a latent Gaussian model."""

from pymc_slm.inference.inla.posterior.records import Options, Posterior
from pymc_slm.inference.inla.posterior.run import approximate
