"""Fixed effects of counts: where they are consistent, and what zeros leave of them."""

from dataclasses import replace

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.families.amounts import Amounts
from pymc_slm.model.families.response import rows_of
from pymc_slm.numerics.panel.separation import unbounded


def with_amounts(design: Design) -> Design:
    """Beside fe(), a Poisson response need not be whole."""
    y = design.response.y
    if design.fixed_effects is None or design.family.is_linear or not (y[y > 0] % 1).any():
        return design
    return replace(design, family=Amounts(design.response))


def check_counts(design: Design) -> None:
    if (fixed := design.fixed_effects) is None or fixed.vanishing is None:
        return
    if design.noise.names:
        raise ValueError(
            f"For counts, {fixed.text} cannot go with the latent field of kind={design.kind!r}: "
            "few rows a level would bias its parameters. Pass latent_noise=False, with kind='iid' "
            "or for Durbin terms 'slx'. To keep the field, write "
            f"iid({fixed.factors[0].call.arguments[0]}) and between(x)."
        )
    y, linear, is_live = design.response.y, design.linear, fixed.is_live
    if (lost := design.response.known & ~is_live).any():
        levels = [
            f"{factor.text}: {show(factor.levels[empty])}"
            for factor in fixed.factors
            if (empty := factor.matrix.T @ (y > 0) == 0).any()
        ]
        warn(
            f"{lost.sum():,} rows are zeros that the effects alone explain"
            f"{f' (only zeros in {"; ".join(levels)})' * bool(levels)}. They say nothing of the "
            "coefficients, their means are zero, and their covariates still spill over."
        )
    free = design.is_free
    X, factors = linear.projector[:, free], fixed.absorption.factors
    if free.any() and (own := unbounded(factors, X, y > 0, (y == 0) & is_live)).any():
        names = show(np.array(linear.coefficients)[free][own], 8)
        singled = (X[:, own] != 0).any(axis=1) & ~(y > 0)
        raise ValueError(
            f"Separation: beside {fixed.text}, {names} varies only where {design.response.name} is "
            f"zero or missing ({rows_of(design.response.labels, singled)}), and so has no finite "
            "estimate. Leave out those rows, in a panel with absent='nonexistent', and any term "
            "that is then constant. Or merge that level or cohort with another."
        )
    if design.family.is_quasi:
        _check_amounts(design)


def _check_amounts(design: Design) -> None:
    given = {
        "cluster=False": design.given.cluster is False,
        "priors of coefficients": any(
            p and not (p.is_flat or p.is_fixed) for p in design.linear.priors
        ),
        **{term.text: term is not design.fixed_effects for term in design.effects},
        "endogenous=": design.given.endogenous is not None,
    }
    for text in (text for text, applies in given.items() if applies):
        raise design.family.refusal(text)
