"""Two tables that are compared draw by draw."""

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.design.design import Design
from pymc_slm.model.reading.steps import stacked_source
from pymc_slm.model.terms import Random


def refuse_reordered(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Tables whose rows only their positions pair, where one has evidently been sorted.

    A scenario gives columns other values. Sorting leaves each column its values, in other rows.
    """
    if len(old) != len(new):
        return
    moved, is_anchored = [], False
    for name in old.columns.drop_duplicates(keep=False).intersection(new.columns):
        try:
            both = pd.concat([old[name], new[name]], ignore_index=True)
            before, after = pd.factorize(both)[0].reshape(2, -1)
        except (TypeError, ValueError):  # its cells cannot be compared
            continue
        if np.array_equal(before, after):
            is_anchored |= bool(np.ptp(before))
        elif np.array_equal(np.sort(before), np.sort(after)):
            moved.append(name)
    if len(moved) > is_anchored:
        raise ValueError(
            f"The two tables have the same values of {show(moved)} in other rows, as after sorting "
            "with a new index, so a row would be compared with another. Keep the order, or the "
            "index. If those columns were shuffled on purpose, give both tables a named index."
        )


def check_paired(old: Design, new: Design) -> None:
    """Rows that are not areas are paired by their index, and a default one shows nothing."""
    index = new.table.index
    if not new.rows.are_areas and index.name is None and index.equals(pd.RangeIndex(len(index))):
        refuse_reordered(
            old.table.reindex(index) if old.table.index.is_unique else old.table, new.table
        )


def on_same_levels(fitted: Design, first: Design, second: Design) -> list[Design]:
    """Each random term gets the new levels of both, so that it is one curve or field in both."""
    if not first.rows.index.equals(second.rows.index):
        raise ValueError(
            "baseline must have the rows of data, with the same index or ids and in the same "
            "order. Make one from the other, as in data.assign(x=0)."
        )
    check_paired(second, first)
    n, stacked = len(first.rows), stacked_source([first, second])
    grown = {t.name: t.for_rows(stacked) for t in fitted.all_effects if isinstance(t, Random)}

    def part(design: Design, rows: slice) -> Design:
        return design.with_effects(lambda t: grown[t.name].at(rows) if isinstance(t, Random) else t)

    return [part(first, slice(n)), part(second, slice(n, None))]
