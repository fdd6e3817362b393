"""Maps of the globe, whose two edges are one meridian."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

_EQUAL_AREA = "EPSG:6933"


def circumference_of(shapes: "GeoSeries") -> float | None:
    """The distance along x after which the map repeats, if it is the same at every latitude."""
    left, bottom, right, top = shapes.total_bounds
    if shapes.crs is None:
        is_globe = np.allclose([left, right], [-180, 180]) and max(-bottom, top) <= 90
        return 360.0 if is_globe else None
    if shapes.crs.is_geographic:
        return 360.0
    if not shapes.crs.is_projected:
        return None
    from pyproj import Transformer

    # In a cylindrical projection, such as Mercator's, x is in proportion to the longitude.
    plane = Transformer.from_crs(shapes.crs.geodetic_crs, shapes.crs, always_xy=True)
    x = np.array(plane.transform([10, 20, 10, 20], [0, 0, 60, 60])[0])
    return 36 * float(x[1] - x[0]) if np.isfinite(x).all() and np.allclose(x[:2], x[2:]) else None


def centres_of(shapes: "GeoDataFrame") -> "GeoSeries":
    """The centroids of shapes in degrees, by equal areas. Parts across the edge are joined."""
    from geopandas import GeoSeries, points_from_xy

    own = shapes.geometry.to_numpy().copy()
    corners, owner = shapely.get_coordinates(own, return_index=True)
    # Each is turned to lie about the meridian 0, unless it goes more than half way round.
    turn = np.zeros(len(own))
    turn[owner] = corners[:, 0]
    turned = (corners[:, 0] - turn[owner] + 180) % 360 - 180
    box = shapely.bounds(shapely.set_coordinates(own, np.column_stack([turned, corners[:, 1]])))
    parts, whole = shapely.get_parts(shapes.geometry.to_numpy(), return_index=True)
    is_wide = box[:, 2] - box[:, 0] > 180
    is_wide[whole[np.isclose(np.ptp(shapely.bounds(parts)[:, ::2], axis=1), 360)]] = True
    turn[is_wide] = shapes.bounds[["minx", "maxx"]].mean(axis=1)[is_wide]
    corners[:, 0] = np.where(is_wide[owner], corners[:, 0] - turn[owner], turned)
    joined = GeoSeries(shapely.set_coordinates(own, corners), crs=shapes.crs)
    centres = joined.to_crs(_EQUAL_AREA).centroid.to_crs(shapes.crs)
    east = (centres.x + turn + 180) % 360 - 180
    return GeoSeries(points_from_xy(east, centres.y), shapes.index, shapes.crs)
