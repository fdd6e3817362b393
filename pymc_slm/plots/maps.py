"""Maps of a field or a spillover, on polygons, points or a lattice."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.plots.spillover import spillover
from pymc_slm.plots.style import Results, Size, literal, named, panels
from pymc_slm.results import Quantity, quantities
from pymc_slm.weights import as_weights, match_ids

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STATISTICS = ("mean", "sd", "median", "exceedance")


def plot_map(
    results: Results | pd.Series | Mapping[Any, pd.Series],
    geometry: Any = None,
    var_name: str = "field",
    *,
    statistic: str = "mean",
    threshold: float = 0.0,
    source: Any = None,
    term: str | None = None,
    W: Any = None,
    id: Any = None,
    cmap: str | None = None,
    figsize: Size | None = None,
) -> Figure:
    """Map a field, or the spillover from one area. Panels share one colour scale.

    Parameters
    ----------
    results : result, Series by area id, or a dict of either
    geometry : GeoDataFrame or (rows, columns)
        Shapes, or a lattice whose cells run row by row from the top left. A variable with two
        dimensions needs neither. Shapes that have no value are grey.
    var_name : str
        The variable to map.
    statistic : "mean", "sd", "median" or "exceedance"
        The last is P(value > `threshold`).
    source, term, W : area id, str, weights
        Map instead the effect everywhere of a unit rise of `term` in the area `source`: that
        column of (I − ρW)⁻¹(β I + γ W), on the scale of the linear predictor. The source is black.
    id : str or array, optional
        The shapes' ids. By default, the column or index that holds the areas' ids.
    cmap : str, optional
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> slm.plot_map(result, tracts, statistic="exceedance")  # doctest: +SKIP
    >>> slm.plot_map(result, tracts, source=120, term="CRIM", W=W)  # doctest: +SKIP
    """
    if statistic not in _STATISTICS:
        raise ValueError(f"statistic must be one of {_STATISTICS}, not {statistic!r}.")
    given = [value is not None for value in (source, term, W)]
    if any(given) and not all(given):
        raise ValueError("A spillover needs all of source (an area's id), term and W.")
    inputs: Any = results
    if isinstance(results, xr.DataTree) or not isinstance(results, Mapping):
        inputs = {"": results}
    origin = None
    if inputs and all(isinstance(values, pd.Series) for values in inputs.values()):
        if statistic != "mean" or any(given):
            raise ValueError(
                "A Series is mapped as it is. Statistics and spillovers need a result."
            )
        layers = {name: (s.to_numpy(float, na_value=np.nan), s.index) for name, s in inputs.items()}
        title = next(iter(inputs.values())).name or ""
    else:
        what, layers = var_name, {}
        if all(given):
            W, what = as_weights(W), f"effect of {term} in {source}"
            origin = int(match_ids([source], W.ids)[0])
        for name, fit in named(inputs).items():
            if origin is None:
                layers[name] = _field(fit, var_name, statistic, threshold)
            else:
                blocks = spillover(fit, W, origin, str(term))
                values = np.concatenate([_statistic(b, statistic, threshold) for b in blocks])
                values[origin] = np.nan  # its own effect would flatten the colours of the rest
                layers[name] = values, W.ids
        title = (
            f"P({what} > {threshold:.3g})" if statistic == "exceedance" else f"{what}: {statistic}"
        )

    places = [_place(values, ids, geometry, id) for values, ids in layers.values()]
    everything = np.concatenate([values.ravel() for values, _ in layers.values()])
    colours = _colours(everything, statistic, cmap, centred=origin is not None)
    figure, axes = panels(len(layers), 3, (5.2, 4.2), figsize)
    for panel, (name, (values, _)), place in zip(axes, layers.items(), places, strict=True):
        if place.ndim == 2:
            _draw_lattice(panel, values.ravel()[place], origin, colours)
        else:
            _draw_shapes(panel, geometry, values, place, origin, colours)
        panel.set_title(literal(name, 40))
        panel.set_axis_off()
    figure.colorbar(colours, ax=axes, shrink=0.75, label=literal(title, 45))
    return figure


def _field(
    result: xr.DataTree, name: str, statistic: str, threshold: float
) -> tuple[np.ndarray, pd.Index | None]:
    part = quantities(result, name)[0]
    axes = list(part.coords.values())
    if len(axes) not in (1, 2) or part.name != name:
        raise ValueError(f"{name!r} is neither a vector by area nor a lattice.")
    values = _statistic(part, statistic, threshold).reshape([len(labels) for labels in axes])
    return values, pd.Index(axes[0]) if len(axes) == 1 else None


def _statistic(part: Quantity, statistic: str, threshold: float) -> np.ndarray:
    if statistic == "exceedance":
        if part.marginal is not None:
            return 1 - part.marginal.cdf_at(threshold)
        assert part.draws is not None
        return (part.draws > threshold).mean(axis=(0, 1))
    column = _STATISTICS.index(statistic)
    if statistic != "median" and (part.moments <= column).any():
        raise ValueError(f"This posterior has no {statistic}. Map statistic='median' instead.")
    return part.statistics([0.5])[:, column]


def _place(values: np.ndarray, ids: pd.Index | None, geometry: Any, id: Any) -> np.ndarray:
    """A lattice (rows, columns) of positions among the values, or each value's shape (k,)."""
    if ids is None:
        if geometry is not None and not (isinstance(geometry, tuple) and geometry == values.shape):
            raise ValueError(f"This variable is a {values.shape} lattice. Leave out geometry.")
        return np.arange(values.size).reshape(values.shape)
    if isinstance(geometry, tuple | list):
        if len(geometry) != 2 or np.prod(geometry) != len(values):
            raise ValueError(f"A lattice of shape {geometry} cannot hold {len(values)} areas.")
        if ids.dtype.kind in "iuf" and not ids.is_monotonic_increasing:
            raise ValueError(
                "The areas' ids are out of order, so their cells are in doubt. Pass a Series in "
                "the lattice's order, with its index reset."
            )
        return np.arange(len(values)).reshape(geometry)
    if not hasattr(geometry, "geometry"):
        raise TypeError("geometry must be a GeoDataFrame, or the (rows, columns) of a lattice.")
    if id is not None:
        if isinstance(id, str) and id not in getattr(geometry, "columns", []):
            raise ValueError(f"geometry has no column {id!r}.")
        labels = geometry[id] if isinstance(id, str) else id
        if len(labels) != len(geometry):
            raise ValueError(f"id has {len(labels)} values for {len(geometry)} shapes.")
        places = match_ids(ids, labels)
    else:
        places = _find_shapes(ids, geometry)
    if len(np.unique(places)) < len(places):
        raise ValueError("Some areas have several values. Aggregate them, and map that Series.")
    return places


