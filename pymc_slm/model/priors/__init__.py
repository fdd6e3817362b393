"""Priors for hyperparameters."""

from pymc_slm.model.distributions.support import support
from pymc_slm.model.priors.complexity import PCMixing, PCRange, PCSigma
from pymc_slm.model.priors.scaled_beta import ScaledBeta
