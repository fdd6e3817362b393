"""The earlier periods of rows that are no panel on a map, as under kind="none"."""

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.design.periods import time_of, timeline_of
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import rows_of
from pymc_slm.weights.alignment import row_labels


class Histories:
    """The area and the period of each row. Without areas, the rows are one series.

    An area may have several rows in a period, such as age groups. A new table's earlier periods
    are its own, or else those that were `fitted`.
    """

    def __init__(self, arguments: Specification, fitted: Specification | None = None) -> None:
        both = [arguments] if fitted is None else [arguments, fitted]
        self._tables, self.labels = [own.data for own in both], arguments.data.index
        first, *others = (time_of(own.data, own.time) for own in both)
        period, self.periods, steps = timeline_of(first.append(others))
        area, self._areas = _areas(arguments).append([*map(_areas, both[1:])]).factorize()
        self._cell, n = steps[period] * len(self._areas) + area, len(self.labels)
        self._cells, self._first, self._own = np.unique(self._cell, True, True)
        self.period, self.is_new = period[:n], ~np.isin(self._cell[:n], self._cell[n:])

    def earlier(self, periods: int) -> np.ndarray:
        """For each row, one of the same area so many periods before, or -1."""
        wanted = self._cell[: len(self.labels)] - periods * len(self._areas)
        return np.append(self._first, -1)[pd.Index(self._cells).get_indexer(wanted)]

    def column(self, name: str) -> pd.Series:
        """In the rows that `earlier` points to."""
        values, n = pd.concat([table[name] for table in self._tables]), len(self.labels)
        codes = values.factorize()[0]
        if (differs := codes[:n] != codes[self._first[self._own[:n]]]).any():
            period = self.periods[self.period[differs]].unique()
            raise ValueError(
                f"{name} has several values for one area in one period, in "
                f"{rows_of(self.labels, differs)} of {show(period, 3)}, so there is no telling "
                "what came before. Name the areas with id=, and give each one value in a period."
            )
        return values


def _areas(arguments: Specification) -> pd.Index:
    table = arguments.data
    if arguments.area is None:
        return pd.Index(np.zeros(len(table)))
    if (labels := row_labels(table, arguments.area)).hasnans:
        raise ValueError(
            f"The area is missing in {rows_of(table.index, labels.isna())}. Fill it in."
        )
    return labels
