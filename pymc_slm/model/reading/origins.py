"""The lag of the intercept, which frees a model from the origins of y and X.

Adding c to y adds c (1 - rho W 1) to the mean, and adding it to a lagged covariate adds
c gamma W 1. Unless the regressors span the row sums W 1, the other estimates must make up for that.
Beside effects of periods c may differ by period, so there each period's row sums are needed.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_slm.common.memory import require_memory
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.user_priors import columns_named
from pymc_slm.model.terms import KINDS, Linear, PanelRows
from pymc_slm.numerics.panel.absorption import independent

# The share of the row sums that the regressors may leave, as rounded weights do.
_SPANNED = 1e-6


def with_needed_lags(design: Design, fitted: Design | None = None) -> Design:
    """With the lags of the intercepts, and without those that the effects of a panel repeat."""
    if fitted is not None:
        lagged, old, new = np.array(fitted.linear.lagged, dtype=int), fitted.rows, design.rows
        if isinstance(old, PanelRows) and isinstance(new, PanelRows) and (own := lagged < -1).any():
            new.areas_of(old)  # which refuses a table without the fitted periods
            lagged[own] = -2 - new.periods.get_indexer(old.periods[-2 - lagged[own]])
        return _with_lags(design, tuple(lagged.tolist()))
    design = _with_lags(design, _not_repeated(design))
    kind = KINDS[design.kind]
    lags_response = kind.has_lag or "rho_space_time" in getattr(design.dynamic, "names", ())
    return with_lagged_intercepts(design) if lags_response or kind.durbin else design


def with_lagged_intercepts(design: Design) -> Design:
    if min(design.linear.lagged, default=0) < 0:
        return design
    if _is_wanted(design):
        design = _with_lags(design, (-1, *design.linear.lagged))
    return _with_lags(design, tuple(sorted((*_periods(design), *design.linear.lagged), key=_order)))


def _order(j: int) -> tuple[bool, int]:
    return j >= 0, abs(j)


def _with_lags(design: Design, lagged: tuple[int, ...]) -> Design:
    if lagged == (linear := design.linear).lagged:
        return design
    own = Linear.of(linear.stored, linear.names, linear.factors, lagged, design.rows)
    is_unasked = design.arguments.lag_intercept is None and -1 in lagged
    return replace(design, linear=replace(own, controls=linear.controls, is_lag_unasked=is_unasked))


def _periods(design: Design) -> list[int]:
    """As in `Linear.lagged`, the periods whose effects have a lag that nothing else spans."""
    rows, sums = design.rows, design.rows.lag_of_one
    if not (isinstance(rows, PanelRows) and design.family.is_linear) or _are_equal(sums):
        return []
    if design.arguments.lag_intercept is not None or not design.spans(rows.by_period):
        return []
    remedy = "Pass lag_intercept=False, if the data have the same units in every period."
    require_memory(64 * len(rows) * len(rows.periods), "the lags of the periods' effects", remedy)
    lags = rows.by_period.toarray() * sums[:, None]
    return [-2 - int(t) for t in _unspanned(design, design.linear.projector, lags)]


def _not_repeated(design: Design) -> tuple[int, ...]:
    """The lags, less those of functions of the period, or of area dummies, that add nothing."""
    rows, linear, arguments = design.rows, design.linear, design.arguments
    if not (isinstance(rows, PanelRows) and linear.lagged) or arguments.durbin is not None:
        return linear.lagged
    X = linear.unlagged[: rows.n_present]

    def follows(level: np.ndarray) -> np.ndarray:
        _, first, own = np.unique(level[: len(X)], return_index=True, return_inverse=True)
        return (abs(X - X[first[own]]) <= 1e-12 * abs(X).max(axis=0)).all(axis=0)

    may_go = follows(rows.unit) & np.isin(X, (0, 1)).all(axis=0)
    may_go = follows(rows.period) | (may_go & (may_go.any() and design.spans(rows.by_area)))
    # A lag with a prior of its own is wanted.
    for key in arguments.priors if isinstance(arguments.priors, Mapping) else ():
        if isinstance(key, str) and key.startswith("gamma["):
            may_go[columns_named(key[6:-1], linear.lag_names, linear.lag_factors)[0]] = False
    if may_go.any():
        may_go[np.flatnonzero(may_go)[_unspanned(design, linear.X, linear.WX[:, may_go])]] = False
    return tuple(j for j, goes in zip(linear.lagged, may_go, strict=True) if not goes)


def _has_constant(design: Design) -> bool:
    return bool(design.linear.level.any() or design.recipe.absorbs_level)


def _are_equal(sums: np.ndarray) -> bool:
    return bool(np.ptp(sums) <= 1e-9 * np.abs(sums).max())


def _left(design: Design, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What the effects, any constant and these columns leave of the values, in the table's rows."""
    own = slice(design.rows.n_present)
    left, columns = design.within(values)[own], design.within(columns)[own]
    if _has_constant(design):
        columns = np.column_stack([np.ones(len(left)), columns - columns.mean(axis=0)])
    columns = columns / np.maximum(
        np.linalg.norm(columns, axis=0), 1e-9 * abs(design.linear.X).max(initial=1)
    )
    return left - columns @ np.linalg.lstsq(columns, left, rcond=1e-5)[0]


def _unspanned(design: Design, columns: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Which lags to keep, so that they are independent of the columns and of each other."""
    left = _left(design, columns, lags)
    sizes = len(lags) * (lags.var(axis=0) + 1e-12 * (lags**2).mean(axis=0))
    return independent(left.T @ left, sizes + 1e-300)


def _is_wanted(design: Design) -> bool:
    asked, kind, family = design.arguments.lag_intercept, KINDS[design.kind], design.family
    sums = design.rows.lag_of_one[:, None]
    has_constant, are_equal = _has_constant(design), _are_equal(sums)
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
    left = _left(design, design.linear.projector, sums)
    return bool(np.linalg.norm(left) > _SPANNED * np.linalg.norm(sums))
