"""Where the rows of a panel are, in space and in time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_slm.common import show, warn
from pymc_slm.model.design.periods import (
    Timeline,
    matrices_by_period,
    periods_of,
    time_of,
    timeline_of,
)
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.reading.areas import on_same_areas
from pymc_slm.model.terms import KINDS, PanelRows
from pymc_slm.weights import Weights, align
from pymc_slm.weights.estimated import stacked
from pymc_slm.weights.stacked import Stacked


class Panel:
    """The area and the period of every row of the table."""

    def __init__(self, arguments: Specification) -> None:
        table, self._arguments = arguments.data, arguments
        self._time = time_of(table, arguments.time)
        self.period, self.periods = (
            self.timeline[:2] if arguments.dynamic else periods_of(self._time)
        )
        assert arguments.W is not None
        self._matrices = matrices_by_period(arguments.W, self.periods, "W")
        first, *others = dict.fromkeys(self._matrices)
        self.units = first.ids.append([W.ids for W in others]).unique() if others else first.ids
        everywhere = (
            Weights({unit: [] for unit in self.units}) if len(self.units) > first.n else first
        )
        self.unit = align(table, everywhere, arguments.id, repeats=True)
        cell = self.period.astype(np.int64) * len(self.units) + self.unit
        if (repeated := np.bincount(cell)[cell] > 1).any():
            labels = self._labels(self.unit[repeated], self.period[repeated])
            raise ValueError(
                f"An area appears twice in one period, in {rows_of(table.index, repeated)}: "
                f"{show(pd.unique(labels), 3)}. Each area takes one row in each "
                "period, so remove or aggregate the repeats (a merge often makes them)."
            )
        absent = np.bincount(self.unit, minlength=len(self.units)) == 0
        if absent.any() and not others and arguments.missing != "drop":
            raise ValueError(
                f"There is no row for the areas {show(self.units[absent])} in any period. Use "
                "W.subset(ids of the rest) to leave them out, or missing='drop' to have them "
                "absent in every period."
            )

    @cached_property
    def timeline(self) -> Timeline:
        return timeline_of(self._time)

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex([self.units, self.periods], [self.unit, self.period])

    @property
    def labels(self) -> np.ndarray:
        return self._labels(self.unit, self.period)

    def row_at(self, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The row of each of these areas at that time, or -1."""
        own = self.timeline.steps[self.timeline.period] * len(self.units) + self.unit
        return pd.Index(own).get_indexer(step * len(self.units) + unit)

    def earlier(self, periods: int) -> np.ndarray:
        """For each row, that of the same area so many periods before, or -1."""
        return self.row_at(self.unit, self.timeline.steps[self.timeline.period] - periods)

    def _labels(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        areas, periods = (
            np.array(labels.astype(str), dtype=str) for labels in (self.units, self.periods)
        )
        return np.strings.add(np.strings.add(areas, ", ")[unit], periods[period])

    def _lacking(self, keep: np.ndarray) -> np.ndarray:
        """The periods and areas of the cells that are on a period's map, but have no row."""
        cells = np.zeros((len(self.periods), len(self.units)), dtype=bool)
        for t in np.unique(self.period[keep]):
            cells[t] = self.units.isin(self._matrices[t].ids)
        cells[self.period[keep], self.unit[keep]] = False
        return np.argwhere(cells).T

    def rows(self, keep: np.ndarray) -> PanelRows:
        """Those kept, and then any that are absent. Each period's W is cut to its rows."""
        arguments, kind = self._arguments, KINDS[self._arguments.kind]
        cells = np.array([self.period[keep], self.unit[keep]])
        is_lagged = kind.has_lag or kind.durbin or kind.has_error_matrix or bool(arguments.dynamic)
        lacking = self._lacking(keep) if arguments.absent == "unobserved" else cells[:, :0]
        cells = np.hstack([cells, lacking]) if is_lagged else cells
        periods, period = np.unique(cells[0], return_inverse=True)
        units, unit = np.unique(cells[1], return_inverse=True)
        order = np.lexsort((unit, period))
        places = np.split(order, np.cumsum(np.bincount(period))[:-1])
        ids = [self.units[units[unit[own]]] for own in places]
        matrices = [self._matrices[t] for t in periods]
        W = M = self._stacked(matrices, ids, places, periods, "W")
        if arguments.M is not None:
            errors = matrices_by_period(arguments.M, self.periods[periods], "M")
            same = {pair: on_same_areas(*pair) for pair in set(zip(errors, matrices, strict=True))}
            M = self._stacked(
                [same[p] for p in zip(errors, matrices, strict=True)], ids, places, periods, "M"
            )
        return PanelRows(
            self._labels(cells[1], cells[0]),
            W,
            M if kind.has_error_matrix else None,
            np.arange(len(unit)),
            self.units[units],
            unit,
            self.periods[periods],
            period,
            self.timeline.steps[periods] if arguments.dynamic else None,
            added=lacking.shape[1] * is_lagged,
            unmapped=lacking.shape[1] * (not is_lagged),
        )

    def _stacked(
        self,
        matrices: Sequence[Weights],
        ids: Sequence[pd.Index],
        places: Sequence[np.ndarray],
        periods: np.ndarray,
        name: str,
    ) -> Stacked:
        blocks, stranded = [], []
        for W, own, rows, period in zip(matrices, ids, places, self.periods[periods], strict=True):
            if len(strangers := own.difference(W.ids)):
                raise ValueError(
                    f"The areas {show(strangers)} have a row in {period}, but are not in that "
                    f"period's {name}. Add them to it, or leave those rows out."
                )
            part = W if own.equals(W.ids) else W.subset(own)
            stranded += [f"{area} in {period}" for area in part.islands.difference(W.islands)]
            blocks.append((part, rows))
        if stranded and self._arguments.absent == "nonexistent":
            warn(
                f"Absent rows leave these areas with no neighbour in {name}: {show(stranded)}. "
                "They stay in the model as islands, with a spatial lag of zero."
            )
        return stacked(blocks)
