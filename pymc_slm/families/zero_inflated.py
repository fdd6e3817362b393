"""With probability psi, y is a count with mean exp(eta), which may be zero too."""

import pymc as pm

from pymc_slm.families.negative_binomial import NegativeBinomialFamily
from pymc_slm.families.poisson import PoissonFamily
from pymc_slm.families.two_part import TwoPartFamily


class ZeroInflatedPoissonFamily(TwoPartFamily):
    name, distribution, counts = "zero_inflated_poisson", pm.ZeroInflatedPoisson, PoissonFamily()
    is_log_concave = False


class ZeroInflatedNegativeBinomialFamily(ZeroInflatedPoissonFamily):
    name = "zero_inflated_negative_binomial"
    distribution, counts = pm.ZeroInflatedNegativeBinomial, NegativeBinomialFamily()
