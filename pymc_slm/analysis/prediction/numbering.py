"""Mark a table whose labels number its rows, where a map would take them for the areas' ids."""

from contextlib import suppress

import pandas as pd

from pymc_slm.common import Table
from pymc_slm.model.design import Design
from pymc_slm.model.terms import Product, Spatial
from pymc_slm.weights import Weights, match_ids

# In the attrs of a table and so of its columns: the column of areas, and the largest row number.
NUMBERED = "numbered_rows"


def mark_numbered(table: pd.DataFrame | pd.Series, design: Design, data: Table) -> None:
    """Rows whose numbers are their areas' ids, or their areas' positions on the map, need none."""
    index = table.index
    if not _may_number(index) or (areas := _areas(design)) is None:
        return
    (column, W), given = areas, design.table if data is None else data
    if isinstance(given, pd.DataFrame) and len(index) <= W.n:
        with suppress(KeyError, ValueError):
            places = pd.Index(match_ids(given[column].loc[index], W.ids))
            is_in_order = len(index) == W.n and places.equals(index)
            if W.ids[places].equals(index) or (is_in_order and not index.isin(W.ids).all()):
                return
    table.attrs[NUMBERED] = [column, int(index.max())]


def refuse_numbered(values: pd.Series) -> None:
    """Attrs outlive a change of index, which shows by its name or by labels that are no row's."""
    if NUMBERED not in values.attrs or not _may_number(values.index):
        return
    column, last = values.attrs[NUMBERED]
    if values.index.max() <= last:
        raise ValueError(
            "These values are labelled by the rows of the table, and not by area. Give them the "
            f"areas' ids, as in values.set_axis(data.loc[values.index, {column!r}]). For a map of "
            "each period, use slm.plot_periods."
        )


def _may_number(index: pd.Index) -> bool:
    return len(index) > 0 and index.name is None and index.dtype.kind in "iu"


def _areas(design: Design) -> tuple[str, Weights] | None:
    """The column that holds each row's area, and its map."""
    for term in design.all_effects:
        for factor in term.factors if isinstance(term, Product) else [term]:
            if isinstance(factor, Spatial):
                return factor.call.arguments[0], factor.W
    return None
