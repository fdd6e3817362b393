"""The families of a formula's response: one file and one object to each."""

from pymc_slm.families.base import Family, Given
from pymc_slm.families.beta import BetaFamily
from pymc_slm.families.gamma import GammaFamily
from pymc_slm.families.gaussian import GaussianFamily
from pymc_slm.families.hurdle import HurdlePoissonFamily
from pymc_slm.families.logit import LogitFamily
from pymc_slm.families.negative_binomial import NegativeBinomialFamily
from pymc_slm.families.ordinal import OrdinalLogitFamily, OrdinalProbitFamily
from pymc_slm.families.poisson import PoissonFamily
from pymc_slm.families.probit import ProbitFamily
from pymc_slm.families.response import Response
from pymc_slm.families.student_t import StudentTFamily
from pymc_slm.families.threshold_probit import ThresholdOrdinalFamily, ThresholdProbitFamily
from pymc_slm.families.tweedie import TweedieFamily
from pymc_slm.families.two_part import (
    ZeroInflatedNegativeBinomialFamily,
    ZeroInflatedPoissonFamily,
)
from pymc_slm.families.weibull import WeibullFamily

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        GaussianFamily(),
        StudentTFamily(),
        PoissonFamily(),
        NegativeBinomialFamily(),
        LogitFamily(),
        ProbitFamily(),
        ThresholdProbitFamily(),
        GammaFamily(),
        BetaFamily(),
        TweedieFamily(),
        WeibullFamily(),
        OrdinalProbitFamily(),
        OrdinalLogitFamily(),
        ThresholdOrdinalFamily(),
        ZeroInflatedPoissonFamily(),
        ZeroInflatedNegativeBinomialFamily(),
        HurdlePoissonFamily(),
    )
}


def family_named(name: str) -> Family:
    """The family that a result records."""
    if name not in FAMILIES:
        raise ValueError(f"The family {name!r} is unknown to this version. Upgrade pymc-slm.")
    return FAMILIES[name]
