"""What all plots share: named results, panels, line styles and literal text."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_slm.analysis.comparing.comparison import named_results
from pymc_slm.results import check_result
from pymc_slm.results.estimates import as_results

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.cm
    import matplotlib.figure

# Lazy, so that matplotlib is imported only to draw.
type Axes = matplotlib.axes.Axes
type Figure = matplotlib.figure.Figure
type Colours = matplotlib.cm.ScalarMappable
Results = xr.DataTree | Mapping[Any, xr.DataTree]
Fits = dict[Hashable, xr.DataTree]
Size = tuple[float, float]
Style = dict[str, Any]  # keyword arguments of a matplotlib artist

# Okabe and Ito's colours, which stay distinct under colour blindness. Dashes differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MAX_PANELS = 150


def named(results: Results) -> Fits:
    """Results by name. A lone one has the empty name."""
    if isinstance(results := as_results(results), xr.DataTree):
        results = {"": results}
    elif not isinstance(results, Mapping | list | tuple):
        check_result(results)  # which says what to pass instead
    return named_results(results)


def line_style(index: int) -> Style:
    """The look of the index-th result."""
    colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.6}


def draw_band(panel: Axes, x: ArrayLike, table: pd.DataFrame, style: Style) -> None:
    """The median and the interval of a table that has the columns of `summary`."""
    low, median, high = table.to_numpy()[:, 2:5].T
    panel.plot(x, median, **style)
    panel.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)


def literal(name: object, width: int = 30) -> str:
    """A name wrapped to `width`, which matplotlib will not read as mathematics."""
    return textwrap.fill(str(name), width).replace("$", r"\$")


def panels(count: int, columns: int, each: Size, figsize: Size | None) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of about this size in inches."""
    import matplotlib.pyplot as plt

    if not 0 < count <= _MAX_PANELS:
        raise ValueError(
            f"This plot would have {count} panels, and can have 1 to {_MAX_PANELS}. Choose "
            "variables, rows or terms by name; plot_map and plot_smooth show whole fields."
        )
    if columns < 1:
        raise ValueError(f"A figure needs at least one column, not {columns}.")
    columns = min(columns, count)
    rows = -(-count // columns)
    size = figsize or (max(each[0] * columns, 4), each[1] * rows + 0.5)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes


def add_legend(figure: Figure, entries: list[tuple[Hashable, Style]]) -> None:
    """One legend below all panels, from names and line styles. The empty name is left out."""
    from matplotlib.lines import Line2D

    if entries := [(literal(name, 24), style) for name, style in entries if name != ""]:
        inches = 0.7 + 0.07 * min(max(len(name) for name, _ in entries), 24)
        figure.legend(
            [Line2D([], [], **style) for _, style in entries],
            [name for name, _ in entries],
            loc="outside lower center",
            ncols=max(1, min(len(entries), int(figure.get_figwidth() / inches))),
            frameon=False,
            fontsize=9,
        )
