"""Links from polygons and points."""

from numbers import Integral, Real
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from pymc_slm.common import warn
from pymc_slm.weights.contiguity import contiguity
from pymc_slm.weights.dateline import circumference_of
from pymc_slm.weights.ids import IdTable, Labels, make_ids, show
from pymc_slm.weights.limits import check_size

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

type Shapes = GeoDataFrame | GeoSeries
type Points = Shapes | pd.DataFrame | ArrayLike

# Distances that agree this closely differ only by rounding, as on a regular grid.
_TIE = 1e-9
# Coordinates round in proportion to their size, and in each step of the sums that made them.
_ROUNDINGS = 64
# Single precision may be too coarse for the distances. It then excuses only this share of them.
_SINGLE = 1e-4
_SEAM = 1e-4  # of the way round the globe: polygons this near the edge may meet others beyond it
_EARTH = 6371.0088  # the mean radius, in km


def ids_of(frame: Points, ids: str | Labels | None) -> Labels | None:
    """The ids given, or the column that they name, or else the frame's index."""
    if ids is None:
        return frame.index if isinstance(frame, pd.DataFrame | pd.Series) else None
    if not isinstance(ids, str):
        return ids
    if ids not in getattr(frame, "columns", ()):
        raise ValueError(f"ids={ids!r} is not a column. Name one, or pass an id for each row.")
    return cast(IdTable, frame)[ids]


def _shapes(frame: Shapes, kinds: tuple[str, ...], remedy: str) -> "GeoSeries":
    shapes = frame.geometry
    if (absent := (shapes.isna() | shapes.is_empty).to_numpy()).any():
        raise ValueError(f"Rows {show(shapes.index[absent])} have no geometry. Remove those rows.")
    if (other := ~shapes.geom_type.isin(kinds).to_numpy()).any():
        found = shapes.geom_type[other].iloc[0]
        raise ValueError(f"Expected a {kinds[0]} in each row, but found a {found}. {remedy}")
    return shapes


def rounding_of(coordinates: np.ndarray) -> float:
    """How far rounding may have moved points with these coordinates."""
    return _ROUNDINGS * float(np.spacing(np.abs(coordinates).max()))


def touching(frame: Shapes, ids: Labels | None, rule: str, snap: float | None) -> sparse.csr_array:
    """Links between polygons that meet at a point or along a line."""
    if rule not in ("queen", "rook"):
        raise ValueError(f'rule must be "queen" or "rook", not {rule!r}.')
    if snap is not None and not (_is_number(snap) and 0 <= snap < np.inf):
        raise ValueError(f"snap must be a distance in the map's units, or 0, not {snap!r}.")
    if not hasattr(type(frame), "geometry"):
        raise TypeError(
            f"Expected a GeoDataFrame or GeoSeries, not {type(frame).__name__}. Open a map with "
            "geopandas.read_file(path), or wrap shapes in geopandas.GeoSeries(shapes)."
        )
    check_size(len(frame))
    remedy = "For points, use Weights.knn or Weights.distance_band."
    shapes = _shapes(frame, ("Polygon", "MultiPolygon"), remedy)
    if (bad := ~np.isfinite(shapes.bounds.to_numpy()).all(axis=1)).any():
        raise ValueError(
            f"Rows {show(shapes.index[bad])} have infinite coordinates. Check the CRS."
        )
    names = make_ids(shapes.index if ids is None else ids, len(shapes))
    # Polygons at the western edge of a map of the globe are laid beside the eastern one too.
    around = circumference_of(shapes) or np.inf
    reach = shapes.total_bounds[2] + (snap or 0)
    west = np.flatnonzero(shapes.bounds["minx"].to_numpy() + around * (1 - _SEAM) <= reach)
    polygons = np.append(shapes.to_numpy(), shapes.iloc[west].translate(around).to_numpy())
    area = np.append(np.arange(len(shapes)), west)
    links = contiguity(polygons, names[area], rule, snap, rounding_of(shapes.total_bounds)).tocoo()
    i, j = area[links.row], area[links.col]
    counts = sparse.csr_array((1.0 * (i != j), (i, j)), shape=(len(shapes),) * 2)
    return (counts > 0).astype(float)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


