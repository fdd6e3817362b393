"""Maps of a field at points, of a point pattern's intensity, and of a mesh."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import shapely
import xarray as xr

from pymc_slm.analysis.joint.carried import model_in, with_model
from pymc_slm.analysis.prediction import exceedance, relative_risk
from pymc_slm.analysis.prediction.request import Names
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.common import Table
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.building.places import matern_terms, places_of
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.terms import MeshTerm
from pymc_slm.numerics.mesh import Mesh, Plane
from pymc_slm.numerics.mesh.cells import Grid
from pymc_slm.numerics.mesh.coordinates import Region
from pymc_slm.output.plots.fields import field_map
from pymc_slm.output.plots.maps import Layers, Statistic, colour_scale, holds_ratios
from pymc_slm.output.plots.spacetime import MOST_MAPS, Levels, chosen_levels
from pymc_slm.output.plots.style import COLOURS, Axes, Colours, Figure, Size, Style, literal, panels

_WIDEST = 30  # a ratio of rates beyond which colours follow their logarithm
_MOST_DOTS, _SPARSEST = 20_000, 20  # the last: cells of a grid's box for each row


@with_model
def plot_surface(
    result: xr.DataTree,
    model: pm.Model | None = None,
    data: Table = None,
    *,
    statistic: str = "mean",
    threshold: float | None = None,
    by: str | None = None,
    levels: Sequence[Hashable] | None = None,
    exclude: Names = None,
    marginalise: Names = None,
    part: object = None,
    var_name: str | None = None,
    cmap: str | None = None,
    figsize: Size | None = None,
) -> Figure:
    """Map predictions at points or on a grid, a point pattern's intensity, or a Matérn field.

    Parameters
    ----------
    result, model : a result, and the model with a term `matern` or from `point_pattern`
    data : table, optional
        Map each row's mean without its offset, as `relative_risk` gives it. Without a table, the
        map is of a point pattern's intensity, and otherwise of the field on the scale of the link.
    statistic : "mean", "sd", "median" or "exceedance"
        The last is P(value > `threshold`), and a threshold implies it.
    by : column of `data`, optional
        Draw a panel for each of its `levels`, by default up to six. A product has panels anyway.
    exclude, marginalise : a term or a list of them, optional
        As in `predict`, for the rows of `data`.
    part : "zero", "count", "amount" or a category, optional
        Likewise: "zero" maps the probability of a two-part family's own zeros.
    var_name : str, optional
        The field to map, such as "z_matern_x_y". By default the first.
    cmap, figsize
        As in `plot_map`.

    Examples
    --------
    >>> field = slm.build_model("log(CMEDV) ~ matern(LON, LAT)", data.iloc[:100])
    >>> slm.plot_surface(slm.fit(field, draws=100), statistic="sd")
    """
    is_implied = threshold is not None and statistic == "mean"
    shown = Statistic("exceedance" if is_implied else statistic, threshold)
    if var_name is not None and data is not None:
        raise ValueError("var_name maps a field itself. To map the rows of data, leave it out.")
    if by is not None and data is None:
        raise ValueError("by splits a table, so pass one as data. Without by, fields are mapped.")
    if part is not None and data is None:
        raise ValueError("part is of a table's rows, so pass one as data. var_name picks a field.")
    cells, mesh = find_cells(model), None
    if data is None and (cells is None or var_name is not None):
        if exclude or marginalise:
            raise ValueError("A field is mapped alone. To leave terms out of a table, pass data.")
        what, term, layers, points = field_map(result, model, var_name, shown, levels)
        plane, is_field, is_ratio = term.plane, True, False
        if points is None and isinstance(term, MeshTerm):
            mesh, points = term.mesh, term.points
    else:
        what = "intensity" if cells else _name_of_risk(design_of(model), part)
        asked = {"exclude": exclude, "marginalise": marginalise, "part": part}
        (plane, points), is_field = places_of(model, data), False
        predicted = _predictions(result, model, data, shown, asked)
        layers, is_ratio = _split(predicted, data, by, levels), holds_ratios(predicted)
    assert points is not None
    colours = colour_scale(layers, shown.name, cmap, is_ratio=is_ratio)
    low, high = colours.get_clim()
    is_wide = high > _WIDEST * low > 0 and not (is_ratio and np.isclose(low * high, 1))
    if is_wide and not is_field and part != "zero" and design_of(model).family.link == "log":
        from matplotlib.colors import LogNorm

        colours.set_norm(LogNorm(low, high))
    width, height = np.ptp(_drawn(plane, points), axis=0)
    size = 5.2, float(np.clip(4.2 * height / (width or height or 1), 2, 4.4))
    figure, axes = panels(len(layers), 2 if len(layers) == 4 else 3, size, figsize)
    for panel, (name, (values, rows)) in zip(axes, layers.items(), strict=True):
        aspect = 1.0
        if mesh is not None:
            _draw_field(panel, mesh, points, values, colours)
        elif cells is not None and data is None and not is_field:
            _draw_grid(panel, cells.grid, cells.index, values, colours)
            _outline(panel, cells.window, "0.2", Plane())
            _clip(panel, cells.window)
            if plane.projection and not plane.is_globe:
                aspect = 1 / np.cos(np.radians(cells.points[:, 1].mean()))
        else:
            _draw_rows(panel, plane, points[rows], values, colours)
        if plane.projection and not plane.is_globe and (is_field or data is not None):
            panel.set(xlabel="km east of the data's centre", ylabel="km north")
        panel.set(aspect=aspect, title=literal(name, 40))
    figure.colorbar(colours, ax=axes, shrink=0.75, label=literal(shown.title(what), 45))
    return figure


def _name_of_risk(design: Design, part: object) -> str:
    family, name = design.family, design.response.name
    if not family.risk_is_mean:
        return "hazard ratio"
    if part is not None and family.has_cutpoints:
        return f"P({name} = {part})"
    if part == "zero":
        return "probability of a zero"
    name = name if part is None else f"{name} ({part})"
    if design.response.offset is None:
        return f"mean of {name}"
    return f"{name} per unit of exposure" if family.link == "log" else f"{name} without its offset"


def _predictions(
    result: xr.DataTree, model: pm.Model, data: Table, shown: Statistic, asked: dict
) -> pd.Series:
    if shown.name == "exceedance":
        return exceedance(result, model, shown.threshold, data, **asked)
    return relative_risk(result, model, data, **asked)[
        "50%" if shown.name == "median" else shown.name
    ]


def _split(values: pd.Series, data: Table, by: str | None, levels: Levels) -> Layers:
    if by is None:
        return {"": (values.to_numpy(), slice(None))}
    group, labels = groups_of(as_table(data), by)
    chosen = chosen_levels(labels, levels, MOST_MAPS, by)
    rows = {name: group == labels.get_loc(level) for name, level in chosen.items()}
    return {name: (values.to_numpy()[own], own) for name, own in rows.items()}


def _drawn(plane: Plane, points: np.ndarray) -> np.ndarray:
    """The globe is drawn in degrees."""
    return plane.given(points) if plane.is_globe else points


def _flattened(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices as they are drawn, and which triangles do not cross the cut in the globe."""
    x, y = _drawn(mesh.plane, mesh.plane.from_space(mesh.vertices)).T
    return x, y, (np.ptp(x[mesh.triangles], axis=1) < 180) | (not mesh.plane.is_globe)


