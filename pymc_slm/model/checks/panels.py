"""What goes wrong with effects and with time: absorbed terms, too few periods, and near misses."""

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.clusters import is_short, obstacle
from pymc_slm.model.design.corrections import area_effects
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms import Effect, PanelRows


def check_effects(design: Design) -> None:
    rows, fixed = design.rows, design.fixed_effects
    if isinstance(rows, PanelRows):
        _check_time(design, rows)
    if fixed is None:
        return
    absorption, linear = fixed.absorption, design.linear
    free = design.is_free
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


def _check_time(design: Design, rows: PanelRows) -> None:
    absorption, periods = design.absorption, len(rows.periods)
    if design.dynamic is None:
        _check_lagged_response(design, rows)
        return
    for text in area_effects(design, rows):
        raise ValueError(
            f"dynamic= cannot go with {text}: the first period's response holds the area's "
            "effect, so conditioning on it biases the estimates. Write fe() for the areas."
        )
    if absorption is None or not absorption.spans(rows.by_area):
        return
    others = absorption.rank - len(np.unique(rows.unit[~rows.absent]))
    if others and not (others == periods - 1 and absorption.spans(rows.by_period)):
        text = "other dummies" if design.fixed_effects is None else design.fixed_effects.text
        raise ValueError(
            "The correction for a lagged response is known for effects of areas and of periods, "
            f"and not for {text}. Keep those two at most."
        )
    if is_short(design) and (design.given.cluster is False or obstacle(design)):
        warn(
            f"There are only {periods} periods after the first. The correction centres rho_time, "
            "but with so few periods unclustered intervals are too narrow: see docs/panels.md."
        )


def _check_lagged_response(design: Design, rows: PanelRows) -> None:
    later = np.flatnonzero(rows.period > 0)
    before = rows.grid[rows.period[later] - 1, rows.unit[later]]
    y = design.response.y
    usable = (before >= 0) & ~np.isnan(y[before]) & ~rows.absent[later]
    later, before = later[usable][:1000], before[usable][:1000]
    same = np.isclose(design.linear.X[later], y[before, None], rtol=1e-6, atol=0).all(axis=0)
    if design.arguments.allow_bias or not (same.any() and len(later) > 2):
        return
    text = f"{design.linear.names[same.argmax()]} is the response of the period before."
    is_fixed = design.absorption is not None and design.absorption.spans(rows.by_area)
    if is_fixed or any(area_effects(design, rows)):
        raise ValueError(
            f"{text} As a covariate it is biased by the area effects (Nickell, 1981). Remove it "
            "and pass dynamic=True, with fe() for the areas, or pass allow_bias=True."
        )
    warn(
        f"{text} Impacts hold it still, and so are those of one period. For long-run impacts and "
        "forecasts, remove it and pass dynamic=True."
    )
