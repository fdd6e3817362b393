"""Priors for hyperparameters."""

from pymc_slm.distributions.support import support
from pymc_slm.priors.complexity import PCMixing, PCRange, PCSigma
from pymc_slm.priors.scaled_beta import ScaledBeta
