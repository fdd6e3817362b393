"""`prediction_grid`."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import model_in
from pymc_slm.model.building.places import first_term
from pymc_slm.model.design import design_of
from pymc_slm.model.terms import MeshTerm
from pymc_slm.numerics.mesh.cells import Grid
from pymc_slm.numerics.mesh.coordinates import WORLD, Region
from pymc_slm.numerics.mesh.core import length

_GRID_CELLS = 5000


def prediction_grid(
    model: pm.Model | xr.DataTree,
    cell: float | None = None,
    region: Region = None,
    *,
    response: str | None = None,
) -> pd.DataFrame:
    """The centres of cells of equal area, as a table to predict on. Add any covariates to it.

    Parameters
    ----------
    model : a model from `build_model` with a term `matern`, or its result
    cell : float, optional
        The side of a cell, in the units of the range. By default there are about 5,000.
    region : polygon, GeoPandas polygons or table of corners, optional
        By default the mesh's boundary, or else the convex hull of the data, less any barriers.
    response : str, optional
        Of a joined model.

    Returns
    -------
    DataFrame with the term's columns of coordinates, and `cell_area`. Longitudes are within ±180.

    Examples
    --------
    >>> field = slm.build_model("log(CMEDV) ~ matern(LON, LAT)", data.iloc[:100])
    >>> grid = slm.prediction_grid(field)
    >>> grid.join(slm.predict(slm.fit(field, draws=100), data=grid, what="mean"))
    """
    import shapely

    term = first_term(model := model_in(model, response))
    plane, mesh = term.plane, term.mesh if isinstance(term, MeshTerm) else None
    names = [code.strip("`") for code in term.call.arguments]
    if not set(names) <= set(design_of(model).arguments.data.columns):
        raise ValueError(f"A grid needs plain columns for coordinates, and {term.text} has others.")
    if region is not None:
        shape = plane.shape(region, "region")
    else:
        hull = shapely.multipoints(term.points).convex_hull
        shape = (mesh and mesh.boundary) or hull.buffer(term.field.diagonal / 50)
        shape = shape.difference(mesh.barriers) if mesh and mesh.barriers else shape
        shape = shape.intersection(WORLD) if plane.is_globe else shape
    side = np.sqrt(shape.area / _GRID_CELLS) if cell is None else length(cell, "cell")
    grid = Grid(np.array(shape.bounds[:2]), np.full(2, side))
    centres = grid.centres(grid.over(shape))
    if not len(centres := centres[shapely.contains_xy(shape, *centres.T)]):
        raise ValueError(f"No cell of side {side:g} has its centre in the region. Check the units.")
    x, y = plane.given(centres).T
    if plane.is_globe:  # its plane is centred on the data, and so may pass the date line
        x = np.where(abs(x) > 180, (x + 180) % 360 - 180, x)
    if len(names) == 2:
        return pd.DataFrame({names[0]: x, names[1]: y, "cell_area": side**2})
    import geopandas

    table = {names[0]: geopandas.points_from_xy(x, y, crs=plane.crs), "cell_area": side**2}
    return geopandas.GeoDataFrame(table, geometry=names[0])
