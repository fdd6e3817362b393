"""Which dummy of since(start) each row has."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.common import show, warn
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula.events import Cells, Event
from pymc_slm.model.formula.expressions import read_columns
from pymc_slm.model.formula.recipe import Recipe
from pymc_slm.model.formula.syntax import require_few_columns
from pymc_slm.model.reading.panels import Panel
from pymc_slm.model.reading.starts import Starts, read_starts


def with_cells(
    recipe: Recipe, arguments: Specification, panel: Panel, keep: np.ndarray
) -> tuple[Recipe, Specification]:
    """With a column that holds each row's dummy. The first table decides what the dummies are."""
    events, table = dict(recipe.events), arguments.data
    if events and arguments.dynamic:
        raise ValueError(
            "since() cannot go with dynamic=: its effects already follow the response over time, "
            "and beside the earlier response they would be only part of that. Remove dynamic=."
        )
    for code, event in events.items():
        column = read_columns(table, {event.column: True})[event.column]
        starts = read_starts(event, column, panel.timeline)
        _require_one_for_each_area(event, starts, panel)
        if event.cells is None:
            responses = read_columns(table, recipe.response_columns).values()
            is_seen = ~np.any([*map(pd.isna, responses)], axis=0) | bool(arguments.censoring)
            event = events[code] = replace(event, cells=_cells(event, starts, panel, keep, is_seen))
        table = table.assign(**{event.name: _codes(event, starts, panel, keep)})
    return replace(recipe, events=events), arguments.but(data=table)


def _require_one_for_each_area(event: Event, starts: Starts, panel: Panel) -> None:
    latest = np.full(len(panel.units), -np.inf)
    np.maximum.at(latest, panel.unit, starts.of_rows)
    if len(odd := np.unique(panel.unit[starts.of_rows != latest[panel.unit]])):
        raise ValueError(
            f"In {event.name}: the start differs between the rows of the areas "
            f"{show(panel.units[odd])}. Give all of an area's rows its first treated period, also "
            f"those before it. If those are NaN, use data.groupby(id)[{event.column!r}]"
            ".transform('min'). For a policy that is repealed, use a dummy and lag()."
        )


def _counted(cohort: np.ndarray, period: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.bincount(cohort * shape[1] + period, minlength=np.prod(shape)).reshape(shape)


def _cells(
    event: Event, starts: Starts, panel: Panel, keep: np.ndarray, is_seen: np.ndarray
) -> Cells:
    """The last cohort is the control: those never treated, if there are any."""
    timeline, is_seen = panel.timeline, is_seen[keep]
    cohorts, cohort = np.unique(starts.of_rows[keep], return_inverse=True)
    period, shape = timeline.period[keep], (len(cohorts), len(timeline.periods))
    counts, seen = (
        _counted(cohort, period, shape),
        _counted(cohort[is_seen], period[is_seen], shape),
    )
    first = [starts.steps.get(start, np.inf if start == np.inf else -np.inf) for start in cohorts]
    elapsed = timeline.steps - np.array(first, dtype=float)[:, None]
    has_control = (seen[-1] > 0) & (elapsed[-1] <= event.base[0])
    has_dummy, is_compared, moved = counts > 0, np.zeros(shape, dtype=bool), []
    has_dummy[-1] = False
    for g in range(len(cohorts) - 1):
        usable, bases = (seen[g] > 0) & has_control, list[int]()
        for base in event.base:
            earlier = np.setdiff1d(np.flatnonzero(usable & (elapsed[g] <= base)), bases)
            bases += earlier[-1:].tolist()
        if len(bases) == len(event.base):
            is_compared[g] = usable
            moved += [g] * (tuple(elapsed[g, bases]) != event.base)
        else:  # any periods will do to set its level
            bases = np.lexsort((~usable, seen[g] == 0))[: len(event.base)].tolist()
        has_dummy[g, bases] = False
    for t in np.flatnonzero(seen[-1] == 0):  # another cohort then sets the period's level
        has_dummy[np.flatnonzero(seen[:, t])[-1:], t] = False

    is_treated = elapsed >= 0
    if not (is_compared & is_treated).any():
        raise ValueError(
            f"{event.name} has nothing to compare: that takes areas that are seen before and after "
            "their start, beside others that start later or never. Code never as NaN."
        )
    require_few_columns(int(has_dummy.sum()))
    names = np.array([starts.labels.get(start, "never") for start in cohorts])
    labels = [
        f"{names[g]}, {elapsed[g, t]:.0f}" if is_compared[g, t] else f"{names[g]}, in {period}"
        for g, t in np.argwhere(has_dummy)
        for period in timeline.periods[[t]].astype(str)
    ]
    codes = np.where(has_dummy, has_dummy.cumsum().reshape(shape) - 1, -1)
    _report(event, names, cohorts[-1] == np.inf, is_compared, moved)
    lost = (seen > 0)[is_compared.any(axis=1)].any(axis=0) & ~has_control
    if cohorts[-1] == np.inf and lost.any():
        warn(
            f"{event.name} leaves the periods {show(timeline.periods[lost])} out of its effects, "
            "since no area that is never treated has a response in them."
        )
    periods = timeline.periods.tolist()
    return Cells(
        cohorts,
        periods,
        codes,
        counts,
        is_treated,
        is_compared,
        labels,
        elapsed[has_dummy],
        starts.never,
    )


def _report(
    event: Event, names: np.ndarray, has_never: bool, is_compared: np.ndarray, moved: list[int]
) -> None:
    if not has_never:
        warn(
            f"{event.name} has no area that is never treated. Those that start in {names[-1]} are "
            "the controls, and the effects are of the periods before that."
        )
    if len(lost := names[:-1][~is_compared[:-1].any(axis=1)]):
        warn(
            f"{event.name} leaves the areas that start in {show(lost)} out of its effects, since "
            "they have no response before that. They are no controls, and still spill over. If "
            f"such a start means never, write since({event.column}, never=...)."
        )
    if moved:
        warn(
            f"In {event.name}: the areas that start in {show(names[moved])} cannot be compared in "
            "their base period, so their effects are relative to the last one before it."
        )


def _codes(event: Event, starts: Starts, panel: Panel, keep: np.ndarray) -> np.ndarray:
    cells, timeline = event.cells, panel.timeline
    assert cells is not None
    cohort = pd.Index(cells.starts).get_indexer(starts.of_rows)
    period = pd.Index(cells.periods).get_indexer(timeline.periods)[timeline.period]
    # The effects of periods refuse a new one.
    counted = keep & (period >= 0) & (starts.of_rows < np.inf)
    if (new := counted & ((cohort < 0) | (cells.counts[cohort, period] == 0))).any():
        raise ValueError(
            f"{event.name} has an effect for each fitted cohort in each of its periods, and none "
            f"for {rows_of(panel.labels, new)}. Give them a start that was fitted, or NaN."
        )
    unknown = cells.is_treated & ~cells.is_compared
    if (_counted(cohort[counted], period[counted], unknown.shape) != cells.counts)[unknown].any():
        raise ValueError(
            f"The table changes who is treated where {event.name} knows no effect: in areas with "
            "no response before their start, or in periods with no control. Keep those areas' "
            "starts, or fit the model without those periods."
        )
    return np.where(counted, cells.codes[cohort, period], -1.0)
