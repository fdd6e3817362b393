"""`variance=`: which noise it acts on, and the models that cannot take it."""

from dataclasses import replace

from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import FAMILIES, Family, GaussianFamily, Response
from pymc_slm.model.terms import Areal


def with_variance(
    arguments: Specification, family: Family, noise: Areal, response: Response
) -> tuple[Family, Areal]:
    """A family's own normal or t noise takes it if there is any, and otherwise the innovations."""
    if (asked := arguments.variance) is None:
        return family, noise
    is_robust, is_gaussian = asked == "robust", type(family) is GaussianFamily
    if is_robust and not is_gaussian:
        raise ValueError(
            f"variance='robust' is for family='gaussian', not {family.name!r}: behind a link, "
            "Student t tails leave the response without a mean or impacts that can be computed. "
            "For counts with outliers, use 'negative_binomial'."
        )
    if family.is_linear and not (is_gaussian and noise.is_row_noise):
        if is_robust and arguments.censoring is not None:
            raise ValueError("variance='robust' takes censoring= only under a lag or error kind.")
        return FAMILIES["student_t"] if is_robust else family, noise
    if not noise.is_row_noise:
        raise ValueError(
            f"variance={asked!r} acts on each row's own noise, and under family={family.name!r} "
            "only an autoregressive kind or 'iid' has any, with one row to each area."
        )
    if not family.is_log_concave:
        raise ValueError(
            f"variance={asked!r} does not go with family={family.name!r}, whose zeros could be "
            "put down to either. Use 'hurdle_poisson' or 'negative_binomial'."
        )
    return family, replace(noise, variance=response.variance, is_robust=is_robust)


def check_variance(design: Design) -> None:
    asked = design.arguments.variance
    has_effects = design.fixed_effects is not None or design.corrects_dummies
    if asked and has_effects and (asked == "robust" or design.dynamic):
        raise ValueError(
            f"variance={asked!r} does not go with fe() or such dummies here, since the correction "
            "of their bias assumes normal innovations, and in a dynamic model equal variances. Use "
            + ("iid(), or pass allow_bias=True." if design.corrects_dummies else "iid().")
        )
    if asked and design.arguments.endogenous is not None:
        raise ValueError(
            "variance= does not go with endogenous=, whose first stage assumes equal variances."
        )