def _draw_field(
    panel: Axes, mesh: Mesh, points: np.ndarray, values: np.ndarray, colours: Colours
) -> None:
    x, y, is_whole = _flattened(mesh)
    is_shown = np.isfinite(values[mesh.triangles]).all(axis=1) & ~mesh.in_barrier & is_whole
    style: Style = {"cmap": colours.cmap, "norm": colours.norm, "shading": "gouraud"}
    shown = mesh.triangles[is_shown]
    panel.tripcolor(x, y, np.nan_to_num(values), triangles=shown, rasterized=True, **style)
    _outline(panel, mesh.barriers, "0.3", mesh.plane)
    _zoom(panel, mesh, points, 0.05)


def _grid_through(points: np.ndarray) -> Grid | None:
    if (grid := Grid.through(points)) is None:
        return None
    is_sparse = np.prod(np.ptp(points, axis=0) / grid.step + 1) > _SPARSEST * len(points)
    return None if is_sparse else grid


def _draw_rows(
    panel: Axes, plane: Plane, points: np.ndarray, values: np.ndarray, colours: Colours
) -> None:
    if (grid := _grid_through(points)) is None:  # on the globe it may be one of degrees
        points, plane = _drawn(plane, points), Plane()
        grid = _grid_through(points)
    if grid is None:
        (x, y), size = points.T, np.clip(20_000 / len(points), 0.5, 25)
        panel.scatter(x, y, size, colours.to_rgba(values), linewidths=0, rasterized=True)
    elif len(np.unique(index := grid.index_of(points), axis=0)) < len(points):
        raise ValueError("Some places have several rows. Name the column that parts them in by=.")
    else:
        _draw_grid(panel, grid, index, values, colours, plane)


