"""The impacts of since(start), as a table by period since adoption."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from pymc_slm.analysis.impacts import impacts
from pymc_slm.common import show
from pymc_slm.results.estimates import Estimated

_ROW = re.compile(r"(\w+)\[since\((.*)\)\[(-?\d+)\]\]")


def by_period(result: xr.DataTree | Estimated, start: str | None, **options: Any) -> pd.DataFrame:
    """The rows of `impacts`, with their `impact` and `period` as two more columns."""
    table = impacts(result, **options)
    found = {row: match.groups() for row in table.index if (match := _ROW.fullmatch(row))}
    starts = list(dict.fromkeys(column for _, column, _ in found.values()))
    if not starts:
        raise ValueError(
            "The result has no impacts by period since adoption. Add since(start) to the formula. "
            'For an ordinal response, pass scale="link".'
        )
    if start not in starts and (start is not None or len(starts) > 1):
        raise ValueError(f"Name one of the formula's starts, as start=: {show(starts)}.")
    rows = [row for row, (_, column, _) in found.items() if start in (None, column)]
    names, periods = ([found[row][at] for row in rows] for at in (0, 2))
    return table.loc[rows].assign(impact=names, period=[*map(int, periods)])
