"""`point_pattern`: a log-Gaussian Cox process, as Poisson counts in small cells."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_slm.common import Table, Value, expecting, show, warn
from pymc_slm.model.building.build import build_model
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.design import AREA, EVENTS, find_design
from pymc_slm.model.formula.expressions import Context, callers_names
from pymc_slm.numerics.mesh import Mesh, Plane
from pymc_slm.numerics.mesh.cells import Cells, Grid
from pymc_slm.numerics.mesh.coordinates import (
    CRS,
    Region,
    crs_of,
    extent,
    read_points,
    require_inside,
)
from pymc_slm.numerics.mesh.core import length

# Events within this share of the window's sides are probably in other units.
_HUDDLED = 0.01
_FEWEST_CELLS, _CELLS_AN_EVENT, _MOST_CHOSEN = 2500, 2, 100_000
_UNCOVERED = 0.03  # of a cell: so thin a strip beyond the covariates comes from their rounding
_WHY = (
    "The likelihood integrates the intensity over the whole window, so it needs the covariates "
    "where there are no points too."
)


def point_pattern(
    formula: str,
    points: Table,
    covariates: Table = None,
    window: Region = None,
    *,
    coords: Sequence[str] = ("x", "y"),
    cell: float | None = None,
    crs: CRS = None,
    mesh: Mesh | None = None,
    priors: Mapping[str, Value] | None = None,
    context: Context | None = None,
) -> pm.Model:
    """Write the PyMC model of a log-Gaussian Cox process: points with log intensity η(s).

    The window is cut into small cells, and the count in each is Poisson with mean area · exp(η).
    Those cells are the model's rows, so all that follows a fit of `build_model` applies. The
    intercept is a log intensity per squared unit of the coordinates, or per km² for angles.

    Parameters
    ----------
    formula : str
        A right side, such as "~ elev + matern(x, y)". With no `matern`, it is a Poisson process.
    points : table
        A row for each event.
    covariates : table, optional
        A row for the centre of each cell of a regular grid, which must cover the window.
    window : polygon, GeoPandas polygons or table of corners
        Where events were looked for. It may have holes and separate parts.
    coords : pair of str
        The columns of the coordinates, in all three. GeoPandas tables use their geometry.
    cell : float, optional
        The longest side of a cell. By default there are about two for each event, and at least
        2,500, which `fit` splits if the range is short. Each lies within one cell of the
        covariates.
    crs : optional
        That of coordinates which have none, such as "EPSG:4326". False says they are not angles.
    mesh, priors, context
        As in `build_model`.

    Examples
    --------
    >>> import shapely
    >>> trees = pd.DataFrame(np.random.default_rng(0).beta(2, 2, (100, 2)), columns=["x", "y"])
    >>> pattern = slm.point_pattern("~ matern(x, y)", trees, window=shapely.box(0, 0, 1, 1))
    >>> slm.totals(slm.fit(pattern, draws=100), by=shapely.box(0, 0, 0.5, 1))
    """
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise ValueError(
            f"formula must have a right side only, as '~ z + matern(x, y)': {formula!r}"
        )
    if window is None:
        raise ValueError(
            "window= must say where events were looked for, as a polygon or a table of its "
            "corners. The points cannot tell an empty place from one that was not searched."
        )
    if isinstance(coords, str) or len(set(coords)) != 2:
        raise ValueError(
            f"coords must name two columns, such as ('east', 'north'), not {coords!r}."
        )
    if re.search(r"\bcrs\s*=", formula):
        raise ValueError("The CRS sets the areas too. Pass crs= to point_pattern, not to matern.")
    coords = list(coords)
    systems = map(crs_of, (covariates, points, window))
    system = Plane(next((each for each in systems if each), crs or None))
    events, labels = _places(points, coords, system, "points")
    if isinstance(window, pd.DataFrame) and not hasattr(type(window), "geometry"):
        window = window[coords] if set(coords) <= set(window.columns) else window
    outline = system.shape(window, "window")
    require_inside(events, labels, outline, "the window")
    plane = Plane.around(corners := np.reshape(outline.bounds, (2, 2)), system.crs)
    if len(events) > 2 and (np.ptp(events, axis=0) < _HUDDLED * np.ptp(corners, axis=0)).all():
        warn(
            f"The events ({extent(events)}) fill a tiny part of the window ({extent(corners)}). "
            "Check that both are in the same units, and not in kilometres and metres."
        )
    if system.crs is None and crs is None:
        plane = Plane.of_bare(corners, coords, cell=cell)
        system = Plane(plane.crs)
        if any(str(key).startswith("range") for key in priors or ()):
            plane.require_unit("the prior of the range")
    if crs is False and mesh is None:  # or the term would judge the columns' names for itself
        formula = re.sub(r"(\bmatern\((?:(?!mesh\s*=)[^()])*)\)", r"\1, crs=False)", formula)

    given = None if covariates is None else as_table(covariates)
    used = _used_columns(formula, points, given, coords)
    centres = None if given is None else _places(covariates, coords, system, "covariates")[0]
    coarse = None if centres is None else _grid_of(centres, events, outline)
    grid = _fine_grid(coarse, outline, plane, len(events), cell)
    cells = Cells.of(plane, outline, grid, events.copy() if cell is None else None)
    table = pd.DataFrame(cells.points, columns=coords)
    if given is not None and centres is not None and coarse is not None:
        table = table.join(_covariates(given[used], centres, coarse, cells))
    with expecting("exposure", "degrees"):  # the offset and the coordinates were made here
        model = build_model(
            f"{EVENTS} {formula}",
            with_counts(table, cells, events),
            family="poisson",
            offset=f"log({AREA})",
            mesh=mesh,
            priors=priors,
            context=callers_names() if context is None else context,
        )
    model.cells = cells
    return model


def with_counts(table: pd.DataFrame, cells: Cells, events: np.ndarray) -> pd.DataFrame:
    """The cells' table with their areas, their counts and any geometry."""
    table[AREA] = cells.areas
    table[EVENTS] = np.bincount(cells.holding(events), minlength=len(table))
    if cells.plane.crs is not None:
        from geopandas import points_from_xy

        table["geometry"] = points_from_xy(*cells.points.T, crs=cells.plane.crs)
    return table


