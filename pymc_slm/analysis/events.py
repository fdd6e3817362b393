"""The impacts of since(start) by period since adoption, and the test of those before it."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from pymc_slm.analysis.hypotheses import hypothesis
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


def pretrend_test(
    result: xr.DataTree | Estimated, *, periods: int | None = None, start: str | None = None
) -> pd.DataFrame:
    """Test that the impacts of `since(start)` are zero in all the periods before adoption.

    It is the joint test of `hypothesis`, so it is clustered if the result is.

    Parameters
    ----------
    result : from `fit`, `maximum_likelihood` or `load`
    periods : int, optional
        Only those at most so long before adoption. Few clusters can test only a few.
    start : str, optional
        The column, if the formula has several such terms.

    Returns
    -------
    DataFrame with the columns `F`, `df1`, `df2` and `p_value`, and the rows `direct` and, if
    anything spills over, `indirect` and `both`.

    Examples
    --------
    >>> slm.pretrend_test(result, periods=5)  # doctest: +SKIP
    """
    table = by_period(result, start)
    table = table[table["period"].between(-(periods or float("inf")), -1)]
    table = table[table["2.5%"] < table["97.5%"]]
    tested = {name: [*table.index[table["impact"] == name]] for name in ("direct", "indirect")}
    if not tested["direct"]:
        raise ValueError("There is no period to test: the base is the only one before adoption.")
    tested["both"] = tested["direct"] + tested["indirect"]
    found = {}
    for name in tested if tested["indirect"] else ["direct"]:
        texts = [f"{row} = 0" for row in tested[name]]
        # A joint test takes two equalities, and counts only those that differ.
        test = hypothesis(result, texts + [f"0 = {tested[name][0]}"] * (len(texts) == 1))
        joint = test.attrs["joint"]
        found[name] = joint["F"], *joint["df"], test.loc["joint", "p_value"]
    return pd.DataFrame.from_dict(found, "index", columns=["F", "df1", "df2", "p_value"])
