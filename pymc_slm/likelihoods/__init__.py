"""Pointwise likelihoods: the mathematics alone, one family to a file."""

from pymc_slm.likelihoods.base import Likelihood, Tilted
from pymc_slm.likelihoods.beta import Beta
from pymc_slm.likelihoods.binomial import LINKS, Binomial
from pymc_slm.likelihoods.counts import NegativeBinomial, Poisson
from pymc_slm.likelihoods.gamma import Gamma
from pymc_slm.likelihoods.interval import Interval, NoisyInterval
from pymc_slm.likelihoods.location import Normal, StudentT
from pymc_slm.likelihoods.ordinal import LogisticInterval
from pymc_slm.likelihoods.pooled import Pooled
from pymc_slm.likelihoods.ranges import Ranged
from pymc_slm.likelihoods.tweedie import TweedieAmounts
from pymc_slm.likelihoods.weibull import Weibull
from pymc_slm.likelihoods.zeros import Hurdle, ZeroInflated
