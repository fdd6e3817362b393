"""`expected_counts`: indirect standardisation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.common import Table, show
from pymc_slm.model.columns.cleaning import as_numbers, as_table
from pymc_slm.model.families.response import rows_of


def expected_counts(
    table: Table,
    cases: str,
    population: str,
    strata: str | Sequence[str],
    by: str | Sequence[str],
) -> pd.DataFrame:
    """The cases that each group would have if every stratum had its overall rate there.

    E_g = Σ_s population_gs · rate_s, where rate_s = Σ_g cases_gs / Σ_g population_gs.

    Parameters
    ----------
    table : a row for each stratum in each group
    cases, population : column
        Rows whose cases are missing, as in future years, take no part in the rates.
    strata : column or list of columns
        Such as age and sex. Add the period to give each period its own rates.
    by : column or list of columns
        The groups, such as area and year.

    Returns
    -------
    DataFrame by group, with the sums of `cases` and `population`, and the column "expected".

    Examples
    --------
    >>> table = pd.DataFrame({"id": [1, 1, 2, 2], "age": ["young", "old"] * 2, "people": 50})
    >>> slm.expected_counts(table.assign(cases=[1, 8, 3, 2]), "cases", "people", "age", "id")
    """
    rows = as_table(table)
    (stratum, labels), (group, index) = groups_of(rows, strata), groups_of(rows, by)
    if len({cases, population, "expected"}) < 3:
        raise ValueError('cases and population must be two columns, and neither "expected".')
    events, people = _counts(rows, cases), _counts(rows, population)
    if (bad := np.isnan(people) | ((people == 0) & (events > 0))).any():
        raise ValueError(
            f"{population} is missing, or zero where there are cases, in "
            f"{rows_of(rows.index, bad)}. Correct those rows."
        )
    known = ~np.isnan(events)
    seen, at_risk = (np.bincount(stratum, np.where(known, v, 0)) for v in (events, people))
    if (lacking := (at_risk == 0) & (np.bincount(stratum, people) > 0)).any():
        raise ValueError(
            f"The strata {show(labels[lacking])} have no row with known cases, and so no rate. "
            "Merge them with others."
        )
    rates = seen / np.where(at_risk > 0, at_risk, 1)
    columns = {cases: events, population: people, "expected": people * rates[stratum]}
    return pd.DataFrame({name: np.bincount(group, v) for name, v in columns.items()}, index)


def _counts(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table.columns:
        raise ValueError(f"The table has no column {name!r}. It has {show(table.columns, 12)}.")
    values = as_numbers(table[name], table, name)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"{name} is negative or infinite in {rows_of(table.index, bad)}. Correct those rows."
        )
    return values
