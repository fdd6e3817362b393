"""Risks over space and time: a map for each period, and trends with their bands."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction import exceedance, totals
from pymc_slm.analysis.prediction.risks import is_relative
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.common import Table, show
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design import design_of
from pymc_slm.output.plots.maps import colour_scale, draw_maps
from pymc_slm.output.plots.placing import Geometry, ShapeIds
from pymc_slm.output.plots.style import Figure, Size, add_legend, line_style, literal, panels

type Levels = Sequence[Hashable] | None

MOST_MAPS, _MOST_LINES = 6, 8


@with_model
def plot_periods(
    result: xr.DataTree,
    model: pm.Model | None = None,
    geometry: Geometry = None,
    area: str | None = None,
    time: str | None = None,
    *,
    periods: Sequence[Hashable] | None = None,
    threshold: float | None = None,
    data: Table = None,
    id: ShapeIds = None,
    cmap: str | None = None,
    figsize: Size | None = None,
) -> Figure:
    """Map the relative risk in each of several periods, on one colour scale.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    geometry, id, cmap, figsize
        As in `plot_map`.
    area, time : column
        Several rows of one area and period are pooled, as by `totals(..., what="risk")`.
    periods : list, optional
        By default up to six, evenly spread.
    threshold : float, optional
        Map instead the probability that the risk exceeds it.
    data : table, optional
        Other rows than the fitted ones, such as future periods.

    Examples
    --------
    >>> counts = slm.build_model("cases ~ iid(id)", panel, family="poisson", offset="log(expected)")
    >>> tracts = slm.datasets.boston_tracts()
    >>> slm.plot_periods(slm.fit(counts), counts, tracts, "id", "year", threshold=1.2)
    """
    if geometry is None or area is None or time is None:
        raise TypeError('plot_periods needs geometry, area and time, as in shapes, "id", "year".')
    if threshold is None:
        values = totals(result, model, [time, area], data, what="risk")["mean"].rename("risk")
    else:
        values = exceedance(result, model, threshold, data)
        table = design_of(model).table if data is None else as_table(data)
        group, cells = groups_of(table, [time, area])
        if len(cells) != len(values):
            raise ValueError(
                f"An exceedance map needs one row for each {area} and {time}. Pass the rows of one "
                "stratum as data=."
            )
        values = values.set_axis(cells[group]).sort_index()
    shown = chosen_levels(values.index.unique(0), periods, MOST_MAPS, time)
    layers = {name: (values.xs(k).to_numpy(), values.xs(k).index) for name, k in shown.items()}
    statistic, is_ratio = (
        "exceedance" if threshold is not None else "mean",
        threshold is None and is_relative(model),
    )
    colours = colour_scale(layers, statistic, cmap, is_ratio=is_ratio)
    return draw_maps(layers, geometry, id, colours, str(values.name), figsize)


@with_model
def plot_trends(
    result: xr.DataTree,
    model: pm.Model | None = None,
    time: str | None = None,
    by: str | None = None,
    *,
    levels: Sequence[Hashable] | None = None,
    data: Table = None,
    what: str = "risk",
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """The median and the interval of `totals` in each period, for all rows or for some groups.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    time : column
    by : column, optional
        Draw a line for each of its `levels`: by default up to eight, evenly spread in their order.
    data, what, ci_prob
        As in `totals`. A table with future periods continues the lines as forecasts.
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> counts = slm.build_model("cases ~ iid(id)", panel, family="poisson", offset="log(expected)")
    >>> slm.plot_trends(slm.fit(counts), counts, "year", "id", levels=[1, 18])
    """
    if time is None:
        raise TypeError('plot_trends needs the column of the periods, as in time="year".')
    if by is None and levels is not None:
        raise ValueError("levels are those of a column. Name it with by=.")
    table = totals(result, model, [by, time] if by else time, data, what=what, ci_prob=ci_prob)
    lines = {"": table}
    if by:
        shown = chosen_levels(table.index.unique(0), levels, _MOST_LINES, by)
        lines = {name: table.xs(level) for name, level in shown.items()}
    figure, (panel,) = panels(1, 1, (6.5, 3.8), figsize)
    for index, rows in enumerate(lines.values()):
        x = rows.index.to_timestamp() if isinstance(rows.index, pd.PeriodIndex) else rows.index
        (low, median, high), style = rows.to_numpy()[:, 2:].T, line_style(index)
        panel.plot(x, median, **style)
        panel.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    if table.index.get_level_values(-1).dtype.kind in "iu":
        panel.locator_params(axis="x", integer=True)
    panel.set(xlabel=literal(time, 60), ylabel=what)
    if by:
        add_legend(figure, [(name, line_style(index)) for index, name in enumerate(lines)])
    return figure


def chosen_levels(known: pd.Index, wanted: Levels, most: int, column: str) -> dict[str, Hashable]:
    """By their titles, which have no decimal point after a year, and no midnight after a date."""
    places = np.linspace(0, len(known) - 1, min(most, len(known))).round().astype(int)
    if wanted is not None:
        asked = pd.Index(wanted if pd.api.types.is_list_like(wanted) else [wanted])
        if not len(asked) or ((places := known.get_indexer(asked)) < 0).any():
            values = show(known, 12)
            raise ValueError(f"Choose among the values of {column} ({values}), not {wanted!r}.")
    return {str(k).removesuffix(".0").removesuffix(" 00:00:00"): k for k in known[places]}