def find_cells(model: pm.Model) -> Cells | None:
    """Those of a model from `point_pattern`."""
    return getattr(model, "cells", None) if find_design(model) else None


def _places(
    table: Table, coords: list[str], system: Plane, name: str
) -> tuple[np.ndarray, pd.Index]:
    if not (hasattr(type(table), "geometry") or isinstance(table, np.ndarray) and table.ndim == 2):
        columns = as_table(table)
        if missing := [own for own in coords if own not in columns]:
            raise ValueError(
                f"{name} has no column {missing[0]!r}. Name the coordinates with coords=. It has "
                f"{show(columns.columns, 12)}."
            )
        table = columns[coords]
    places, labels, crs = read_points(table, name)
    return system.flat(places, crs), labels


def _used_columns(
    formula: str, points: Table, covariates: pd.DataFrame | None, coords: list[str]
) -> list[str]:
    def named(table: Table) -> list[str]:
        columns = [str(name) for name in getattr(table, "columns", getattr(table, "keys", list)())]
        words = (n for n in columns if re.search(rf"(?<![\w.]){re.escape(n)}(?![\w(])", formula))
        return [name for name in words if name not in (*coords, "geometry")]

    used = named(covariates)
    if marks := [name for name in named(points) if name not in used]:
        raise ValueError(
            f"{show(marks)} is known only at the points. {_WHY} Pass a grid of it as covariates=."
        )
    if taken := {EVENTS, AREA} & set(used):
        raise ValueError(f"The model has its own column {taken.pop()!r}. Rename that covariate.")
    return used


def _grid_of(centres: np.ndarray, events: np.ndarray, window: Region) -> Grid:
    grid = Grid.through(centres)
    if grid is not None and len(centres) * grid.step.prod() > window.area / 2:
        return grid
    given, seen = (np.ascontiguousarray(each).view(complex) for each in (centres, events))
    if np.isin(given, seen).mean() > 0.9:
        raise ValueError(
            f"The covariates are known only at the points. {_WHY} Pass a grid of them."
        )
    raise ValueError(
        f"covariates must be the centres of a regular grid that covers the window. They have "
        f"{extent(centres)}, and the window has {extent(np.reshape(window.bounds, (2, 2)))}. "
        f"{_WHY} Check the units, and interpolate scattered values to a grid."
    )


def _fine_grid(
    coarse: Grid | None, window: Region, plane: Plane, events: int, cell: float | None
) -> Grid:
    low, high = np.reshape(window.bounds, (2, 2))
    probes = plane.flat((low + high) / 2 + np.vstack([np.zeros(2), np.diag(high - low) / 100]))
    stretch = np.hypot(*(probes[1:] - probes[0]).T) / ((high - low) / 100)
    corner, step = coarse or (low, high - low)
    if cell is not None:
        return Grid(corner, step / np.ceil(step * stretch / length(cell, "cell") - 1e-6))
    count = np.clip(_CELLS_AN_EVENT * events, _FEWEST_CELLS, _MOST_CHOSEN)
    side = np.sqrt(window.area * stretch.prod() / count)
    return Grid(corner, step / np.ceil(step * stretch / side - 0.29).clip(1))


def _covariates(table: pd.DataFrame, centres: np.ndarray, grid: Grid, cells: Cells) -> pd.DataFrame:
    """Those of the grid's cell that holds each piece."""
    from scipy.spatial import KDTree

    if len(np.unique(grid.index_of(centres), axis=0)) < len(centres):
        raise ValueError("covariates has several rows for one cell. Keep one for each.")
    gap, row = KDTree(centres / grid.step).query(cells.points / grid.step, p=np.inf)
    values = table.iloc[row].reset_index(drop=True)
    faults = {"The covariates have no cell": gap > 0.5 + _UNCOVERED / 2}
    faults |= {
        f"The covariate {name} is missing": values[name].isna().to_numpy() for name in values
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(
                f"{fault} over {100 * cells.areas[where].sum() / cells.areas.sum():.2g}% of the "
                f"window ({extent(cells.points[where])}). {_WHY} Fill in those cells, or cut them "
                "out of the window."
            )
    return values
