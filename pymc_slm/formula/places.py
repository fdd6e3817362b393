"""Where on the map a model's rows are, or those of another table."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pymc as pm

from pymc_slm.common import Table
from pymc_slm.formula.covariates import columns_in
from pymc_slm.formula.design import Design, design_of
from pymc_slm.formula.expressions import evaluate, read_columns
from pymc_slm.formula.patterns import find_cells
from pymc_slm.mesh import Plane
from pymc_slm.mesh.cells import Grid
from pymc_slm.mesh.coordinates import Region
from pymc_slm.mesh.core import length
from pymc_slm.terms import FreeRows, MaternTerm, Source
from pymc_slm.terms.matern import coordinates
from pymc_slm.terms.tables import as_table

_GRID_CELLS = 5000


def matern_terms(design: Design) -> list[MaternTerm]:
    """Alone, or as factors of a product."""
    factors = (each for term in design.effects for each in getattr(term, "factors", [term]))
    return [each for each in factors if isinstance(each, MaternTerm)]


def _first_term(model: pm.Model) -> MaternTerm:
    if not (terms := matern_terms(design_of(model))):
        raise ValueError("This model has no term matern(x, y), so its rows are at no points.")
    return terms[0]


def places_of(model: pm.Model, data: Table = None) -> tuple[Plane, np.ndarray]:
    """The model's plane, and on it each row of `data` or else of the fitted table."""
    design = design_of(model)
    table = design.arguments.data if data is None else as_table(data)
    if (cells := find_cells(model)) is not None and not matern_terms(design):
        names = design.arguments.data.columns[:2]
        return cells.plane, cells.plane.flat(table[names].to_numpy(float))
    term, recipe = _first_term(model), design.recipe
    names = columns_in(term.call.arguments)
    columns = read_columns(table, {n: own for n, own in recipe.columns.items() if n in names})
    source = Source(
        lambda code: evaluate(code, columns, recipe.context, dict(recipe.state), len(table)),
        FreeRows.on(np.array(table.index.to_flat_index())),
        lambda call: design.rows.W,
    )
    return term.mesh.plane, term.mesh.plane.flat(*coordinates(term.call, source))


def prediction_grid(
    model: pm.Model, cell: float | None = None, region: Region = None
) -> pd.DataFrame:
    """The centres of square cells, as a table to predict on. Add any covariates to it.

    Parameters
    ----------
    model : a model from `build_model` with a term `matern`
    cell : float, optional
        The side of a cell, in the units of the range. By default there are about 5,000.
    region : polygon, GeoPandas polygons or table of corners, optional
        By default the mesh's boundary, or else the convex hull of the data, less any barriers.

    Returns
    -------
    DataFrame with the term's columns of coordinates, and `cell_area`.

    Examples
    --------
    >>> grid = slm.prediction_grid(model, cell=50)  # doctest: +SKIP
    >>> grid.join(slm.predict(result, model, grid, what="mean"))  # doctest: +SKIP
    """
    import shapely

    term = _first_term(model)
    mesh, names = term.mesh, [code.strip("`") for code in term.call.arguments]
    if not set(names) <= set(design_of(model).arguments.data.columns):
        raise ValueError(f"A grid needs plain columns for coordinates, and {term.text} has others.")
    if region is not None:
        shape = mesh.plane.shape(region, "region")
    else:
        hull = shapely.multipoints(term.points).convex_hull
        shape = mesh.boundary or hull.buffer(mesh.diagonal / 50)
        shape = shape if mesh.barriers is None else shape.difference(mesh.barriers)
    side = np.sqrt(shape.area / _GRID_CELLS) if cell is None else length(cell, "cell")
    grid = Grid(np.array(shape.bounds[:2]), np.full(2, side))
    centres = grid.centres(grid.over(shape))
    if not len(centres := centres[shapely.contains_xy(shape, *centres.T)]):
        raise ValueError(f"No cell of side {side:g} has its centre in the region. Check the units.")
    x, y = mesh.plane.given(centres).T
    if len(names) == 2:
        return pd.DataFrame({names[0]: x, names[1]: y, "cell_area": side**2})
    import geopandas

    table = {names[0]: geopandas.points_from_xy(x, y, crs=mesh.plane.crs), "cell_area": side**2}
    return geopandas.GeoDataFrame(table, geometry=names[0])
