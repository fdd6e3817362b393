"""The lag of the intercept, which frees a model from the origins of y and X.

Adding c to y adds c (1 - rho W 1) to the mean, and adding it to a lagged covariate adds
c gamma W 1. Unless the regressors span the row sums W 1, the other estimates must make up for that.
"""

from dataclasses import replace

import numpy as np

from pymc_slm.formula.design import Design
from pymc_slm.terms import KINDS, Linear

# The share of the row sums that the regressors may leave, as rounded weights do.
_SPANNED = 1e-6


def with_lagged_intercept(design: Design, fitted: Design | None) -> Design:
    linear = design.linear
    if not (_is_wanted(design) if fitted is None else -1 in fitted.linear.lagged):
        return design
    lagged = Linear.of(linear.X, linear.names, linear.factors, (-1, *linear.lagged), design.rows)
    is_unasked = design.arguments.lag_intercept is None
    lagged = replace(lagged, controls=linear.controls, is_lag_unasked=is_unasked)
    return replace(design, linear=lagged)


def _is_wanted(design: Design) -> bool:
    asked, kind, family = design.arguments.lag_intercept, KINDS[design.kind], design.family
    lags_response = kind.has_lag or "rho_space_time" in getattr(design.dynamic, "names", ())
    if not (lags_response or kind.durbin):
        return False
    sums = design.rows.lag_of_one[:, None]
    has_constant = design.linear.level.any() or design.recipe.absorbs_level
    are_equal = np.ptp(sums) <= 1e-9 * np.abs(sums).max()
    if asked and are_equal and has_constant and design.fixed_effects is None:
        raise ValueError(
            "All rows of W have the same sum, so the lag of the intercept is collinear with the "
            "intercept. Remove lag_intercept=True: it is for islands and unstandardised weights."
        )
    if asked is not None:
        return bool(asked)
    # A probability has no unit, so only an offset or the covariates can move its origin.
    has_origin = family.has_cutpoints or not family.bounded
    has_origin |= design.response.offset is not None
    if are_equal or not has_constant or not (has_origin or kind.durbin):
        return False
    own = slice(design.rows.n_present)
    left, columns = design.within(sums)[own], design.within(design.linear.projector)[own]
    columns = np.column_stack([np.ones(len(left)), columns - columns.mean(axis=0)])
    columns /= np.maximum(
        np.linalg.norm(columns, axis=0), 1e-9 * abs(design.linear.X).max(initial=1)
    )
    left = left - columns @ np.linalg.lstsq(columns, left, rcond=1e-5)[0]
    return bool(np.linalg.norm(left) > _SPANNED * np.linalg.norm(sums))
