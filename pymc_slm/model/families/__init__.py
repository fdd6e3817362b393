"""The families of a formula's response: one file and one object to each."""

from pymc_slm.model.families.base import Family, Given
from pymc_slm.model.families.beta import BetaFamily
from pymc_slm.model.families.cox import CoxFamily
from pymc_slm.model.families.delta import DeltaGammaFamily, DeltaLogNormalFamily
from pymc_slm.model.families.gamma import GammaFamily
from pymc_slm.model.families.gaussian import GaussianFamily
from pymc_slm.model.families.hurdle import HurdlePoissonFamily
from pymc_slm.model.families.logit import LogitFamily
from pymc_slm.model.families.lognormal import LogNormalFamily
from pymc_slm.model.families.negative_binomial import NegativeBinomialFamily
from pymc_slm.model.families.ordinal import OrdinalLogitFamily, OrdinalProbitFamily
from pymc_slm.model.families.poisson import PoissonFamily
from pymc_slm.model.families.probit import ProbitFamily
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.student_t import StudentTFamily
from pymc_slm.model.families.threshold import ThresholdOrdinalFamily, ThresholdProbitFamily
from pymc_slm.model.families.tweedie import TweedieFamily
from pymc_slm.model.families.two_part import (
    ZeroInflatedNegativeBinomialFamily,
    ZeroInflatedPoissonFamily,
)
from pymc_slm.model.families.weibull import WeibullFamily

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
        LogNormalFamily(),
        BetaFamily(),
        TweedieFamily(),
        WeibullFamily(),
        CoxFamily(),
        OrdinalProbitFamily(),
        OrdinalLogitFamily(),
        ThresholdOrdinalFamily(),
        ZeroInflatedPoissonFamily(),
        ZeroInflatedNegativeBinomialFamily(),
        HurdlePoissonFamily(),
        DeltaGammaFamily(),
        DeltaLogNormalFamily(),
    )
}


def family_named(name: str) -> Family:
    """The family that a result records."""
    if name not in FAMILIES:
        raise ValueError(f"The family {name!r} is unknown to this version. Upgrade pymc-slm.")
    return FAMILIES[name]
