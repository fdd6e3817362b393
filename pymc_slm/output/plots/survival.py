"""`plot_survival`: survival curves, with credible bands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.request import Names
from pymc_slm.analysis.prediction.totals import totals
from pymc_slm.common import PerRow, Table
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.families.durations import require_durations
from pymc_slm.output.plots.style import (
    Figure,
    Size,
    add_legend,
    draw_band,
    line_style,
    literal,
    panels,
)

_MOST_CURVES, _TIMES = 12, 40


@with_model
def plot_survival(
    result: xr.DataTree,
    model: pm.Model | None = None,
    data: Table = None,
    *,
    by: str | Sequence[str] | PerRow = None,
    times: Sequence[float] | None = None,
    exclude: Names = None,
    marginalise: Names = None,
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """Plot the probability of surviving to each time: its median, and a pointwise interval.

    Parameters
    ----------
    result, model : as in `predict`, for a model of durations
    data : table, optional
        Without `by`, each of its rows has a curve. By default the fitted rows are averaged.
    by : column, list of columns, or a label for each row, optional
        Draw the average curve of each group's rows, as `totals` gives it.
    times : list of numbers, optional
        By default they span the follow-up that all strata have.
    exclude, marginalise, ci_prob : as in `predict`
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> data = slm.datasets.boston()[0]
    >>> data["years"] = np.random.default_rng(0).exponential(np.exp(data["RM"] - 6))
    >>> result = slm.fit(slm.build_model("years ~ RM", data, family="cox"))
    >>> slm.plot_survival(result, pd.DataFrame({"RM": [5, 7]}, ["small", "large"]))
    """
    assert model is not None
    require_durations((design := design_of(model)).family, "plot_survival")
    if data is not None and by is None:
        by = as_table(data).index.to_flat_index()
    options = {"exclude": exclude, "marginalise": marginalise, "ci_prob": ci_prob}
    times = _span(design) if times is None else times

    def curves(at: Sequence[float]) -> pd.DataFrame:
        return totals(result, model, by, data, what="survival", times=at, **options)

    if (count := len(curves(np.ravel(times)[-1:].tolist()))) > _MOST_CURVES:
        raise ValueError(
            f"That would be {count:,} curves, and a plot takes {_MOST_CURVES}. Pass fewer rows, or "
            "average them with by=."
        )
    table = curves(times)
    figure, (panel,) = panels(1, 1, (5.5, 3.5), figsize)
    groups = table.groupby(table.index.droplevel("time").to_flat_index(), sort=False)
    for number, (_, own) in enumerate(groups):
        own = own.sort_index()
        draw_band(panel, own.index.get_level_values("time"), own, line_style(number))
    panel.set(xlabel=literal(design.response.name, 60), ylabel="Survival", ylim=(0, 1.02))
    name = f"{by} = " if isinstance(by, str) else ""
    if count > 1:
        add_legend(figure, [(f"{name}{key}", line_style(k)) for k, (key, _) in enumerate(groups)])
    return figure


def _span(design: Design) -> list[float]:
    """Half are evenly spaced, and half lie where the durations do."""
    durations, start, end = design.response.stand_in, 0.0, np.nanmax(design.response.stand_in)
    if (own := design.response.follow_up) is not None:
        start, end = own.intervals.edges[0, 0], own.intervals.edges[:, -1].min()
    usual = np.quantile(durations[durations <= end], np.linspace(0, 1, _TIMES // 2))
    return np.union1d(np.linspace(start, end, _TIMES // 2), usual).tolist()
