"""Pointwise likelihoods: the mathematics alone, one family to a file."""

from pymc_slm.likelihoods.base import Likelihood, Tilted
from pymc_slm.likelihoods.binomial import LINKS, Binomial
from pymc_slm.likelihoods.counts import NegativeBinomial, Poisson
from pymc_slm.likelihoods.gamma import Gamma
from pymc_slm.likelihoods.interval import Interval, NoisyInterval
from pymc_slm.likelihoods.location import Normal, StudentT

__all__ = [
    "LINKS",
    "Binomial",
    "Gamma",
    "Interval",
    "Likelihood",
    "NegativeBinomial",
    "NoisyInterval",
    "Normal",
    "Poisson",
    "StudentT",
    "Tilted",
]
