"""Pointwise likelihoods: the mathematics alone, one family to a file."""

from pymc_slm.numerics.likelihoods.base import Likelihood, Tilted
from pymc_slm.numerics.likelihoods.beta import Beta
from pymc_slm.numerics.likelihoods.binomial import LINKS, Binomial
from pymc_slm.numerics.likelihoods.counts import NegativeBinomial, Poisson
from pymc_slm.numerics.likelihoods.gamma import Gamma
from pymc_slm.numerics.likelihoods.hazard import Hazard
from pymc_slm.numerics.likelihoods.interval import Interval, NoisyInterval
from pymc_slm.numerics.likelihoods.location import LogNormal, Normal, StudentT
from pymc_slm.numerics.likelihoods.ordinal import LogisticInterval
from pymc_slm.numerics.likelihoods.pooled import Pooled
from pymc_slm.numerics.likelihoods.ranges import Ranged
from pymc_slm.numerics.likelihoods.tweedie import TweedieAmounts
from pymc_slm.numerics.likelihoods.weibull import Weibull
from pymc_slm.numerics.likelihoods.zeros import Hurdle, ZeroInflated