class Cloud:
    """Points, ready to be searched. Those on the globe lie in space, and distances are in km."""

    def __init__(self, points: Points, on_globe: bool) -> None:
        if on_globe and hasattr(type(points), "geometry") and (shapes := cast(Shapes, points)).crs:
            points = coordinates_of(shapes.to_crs("EPSG:4326"))
        given, self.on_globe = coordinates_of(points), on_globe
        self.points = _on_sphere(given, getattr(points, "columns", ())) if on_globe else given
        self.tree, self.n = KDTree(self.points), len(given)

    def nearest(self, k: int) -> sparse.csr_array:
        """Links from each point to the k nearest others. Coincident points are nearest of all."""
        n = self.n
        if not isinstance(k, Integral) or isinstance(k, bool) or not 1 <= k < n:
            raise ValueError(f"k must be an integer from 1 to {n - 1} for {n:,} points, not {k!r}.")
        check_size(n, n * int(k))
        distances, found = self.tree.query(self.points, k + 2)
        # Among coincident points, a point need not come first in its own list, or be in it at all.
        others = found != np.arange(n)[:, None]
        others[others.all(axis=1), -1] = False
        distances, found = distances[others].reshape(n, -1), found[others].reshape(n, -1)[:, :k]
        if ties := np.count_nonzero(distances[:, k] <= self._stretched(distances[:, k - 1])):
            warn(
                f"For {ties:,} of {n:,} points, several are equally near for the last of the {k} "
                "places (as with coincident points, or a grid), and the choice depends on the "
                "order of the rows. Weights.distance_band has no ties."
            )
        return sparse.csr_array((np.ones(n * k), found.ravel(), np.arange(n + 1) * k), (n, n))

    def pairs_within(self, radius: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Each pair at most `radius` apart, and their distances."""
        tree, on_globe, reach = self.tree, self.on_globe, np.inf
        if radius is not None and radius != np.inf:
            check_positive("radius", radius)
            chord = 2 * _EARTH * np.sin(min(radius / _EARTH, np.pi) / 2) if on_globe else radius
            reach = float(self._stretched(np.array(float(chord))))
        check_size(self.n, int(tree.count_neighbors(tree, reach)) - self.n)
        pairs = tree.query_pairs(reach, output_type="ndarray")
        if not len(pairs):
            raise ValueError(f"No two points are within {radius} of each other. Check the units.")
        return pairs, self.distances(*pairs.T)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between the points at these positions."""
        chords = np.sqrt(sum((x[first] - x[second]) ** 2 for x in self.points.T))
        if not self.on_globe:
            return chords
        return 2 * _EARTH * np.arcsin((chords / (2 * _EARTH)).clip(max=1))

    def both_ways(self, pairs: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        one_way = sparse.csr_array((values, tuple(pairs.T)), shape=(self.n, self.n))
        return one_way + one_way.T

    def _stretched(self, distance: np.ndarray) -> np.ndarray:
        """The most that a distance between these points may have become by rounding."""
        slack = distance * _TIE + rounding_of(self.points)
        # Whole numbers fit single precision without having been rounded to it.
        with np.errstate(over="ignore"):
            single = self.points.astype(np.float32)
        if (single == self.points).all() and (self.points != np.rint(self.points)).any():
            slack += np.minimum(2 * np.spacing(np.abs(single).max()), _SINGLE * distance)
        return distance + slack


def check_positive(name: str, value: float) -> None:
    if not _is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def coordinates_of(points: Points) -> np.ndarray:
    if hasattr(type(points), "geometry"):
        shapes = _shapes(points, ("Point",), "For polygons, pass frame.centroid.")
        coordinates = np.column_stack([shapes.x, shapes.y])
    else:
        try:
            coordinates = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(
                'Points must be a GeoDataFrame, or only their coordinates, as in table[["x", "y"]].'
            ) from None
    if coordinates.ndim != 2 or not coordinates.size:
        raise ValueError(f"Coordinates must have a row for each point, not {coordinates.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(coordinates).all(axis=1))).size:
        raise ValueError(f"Coordinates are missing at positions {show(bad)}. Remove those rows.")
    return coordinates


def _on_sphere(degrees: np.ndarray, names: Labels) -> np.ndarray:
    """Points in space, in km. Their straight distances are in the order of the great circles'."""
    if degrees.shape[1] != 2 or (np.abs(degrees).max(axis=0) > (360, 90)).any():
        raise ValueError(
            "great_circle=True needs two columns in degrees: longitude, and then latitude."
        )
    if len(names) == 2 and str(next(iter(names))).lower().startswith("lat"):
        raise ValueError("The first column is the latitude. Put the longitude first.")
    lon, lat = np.radians((degrees[:, 0] + 180) % 360 - 180), np.radians(degrees[:, 1])
    ring = np.where(abs(degrees[:, 1]) == 90, 0, np.cos(lat))
    return _EARTH * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])
