"""What goes wrong with effects and with time: absorbed terms, too few periods, and near misses."""

from __future__ import annotations

import numpy as np

from pymc_slm.common import warn
from pymc_slm.formula.design import Design
from pymc_slm.terms import Effect, PanelRows
from pymc_slm.weights.ids import show

# With fewer modelled periods, intervals under the dynamic correction are too narrow.
_ENOUGH_PERIODS = 8
# Fewer dummies than this cannot bias rho much. The bias is in sds, at half of rho's bound.
_MANY_DUMMIES, _LARGEST_BIAS = 10, 0.5


def check_effects(design: Design) -> None:
    rows, fixed = design.rows, design.fixed_effects
    if isinstance(rows, PanelRows):
        _check_time(design, rows)
    if fixed is None:
        _warn_of_dummies(design)
        return
    absorption, linear = fixed.absorption, design.linear
    free = np.array([name not in design.fixed for name in linear.coefficients], dtype=bool)
    if design.response.known.sum() <= absorption.rank + free.sum():
        raise ValueError(
            f"{fixed.text} has {absorption.rank:,} effects, which leaves too little of the "
            f"{design.response.known.sum():,} responses: each level needs at least two. With too "
            "few periods, remove that term or write iid()."
        )
    fixed.check(design.response)
    if (gone := free & absorption.absorbs(linear.projector)).any():
        names = np.array(linear.coefficients)[gone]
        remedy = "Remove those terms, or write iid() to keep them."
        if all(name.startswith("gamma") for name in names):
            remedy = "List the terms to lag in durbin=, without those (or remove lag_intercept)."
        raise ValueError(
            f"{fixed.text} absorbs {show(names, 8)}: those columns do not vary within its levels, "
            f"so the data say nothing of them. {remedy}"
        )
    for effect in (term for term in design.effects if isinstance(term, Effect)):
        if absorption.spans(effect.projector):
            raise ValueError(f"{fixed.text} absorbs {effect.text}. Keep one of the two.")
    _warn_of_dummies(design)


def _check_time(design: Design, rows: PanelRows) -> None:
    fixed, periods = design.fixed_effects, len(rows.periods)
    if design.dynamic is None:
        _warn_of_lagged_response(design, rows)
        return
    for effect in (term for term in design.effects if isinstance(term, Effect)):
        values = effect.projector @ np.random.default_rng(0).standard_normal(
            effect.projector.shape[1]
        )
        if not np.ptp(values[rows.grid], axis=0).any() and len(np.unique(values)) == len(
            rows.units
        ):
            raise ValueError(
                f"dynamic= cannot go with {effect.text}: the first period's response holds the "
                "area's effect, so conditioning on it biases the estimates. Write fe() for "
                "the areas."
            )
    if fixed is None or not fixed.absorption.spans(rows.by_area):
        if design.spans(rows.by_area):
            warn(
                "The formula has a dummy for each area, which biases the lagged response's "
                "coefficient (Nickell, 1981). In their place write fe(), which corrects for that."
            )
        return
    others = fixed.absorption.rank - len(rows.units)
    if others and not (others == periods - 1 and fixed.absorption.spans(rows.by_period)):
        raise ValueError(
            "The correction for a lagged response is known for effects of areas and of periods, "
            f"and not for {fixed.text}. Keep those two at most."
        )
    if periods < _ENOUGH_PERIODS:
        warn(
            f"There are only {periods} periods after the first. The correction centres rho_time, "
            "but with so few periods the intervals are too narrow: see docs/panels.md."
        )


def _warn_of_lagged_response(design: Design, rows: PanelRows) -> None:
    later = np.flatnonzero(rows.period > 0)
    before = rows.grid[rows.period[later] - 1, rows.unit[later]]
    y = design.response.y
    usable = (before >= 0) & ~np.isnan(y[before])
    later, before = later[usable][:1000], before[usable][:1000]
    same = np.isclose(design.linear.X[later], y[before, None], rtol=1e-6, atol=0).all(axis=0)
    if same.any() and len(later) > 2:
        warn(
            f"{design.linear.names[same.argmax()]} is the response of the period before. As a "
            "covariate it is biased by area effects, and its impacts mean nothing. Remove it, and "
            "pass dynamic=True."
        )


def _warn_of_dummies(design: Design) -> None:
    """Many dummies take tr(P W A^-1) from the score of rho, unless it is corrected."""
    X, W = design.linear.X, design.lag
    if W is None or "rho" in design.fixed or X.shape[1] < _MANY_DUMMIES or not W.curve.radius:
        return
    dummies = np.isin(X, (0, 1)).all(axis=0) & (np.ptp(X, axis=0) > 0)
    if dummies.sum() < _MANY_DUMMIES:
        return
    columns = X[:, dummies] - X[:, dummies].mean(axis=0)
    if design.fixed_effects is not None:
        columns = design.fixed_effects.absorption.within(columns)
    basis, matrix = np.linalg.qr(columns)[0], W.sparse / W.curve.radius
    shift, spread = 0.0, basis
    for power in range(4):
        spread = matrix @ spread
        shift += np.vdot(basis, spread) / 2**power
    if abs(shift) > _LARGEST_BIAS * np.sqrt(matrix.multiply(matrix + matrix.T).sum()):
        terms = list(dict.fromkeys(np.array(design.linear.factors)[dummies]))
        better = "fe(group), which corrects for them" if design.family.is_linear else "iid(group)"
        warn(
            f"The {dummies.sum()} dummies of {show(terms, 3)} bias rho. "
            f"In their place write {better}."
        )
