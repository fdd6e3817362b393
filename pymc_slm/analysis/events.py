"""The impacts of since(start) by period since adoption, and the test of those before it."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.analysis.hypotheses import hypothesis
from pymc_slm.analysis.impacts import impacts
from pymc_slm.common import show
from pymc_slm.results.estimates import Estimated, as_result
from pymc_slm.results.responses import of_one_response

_ROW = re.compile(r"(\w+)\[since\((.*)\)\[(-?\d+)\]\]")
# With fewer degrees of freedom for each equality, Hotelling's test has little power.
_FREEDOM_FOR_EACH = 4

type Periods = int | tuple[int, int] | None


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


@of_one_response
def pretrend_test(
    result: xr.DataTree | Estimated, *, periods: Periods = None, start: str | None = None
) -> pd.DataFrame:
    """Test that the impacts of `since(start)` are zero in all the periods before adoption.

    It is the joint test of `hypothesis`, so it is clustered if the result is. Where the clusters
    are too few to test every period, adjacent periods are pooled into `df1` runs.

    Parameters
    ----------
    result : from `fit`, `maximum_likelihood` or `load`
    periods : int or (first, last), optional
        Only those at most so long before adoption, or in this window.
    start : str, optional
        The column, if the formula has several such terms.

    Returns
    -------
    DataFrame with the columns `F`, `df1`, `df2` and `p_value`, and the rows `direct` and, if
    anything spills over, `indirect` and `both`.

    Examples
    --------
    >>> formula = "y ~ since(start) + fe(id) + fe(year)"
    >>> slm.pretrend_test(slm.fit(slm.build_model(formula, panel, W, id="id", time="year")))
    """
    table = by_period(result, start)
    first, last = window(periods)
    table = table[table["period"].between(first, min(last, -1)) & (table["2.5%"] < table["97.5%"])]
    leads = {name: table.index[table["impact"] == name] for name in ("direct", "indirect")}
    if not len(leads["direct"]):
        raise ValueError(
            "There is no period to test: the base is the only one before adoption"
            + ("." if periods is None else f" in periods={periods!r}. Take in earlier ones.")
        )
    tests = {name: [rows] for name, rows in leads.items() if len(rows)}
    tests |= {"both": [*leads.values()]} if "indirect" in tests else {}
    found, is_clustered = {}, "n_clusters" in as_result(result).attrs
    for name, each in tests.items():
        freedom = _pooled_test(result, each[:1], 1)[2] if is_clustered else np.inf
        bins = np.clip(freedom / _FREEDOM_FOR_EACH / len(each), 1, len(each[0]))
        found[name] = _pooled_test(result, each, int(bins))
    return pd.DataFrame.from_dict(found, "index", columns=["F", "df1", "df2", "p_value"])


def _pooled_test(
    result: xr.DataTree | Estimated, leads: list[pd.Index], bins: int
) -> tuple[float, ...]:
    """That the sums over so many runs of adjacent periods are zero."""
    sums = [" + ".join(run) for rows in leads for run in np.array_split(rows.to_numpy(), bins)]
    # A joint test takes two equalities, and counts only those that differ.
    texts = [f"{text} = 0" for text in sums] + [f"0 = {sums[0]}"] * (len(sums) == 1)
    joint = (test := hypothesis(result, texts)).attrs["joint"]
    return joint["F"], *joint["df"], test.loc["joint", "p_value"]


def window(periods: Periods) -> tuple[float, float]:
    """The first and last period since adoption. A number k stands for (-k, k)."""
    if periods is None:
        return -np.inf, np.inf
    ends = (-periods, periods) if isinstance(periods, Integral) else periods  # type: ignore[operator]
    if np.shape(ends) != (2,):
        raise TypeError(f"periods must be a number or a pair (first, last), not {periods!r}.")
    return tuple(ends)  # type: ignore[arg-type, return-value]
