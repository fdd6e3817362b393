"""The families of a formula's response: one file and one object to each."""

from pymc_slm.families.base import Family, Given
from pymc_slm.families.gaussian import Gaussian
from pymc_slm.families.logit import Logit
from pymc_slm.families.negative_binomial import NegativeBinomial
from pymc_slm.families.poisson import Poisson
from pymc_slm.families.probit import Probit
from pymc_slm.families.response import Response
from pymc_slm.families.student_t import StudentT
from pymc_slm.families.threshold_probit import ThresholdProbit

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        StudentT(),
        Poisson(),
        NegativeBinomial(),
        Logit(),
        Probit(),
        ThresholdProbit(),
    )
}


def family_named(name: str) -> Family:
    """The family that a result records."""
    if name not in FAMILIES:
        raise ValueError(f"The family {name!r} is unknown to this version. Upgrade pymc-slm.")
    return FAMILIES[name]


__all__ = ["FAMILIES", "Family", "Gaussian", "Given", "Response", "family_named"]
