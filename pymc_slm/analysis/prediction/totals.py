"""`totals`: sums over groups of rows, with their joint uncertainty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.regions import are_regions, members_of
from pymc_slm.analysis.prediction.report import Report, reported
from pymc_slm.analysis.prediction.request import Names, Request, Tabled, Transform, survival_times
from pymc_slm.analysis.summaries.grouping import column_of, groups_of
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.columns.cleaning import as_numbers
from pymc_slm.model.design import find_design
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.terms.rows import indicator

# Such as -99, -9999 and a raster's -32768. Contrasts and coordinates may be negative too.
_CODES_FROM = -99


@with_model
def totals(
    result: xr.DataTree,
    model: pm.Model | None = None,
    by: str | Sequence[str] | PerRow = None,
    data: Table = None,
    W: WeightsLike = None,
    *,
    what: str = "mean",
    times: ArrayLike | None = None,
    weights: PerRow = None,
    baseline: Table = None,
    exclude: Names = None,
    marginalise: Names = None,
    transform: Transform | None = None,
    part: object = None,
    summary: bool = True,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> Tabled:
    """Sum over each group of rows at every draw, so that intervals allow for their correlation.

    Parameters
    ----------
    result, model : as in `predict`
    by : column, list of columns, a label for each row, or polygons, optional
        By default all rows are one group. Polygons are one shape, a dict of them or a GeoPandas
        table, and take the rows whose points are in them. For a point pattern they give the
        expected number of events, with cells split by area.
    what : "mean", "response", "change", "risk" or "survival"
        Σ wᵢ xᵢ of the rows' means, of new responses with their noise, or of the changes from
        `baseline`; or the average Σ wᵢ rᵢ / Σ wᵢ of `relative_risk`, over that of any `baseline`.
        Survival to each of the `times` is averaged likewise.
    weights : column or a number for each row, optional
        w, such as a cell's area or population. By default it is 1, and for a risk the exposure
        exp(offset) of counts, or the trials.
    transform : function, optional
        Applied to each row's response before summing, or else to the average risk.
    data, W, times, baseline, exclude, marginalise, part, summary, ci_prob, draws, random_seed
        As in `predict`, and so are `**per_row`.

    Returns
    -------
    DataFrame by group, with the columns of `summary`.

    Examples
    --------
    >>> counts = slm.fit(slm.build_model("cases ~ x + iid(id)", panel, family="poisson"))
    >>> slm.totals(counts, by="year", data=panel.assign(x=0.0), what="response")
    """
    if what not in ("mean", "response", "change", "risk", "survival"):
        raise ValueError(
            f'what must be "mean", "response", "change", "risk" or "survival", not {what!r}.'
        )
    at, is_averaged = survival_times(what, times), what in ("risk", "survival")
    asked = (
        "mean" if at else what,
        data,
        W,
        per_row,
        baseline,
        exclude,
        marginalise,
        transform,
        part,
        "table",
    )
    request = Request(*asked, True, True, weights is None, summary, ci_prob, draws, random_seed)
    request, events = replace(request, times=at), None
    if what == "response" and data is None and are_regions(by) and find_cells(model) is not None:
        if weights is not None or transform is not None:
            raise ValueError(
                'Events in parts of cells take no weights or transform. Use what="mean".'
            )
        request, events = replace(request, what="mean"), np.random.default_rng(random_seed)

    def summed(report: Report) -> pd.DataFrame:
        table = report.at.table
        # PyMC took a hand-written model's Series by position, and kept no index.
        is_placed = find_design(model) is None and not isinstance(data, pd.DataFrame)
        is_placed &= isinstance(table.index, pd.RangeIndex)
        labels, numbers = (
            own.set_axis(table.index)
            if is_placed and isinstance(own, pd.Series) and len(own) == len(table)
            else own
            for own in (by, weights)
        )
        if are_regions(by):
            members, index = members_of(model, by, None if data is None else table)
        else:
            group, index = groups_of(table, labels)
            members = indicator(group, len(index))
        given = np.ones(len(table)) if weights is None else _weights(numbers, table, is_averaged)
        each = [
            own.exposure if what == "risk" and weights is None else given for own in report.tables
        ]
        matrices = [sparse.csr_array(members * own[:, None]) for own in each]
        if is_averaged:
            matrices = [_averaging(matrix, index) for matrix in matrices]
        return report.summed(matrices, index, events)

    return reported(result, model, request, summed)


def _weights(weights: PerRow, table: pd.DataFrame, is_averaged: bool) -> np.ndarray:
    given = column_of(table, weights) if isinstance(weights, str) else weights
    values = as_numbers(given, table, "weights")
    if (bad := ~np.isfinite(values) | ((values < 0) & is_averaged)).any():
        fault = "missing, infinite or negative" if is_averaged else "missing or infinite"
        raise ValueError(
            f"weights are {fault} in {rows_of(table.index, bad)}. Give 0 to skip a row."
        )
    code, others = np.unique(values[values < 0]), np.unique(values[values > 0])
    if len(code) == 1 and code[0] <= _CODES_FROM and len(others) > 1:
        raise ValueError(
            f"weights are {code[0]:g} in {rows_of(table.index, values < 0)} and nowhere else "
            "negative, as a code for a missing value is. Give 0 to skip a row."
        )
    return values


def _averaging(weights: sparse.csr_array, index: pd.Index) -> sparse.csr_array:
    if (empty := (sums := weights.sum(axis=0)) == 0).any():
        raise ValueError(f"The weights are all zero in {rows_of(index, empty)} of the result.")
    return sparse.csr_array(weights / sums)