def _find_shapes(ids: pd.Index, geometry: Any) -> np.ndarray:
    """Match ids to whatever holds them all, provided that leaves no doubt."""
    candidates = [values for _, values in pd.DataFrame(geometry).items()]
    # A plain row count is no id, unless the areas too are only counted.
    counted = geometry.index.equals(pd.RangeIndex(len(geometry)))
    if not counted or ids.equals(geometry.index):
        candidates.append(geometry.index)
    found = []
    for labels in candidates:
        if labels.dtype.name != "geometry":
            with suppress(ValueError, TypeError):
                found.append(match_ids(ids, labels))
    if not found or any(not np.array_equal(found[0], other) for other in found):
        raise ValueError(
            f"{'Several columns' if found else 'No column'} of geometry could match the areas' ids "
            f"({', '.join(map(str, ids[:3]))}, ...). Give each shape's id with id=."
        )
    return found[0]


def _colours(values: np.ndarray, statistic: str, cmap: str | None, *, centred: bool) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    values = values[np.isfinite(values)]
    if not len(values):
        raise ValueError("There are no finite values to map.")
    low, high = (0, 1) if statistic == "exceedance" else (values.min(), values.max())
    # A field around zero shows its sign; anything else runs from dark to light.
    signed = min(-low, high) > 0.1 * (high - low)
    signed |= centred and statistic in ("mean", "median")
    if signed:
        low, high = -max(-low, high), max(-low, high)
    if low == high:
        low, high = low - 1, high + 1
    return ScalarMappable(Normalize(low, high), cmap or ("RdBu_r" if signed else "viridis"))


def _draw_lattice(panel: Axes, values: np.ndarray, origin: int | None, colours: Any) -> None:
    from matplotlib.patches import Rectangle

    panel.imshow(
        values, cmap=colours.cmap, norm=colours.norm, interpolation="nearest", origin="upper"
    )
    if origin is not None:
        row, column = divmod(origin, values.shape[1])
        panel.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, color="black"))


def _draw_shapes(
    panel: Axes,
    geometry: Any,
    values: np.ndarray,
    place: np.ndarray,
    origin: int | None,
    colours: Any,
) -> None:
    faces = np.tile([0.8, 0.8, 0.8, 1.0], (len(geometry), 1))
    known = np.isfinite(values)
    faces[place[known]] = colours.to_rgba(values[known])
    if origin is not None:
        faces[place[origin]] = 0, 0, 0, 1
    outline = 0.15 if len(geometry) < 3000 else 0
    geometry.geometry.plot(ax=panel, color=faces, edgecolor="0.5", linewidth=outline)
