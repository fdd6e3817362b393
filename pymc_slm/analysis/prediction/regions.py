"""Groups of rows that polygons make."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_slm.common import Table, show, warn
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.building.places import places_of
from pymc_slm.model.design.aggregate import points_in
from pymc_slm.numerics.mesh import Plane
from pymc_slm.numerics.mesh.coordinates import Region, extent

_NOTABLY_OUTSIDE = 0.01  # of a polygon's area


def are_regions(by: object) -> bool:
    return isinstance(by, Mapping | pd.DataFrame) or hasattr(by, "geom_type")


def members_of(model: pm.Model, by: Region, data: Table) -> tuple[sparse.csr_array, pd.Index]:
    """(rows, polygons): each row's share in each polygon. Only a pattern's cells are ever split."""
    import shapely

    regions, index = _named(by)
    if data is None and (cells := find_cells(model)) is not None:
        shapes = [Plane(cells.plane.crs).shape(region, "by") for region in regions]
        members, points = cells.shares(shapes), cells.points
        outside = shapely.area(shapely.difference(shapes, cells.window)) / shapely.area(shapes)
        if (partly := (outside > _NOTABLY_OUTSIDE) & (members.sum(axis=0) > 0)).any():
            warn(f"The polygons {show(index[partly])} leave the window. Only what is in it counts.")
    else:
        plane, points = places_of(model, data)
        shapes = [plane.shape(region, "by") for region in regions]
        row, column = points_in(points, shapes)
        members = sparse.csr_array((np.ones(len(row)), (row, column)), (len(points), len(shapes)))
    if (empty := members.sum(axis=0) == 0).any():
        corners = shapely.bounds(np.array(shapes)[empty]).reshape(-1, 2)
        raise ValueError(
            f"The polygons {show(index[empty])} hold no row. They have {extent(corners)}, and the "
            f"rows have {extent(points)}. Check the units, or leave those polygons out."
        )
    return members, index


def _named(by: Region) -> tuple[list[Region], pd.Index]:
    if hasattr(type(by), "geometry"):
        return [by.geometry.iloc[[row]] for row in range(len(by))], by.index
    if isinstance(by, Mapping) and set(by) != {"x", "y"}:
        if not by:
            raise ValueError("The dict of polygons is empty. Give at least one.")
        return list(by.values()), pd.Index(list(by))
    return [by], pd.Index(["region"])