def _draw_grid(
    panel: Axes,
    grid: Grid,
    index: np.ndarray,
    values: np.ndarray,
    colours: Colours,
    plane: Plane | None = None,
) -> None:
    low, high = index.min(axis=0), index.max(axis=0) + 1
    image = np.full(high - low, np.nan)
    image[tuple((index - low).T)] = values
    if plane is not None and plane.is_globe:
        corners = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1].T
        x, y = plane.given(grid.corner + corners.reshape(-1, 2) * grid.step).T.reshape(
            2, *corners.shape[:2]
        )
        panel.pcolormesh(x, y, image.T, cmap=colours.cmap, norm=colours.norm, rasterized=True)  # type: ignore[arg-type]
        return
    (left, bottom), (right, top) = grid.corner + np.array([low, high]) * grid.step
    style = {"norm": colours.norm, "origin": "lower", "interpolation": "nearest"}
    panel.imshow(image.T, colours.cmap, extent=(left, right, bottom, top), **style)  # type: ignore[arg-type]


def plot_mesh(
    mesh: Mesh | pm.Model | xr.DataTree, *, response: str | None = None, figsize: Size | None = None
) -> Figure:
    """Draw a mesh, or a model's or a result's: near the data and whole, with barriers in grey.

    A field that is kept at its sites has no mesh, and those are drawn alone.

    Examples
    --------
    >>> slm.plot_mesh(slm.Mesh(data[["LON", "LAT"]], max_edge=5))
    """
    if isinstance(mesh := model_in(mesh, response), pm.Model) and (
        terms := matern_terms(design_of(mesh))
    ):
        if not isinstance(term := terms[0], MeshTerm):
            figure, (panel,) = panels(1, 1, (5.2, 4.8), figsize)
            _draw_dots(panel, _drawn(term.plane, term.points))
            panel.set(aspect=1, title=f"No mesh: the field is kept at {term.field.n:,} sites")
            return figure
        mesh, points = term.mesh, term.points
    elif isinstance(mesh, Mesh):
        points = mesh.points
    else:
        raise TypeError("plot_mesh takes a slm.Mesh, or a formula model with a term matern(x, y).")
    figure, axes = panels(2 if len(points) else 1, 2, (5.2, 4.8), figsize)
    x, y, is_whole = _flattened(mesh)
    barriers = mesh.triangles[mesh.in_barrier & is_whole]
    for panel in axes:
        if len(barriers):
            shade = np.full(len(barriers), 0.25)
            panel.tripcolor(x, y, shade, triangles=barriers, cmap="Greys", clim=(0, 1))
        panel.triplot(x, y, mesh.triangles[is_whole], color="0.45", linewidth=0.25)
        _outline(panel, mesh.boundary, COLOURS[0], mesh.plane)
        panel.set_aspect(1)
    axes[-1].set_title(repr(mesh), fontsize=9)
    if len(points):
        _draw_dots(axes[0], _drawn(mesh.plane, points))
        _zoom(axes[0], mesh, points, 0.1)
    return figure


def _draw_dots(panel: Axes, points: np.ndarray) -> None:
    x, y = points[:: len(points) // _MOST_DOTS + 1].T
    panel.scatter(x, y, np.clip(1500 / len(x), 0.3, 8), color=COLOURS[1], linewidths=0, zorder=3)


def _outline(panel: Axes, shape: Region, colour: str, plane: Plane) -> None:
    for line in () if shape is None else shapely.get_parts(shape.boundary):
        panel.plot(*_drawn(plane, shapely.get_coordinates(line)).T, color=colour, linewidth=0.8)


def _clip(panel: Axes, shape: Region) -> None:
    from matplotlib.path import Path

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    paths = (Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
    panel.images[0].set_clip_path(Path.make_compound_path(*paths), panel.transData)


def _zoom(panel: Axes, mesh: Mesh, points: np.ndarray, margin: float) -> None:
    spanned = points if mesh.boundary is None else np.reshape(mesh.boundary.bounds, (2, 2))
    spanned = _drawn(mesh.plane, spanned)
    pad = margin * np.ptp(spanned, axis=0).max()
    x, y = np.transpose([spanned.min(axis=0) - pad, spanned.max(axis=0) + pad])
    panel.set(xlim=x, ylim=y)
