"""Doubts about latent values that several weak observations share, such as an area's zeros.

Expectation propagation counts each of several like walls as if the others were Gaussian, and so
understates the sd. The value's skewness measures that, as quadrature on Poisson and binary groups
of 2 to 30 rows shows.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pymc_slm.inla.solver import Moments
from pymc_slm.lgm import Block, LatentModel
from pymc_slm.lgm.affine import SMALL_BLOCK

# Here the sd of a fitted value is about 5% low. At 0.7 it is 20% low.
_LARGEST_SKEW = 0.45
# A share of the values that is more than an odd one.
_NOTABLE_SHARE = 0.05
# WAIC is off by up to about this times the sum of the cubed skewnesses.
_CRITERIA_PER_CUBE = 0.7
# The difference in a criterion that people act on.
_LARGEST_ERROR = 2.0


def doubts_of(
    model: LatentModel, moments: Mapping[str, Moments], weights: np.ndarray, criteria: bool
) -> list[str]:
    """At most one, of the variable that is worst. `moments` are at nodes with these weights."""
    shared, skews = _shared(model), {}
    for name, own in moments.items():
        value = model.affine[name]
        if own.skew is not None and all(b in shared and b.size == value.size for b in value.blocks):
            skews[name] = np.abs(weights @ own.skew)[shared[value.blocks[0]]]
    if not skews:
        return []
    name = max(skews, key=lambda name: (skews[name] ** 3).sum())
    skew, faults = skews[name], []
    if np.mean(skew > _LARGEST_SKEW) > _NOTABLE_SHARE:
        faults.append("the sds of their fitted values may be 5 to 30% too small")
    if criteria and (error := _CRITERIA_PER_CUBE * (skew**3).sum()) > _LARGEST_ERROR:
        faults.append(f"DIC and WAIC may be off by up to about {error:.0f}")
    if not faults:
        return []
    return [
        f"Values of {name!r} are each shared by several rows with few events, so "
        f"{', and '.join(faults)}. Rows with the same covariates are better added up"
    ]


def _shared(model: LatentModel) -> dict[Block, np.ndarray]:
    """For each effect that has any, which of its values several observations inform."""
    pooled = {factor.name for factor in model.factors if factor.log_normaliser.axes}
    observed = [sites for sites in model.sites if not sites.is_innovation]
    rows, found = sum(sites.eta.size for sites in observed), {}
    for block in model.blocks:
        matrices = [m for s in observed for (_, b), m in s.eta.terms.items() if b is block]
        if matrices:
            several = np.max([(sparse.csr_array(m) != 0).sum(axis=0) for m in matrices], 0) > 1
        else:  # it reaches them through a field
            several = np.full(block.size, 2 * block.size <= rows)
        if several.any() and (block.name in pooled or block.size > SMALL_BLOCK):
            found[block] = several
    return found
