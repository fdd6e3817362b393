"""The rows of a dynamic model, which are those that follow a known response."""

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.reading.panels import Panel
from pymc_slm.model.terms import PanelRows


def modelled(panel: Panel, y: np.ndarray) -> np.ndarray:
    """Not the first period, the first after a gap, nor any row with no response."""
    known, before = ~np.isnan(y), panel.earlier(1)
    chosen = known & (before >= 0) & known[before]
    if (count := len(np.unique(panel.period[chosen]))) < 2:
        raise ValueError(
            "A dynamic model needs a response in at least 3 periods, 2 of which follow another, "
            f"and has {count} that do. Remove dynamic=."
        )
    first, last = panel.period[known].min(), panel.period[known].max()
    if (lost := ~chosen & (panel.period > first) & (panel.period <= last)).any():
        warn(
            "There are gaps in time. A row with no response, or none in the period before, is not "
            f"modelled: {rows_of(panel.labels, lost)}. As in the first period, a response there "
            "serves the next. If no period is missing, number them 1, 2, 3 and so on."
        )
    return chosen


def continued(panel: Panel, fitted: Design) -> np.ndarray:
    """Those of another table: the fitted ones, and any later."""
    old = fitted.rows
    assert isinstance(old, PanelRows)
    last = panel.periods.get_indexer(old.periods[-1:])[0]
    if last < 0 or panel.periods[0] != Panel(fitted.given).periods[0]:
        raise ValueError(
            "A dynamic model is conditional on its areas and its first period. Pass the fitted "
            "rows with any later periods, or later periods alone, for the same areas."
        )
    return panel.index.isin(old.index[~old.absent]) | (panel.period > last)


def check_dynamic(arguments: Specification, rows: PanelRows, fitted: Design | None) -> None:
    if rows.one_matrix is None:
        remedy = "Pass one matrix"
        if arguments.absent == "nonexistent":
            remedy += ", and for a panel with gaps absent='unobserved'"
        raise ValueError(f"A dynamic model needs the same W in every period. {remedy}.")
    if fitted is None or not isinstance(fitted.rows, PanelRows):
        return
    assert rows.steps is not None
    last = len(fitted.rows.periods) - 1
    if (lacking := rows.absent & (rows.period >= last)).any() and len(rows.periods) > last + 1:
        raise ValueError(
            "A forecast needs every area in the last fitted period and in each later one, but "
            f"there is a gap in time at {rows_of(rows.ids, lacking)}. Add new rows, or leave out "
            "those areas with W.subset and fit again."
        )
    if (skips := np.diff(rows.steps[last:]) > 1).any():
        raise ValueError(
            f"There is a gap in time before {show(rows.periods[last + 1 :][skips])}, and a "
            "forecast needs the covariates of every period on the way. Add those rows."
        )


def earlier_response(panel: Panel, rows: PanelRows, y: np.ndarray) -> np.ndarray:
    """For each of the model's rows, from the response in each of the table's."""
    assert rows.steps is not None
    unit = panel.units.get_indexer(rows.units)[rows.unit]
    return np.append(y, np.nan)[panel.row_at(unit, rows.steps[rows.period] - 1)]
