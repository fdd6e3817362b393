"""Plots of a term dlag(x): its cumulative risk, its course over delays, and its cases."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.exposures import attributable_cases, cumulative_risk, risk_by_lag
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.output.plots.style import (
    COLOURS,
    Axes,
    Figure,
    Size,
    add_legend,
    draw_band,
    line_style,
    literal,
    panels,
)

_MOST_NAMED = 60


@with_model
def plot_cumulative_risk(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    figsize: Size | None = None,
    **options: Any,
) -> Figure:
    """Plot `cumulative_risk`, which takes the `options`: its median, and a pointwise interval.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.plot_cumulative_risk(slm.fit(heat), reference=0)
    """
    table = cumulative_risk(result, model, exposure, **options).sort_index()
    figure, panel = _panel(table, table.attrs["exposure"], figsize)
    draw_band(panel, table.index, table, line_style(0))
    return figure


@with_model
def plot_risk_by_lag(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    figsize: Size | None = None,
    **options: Any,
) -> Figure:
    """Plot `risk_by_lag`, which takes the `options`, with a curve for each exposure in `at`.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.plot_risk_by_lag(slm.fit(heat), at=[-2, 2], reference=0)
    """
    table, entries = risk_by_lag(result, model, exposure, **options), []
    figure, panel = _panel(table, "Lag, in periods", figsize)
    for number, (x, own) in enumerate(table.groupby(level=0, sort=False)):
        draw_band(panel, own.index.get_level_values(1), own, line_style(number))
        entries.append((f"{table.attrs['exposure']} = {x:.4g}", line_style(number)))
    panel.locator_params(axis="x", integer=True)
    add_legend(figure, list(entries))
    return figure


@with_model
def plot_attributable_cases(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    figsize: Size | None = None,
    **options: Any,
) -> Figure:
    """Plot `attributable_cases`, which takes the `options`: each group's median and interval.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.plot_attributable_cases(slm.fit(heat), reference=0, by="year")
    """
    table = attributable_cases(result, model, exposure, **options)
    index, (low, median, high) = table.index, table.to_numpy()[:, 2:].T
    is_axis = index.dtype.kind in "iufM"
    if not is_axis and len(index) > _MOST_NAMED:
        raise ValueError(
            f"A plot can name {_MOST_NAMED} groups, and there are {len(index):,}. For areas, pass "
            "a column of attributable_cases to plot_map."
        )
    figure, panel = _panel(table, ", ".join(filter(None, index.names)), figsize)
    x = index if is_axis else np.arange(len(index))
    panel.vlines(x, low, high, color=COLOURS[0], linewidth=1)
    panel.plot(x, median, "o", color=COLOURS[0], markersize=3)
    if not is_axis:
        panel.set_xticks(x, [*map(literal, index)], rotation=90 * (len(index) > 6))
    elif index.dtype.kind in "iu":
        panel.locator_params(axis="x", integer=True)
    return figure


def _panel(table: pd.DataFrame, along: str, figsize: Size | None) -> tuple[Figure, Axes]:
    figure, (panel,), own = *panels(1, 1, (5.5, 3.3), figsize), table.attrs
    panel.axhline(float(own.get("is_ratio", 0)), color="0.8", linewidth=0.8)
    label = f"{own['measure']} against {own['exposure']} = {own['reference']:.4g}"
    panel.set(xlabel=literal(along, 60), ylabel=literal(label, 44))
    return figure, panel
