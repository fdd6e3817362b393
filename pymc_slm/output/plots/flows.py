"""The largest flows, or changes in them, as arrows on a map."""

from numbers import Integral

import numpy as np
import pandas as pd

from pymc_slm.common import Table, show
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.output.plots.style import COLOURS, Figure, Size, literal, panels

_WIDEST = 5.0  # points


def plot_flows(
    values: pd.Series | pd.DataFrame,
    places: Table,
    *,
    top: int = 50,
    id: str = "id",
    coords: tuple[str, str] = ("x", "y"),
    title: str | None = None,
    figsize: Size | None = None,
) -> Figure:
    """Draw the flows that are largest in size, as arrows whose widths are in proportion.

    Positive values are blue and negative ones orange. A place's flow to itself is a ring.

    Parameters
    ----------
    values : Series by origin and destination, or a table of `predict`, whose `mean` is drawn
    places : a GeoDataFrame of areas or points, or a table with the columns `coords`
    top : int
        How many to draw.
    id : str
        The column of `places` that holds their ids.

    Examples
    --------
    >>> tracts = slm.datasets.boston_tracts()[:8]
    >>> pairs = pd.MultiIndex.from_product([tracts["id"], tracts["id"]])
    >>> figure = slm.plot_flows(pd.Series(np.arange(64.0), pairs), tracts, top=10)
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    if isinstance(values, pd.DataFrame) and "mean" in values:
        values = values["mean"]
    if not isinstance(values, pd.Series) or values.index.nlevels != 2:
        raise TypeError(
            "values must be indexed by origin and destination, as a flow model's predictions are, "
            'or as in flows.set_index(["origin", "destination"])["trips"].'
        )
    if not isinstance(top, Integral) or top < 1:
        raise ValueError(f"top must be a whole number from 1 up, not {top!r}.")
    sizes = values.abs().to_numpy(dtype=float, na_value=np.nan)
    if not (sizes > 0).any() or np.isinf(sizes).any():
        raise ValueError("The values must be finite, and some must differ from zero.")
    values = values.iloc[np.argsort(-sizes)[: min(top, (sizes > 0).sum())][::-1]]
    ids, points = _points(places, id, coords)
    ends = [values.index.get_level_values(k) for k in (0, 1)]
    if len(unknown := ends[0].union(ends[1]).difference(ids)):
        raise ValueError(f"The places lack {show(unknown)}. Give each end of a flow a row.")

    figure, (panel,) = panels(1, 1, (6.0, 5.5), figsize)
    if hasattr(type(places), "geometry"):
        places.geometry.plot(ax=panel, facecolor="0.95", edgecolor="0.75", linewidth=0.5)  # type: ignore[attr-defined]
    else:
        panel.set_aspect("equal", "datalim")
    panel.plot(*points.T, ".", color="0.45", markersize=2)
    largest = abs(values.iloc[-1])
    for start, end, value in zip(
        *(points[ids.get_indexer(own)] for own in ends), values, strict=True
    ):  # type: ignore[call-overload]
        width, colour = _WIDEST * abs(value) / largest, COLOURS[int(value < 0)]
        if (start == end).all():
            panel.scatter(*start, 110, "none", edgecolors=colour, linewidths=width, alpha=0.7)
            continue
        shape = f"simple,tail_width={width},head_width={3 + 2 * width},head_length={4 + width}"
        look = {"connectionstyle": "arc3,rad=0.15", "color": colour, "alpha": 0.7, "linewidth": 0}
        panel.add_patch(FancyArrowPatch(start, end, arrowstyle=shape, **look))  # type: ignore[arg-type]
    shown = {f"{x:,.4g}": x for x in (values.max(), values.min()) if x}
    lines = [
        Line2D([], [], color=COLOURS[int(x < 0)], lw=_WIDEST * abs(x) / largest)
        for x in shown.values()
    ]
    figure.legend(lines, [*shown], loc="outside lower center", ncols=2, frameon=False)
    panel.set_title(literal(f"The {len(values):,} largest" if title is None else title, 60))
    panel.set_axis_off()
    return figure


def _points(places: Table, id: str, coords: tuple[str, str]) -> tuple[pd.Index, np.ndarray]:
    has_shapes = hasattr(type(places), "geometry")
    table: pd.DataFrame = places if has_shapes else as_table(places)  # type: ignore[assignment]
    ids = pd.Index(table[id]) if id in table else table.index
    if (id not in table and table.index.name != id) or not ids.is_unique:
        raise ValueError(f"The places need a column {id!r} with no repeats. Name theirs with id=.")
    if has_shapes:
        inside = table.geometry.representative_point()
        return ids, np.column_stack([inside.x, inside.y])
    if not set(coords) <= set(table.columns):
        raise ValueError(
            f"The places have no shapes and no columns {coords}. Name two with coords=."
        )
    return ids, table[list(coords)].to_numpy(dtype=float)
