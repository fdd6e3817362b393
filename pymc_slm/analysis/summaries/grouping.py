"""The groups of a table's rows that an argument `by` names."""

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, show
from pymc_slm.model.families.response import rows_of


def groups_of(table: pd.DataFrame, by: PerRow) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the sorted groups, and their labels."""
    if by is None:
        return np.zeros(len(table), dtype=int), pd.Index(["all"])
    names = [by] if isinstance(by, str) else by
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if is_list and (len(names) != len(table) or set(names) <= set(table.columns)):
        keys = [column_of(table, name) for name in names]
    elif isinstance(by, pd.Series) and not by.index.equals(table.index):
        raise ValueError("The Series of groups has another index than the table. Name a column.")
    elif np.shape(by) == (len(table),):
        keys = [pd.Index(by)]
    else:
        raise ValueError(
            f"Groups must be columns, or a label for each of the {len(table):,} rows, and have "
            f"shape {np.shape(by)}."
        )
    if not keys:
        raise ValueError("The list of columns is empty. Name at least one.")
    if (missing := np.any([key.isna() for key in keys], axis=0)).any():
        raise ValueError(f"The group is missing in {rows_of(table.index, missing)}. Fill it in.")
    whole = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
    group, labels = whole.factorize(sort=True)
    return group, labels.set_names(whole.names)


def column_of(table: pd.DataFrame, name: str) -> pd.Index:
    if name in table.columns:
        return pd.Index(table[name])
    if name in table.index.names:
        return table.index.get_level_values(name)
    raise ValueError(
        f"The table has no column {name!r}. It has {show(table.columns, 12)}. A saved result "
        "holds only the columns that its model uses: pass the whole table, or the column itself."
    )
