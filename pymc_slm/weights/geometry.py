"""Links from polygons and points."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.weights.ids import show
from pymc_slm.weights.limits import check_size
from pymc_slm.weights.sources import read_source

# Distances that agree this closely differ only by rounding, as on a regular grid.
_TIE = 1e-9


def ids_of(frame: Any, ids: Any) -> Any:
    """The ids given, or the column that they name, or else the frame's index."""
    if ids is None:
        return frame.index if isinstance(frame, pd.DataFrame | pd.Series) else None
    if not isinstance(ids, str):
        return ids
    if ids not in getattr(frame, "columns", ()):
        raise ValueError(f"ids={ids!r} is not a column. Name one, or pass an id for each row.")
    return frame[ids]


def _shapes(frame: Any, kinds: tuple[str, ...], remedy: str) -> Any:
    shapes = frame.geometry
    if (absent := (shapes.isna() | shapes.is_empty).to_numpy()).any():
        raise ValueError(f"Rows {show(shapes.index[absent])} have no geometry. Remove those rows.")
    if (other := ~shapes.geom_type.isin(kinds).to_numpy()).any():
        found = shapes.geom_type[other].iloc[0]
        raise ValueError(f"Expected a {kinds[0]} in each row, but found a {found}. {remedy}")
    return shapes


def contiguity(frame: Any, rule: str) -> sparse.csr_array:
    """Links between polygons that share a vertex or an edge."""
    if rule not in ("queen", "rook"):
        raise ValueError(f'rule must be "queen" or "rook", not {rule!r}.')
    if not hasattr(type(frame), "geometry"):
        raise TypeError(f"Expected a GeoDataFrame or GeoSeries, not {type(frame).__name__}.")
    check_size(len(frame))
    remedy = "For points, use Weights.knn or Weights.distance_band."
    shapes = _shapes(frame, ("Polygon", "MultiPolygon"), remedy).reset_index(drop=True)
    try:
        from libpysal.graph import Graph
    except ImportError as error:
        raise ImportError('Contiguity needs libpysal: pip install "pymc-slm[geo]".') from error
    return read_source(Graph.build_contiguity(shapes, rook=rule == "rook"), shapes.index)[0]


def nearest(points: Any, k: int) -> sparse.csr_array:
    """Links from each point to the k nearest others. Coincident points are nearest of all."""
    tree = _tree(points)
    n = tree.n
    if not isinstance(k, Integral) or isinstance(k, bool) or not 1 <= k < n:
        raise ValueError(f"k must be an integer from 1 to {n - 1} for {n:,} points, not {k!r}.")
    check_size(n, n * int(k))
    distances, found = tree.query(tree.data, k + 2)
    # Among coincident points, a point need not come first in its own list, or be in it at all.
    others = found != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False
    distances, found = distances[others].reshape(n, -1), found[others].reshape(n, -1)
    if ties := np.count_nonzero(distances[:, k] <= distances[:, k - 1] * (1 + _TIE)):
        warnings.warn(
            f"For {ties:,} of {n:,} points, several are equally near for the last of the {k} "
            "places (as with coincident points, or a grid), and the choice depends on the order of "
            "the rows. Weights.distance_band has no ties.",
            stacklevel=3,
        )
    return sparse.csr_array((np.ones(n * k), found[:, :k].ravel(), np.arange(n + 1) * k), (n, n))


def within(points: Any, radius: float) -> sparse.csr_array:
    """Links between points at most `radius` apart, coincident ones included."""
    if not isinstance(radius, Real) or not 0 < radius < np.inf:
        raise ValueError(f"radius must be a positive number, not {radius!r}.")
    tree, reach = _tree(points), radius * (1 + _TIE)
    n = tree.n
    check_size(n, int(tree.count_neighbors(tree, reach)) - n)
    pairs = tree.query_pairs(reach, output_type="ndarray")
    if not len(pairs):
        raise ValueError(f"No two points are within {radius} of each other. Check the units.")
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
    return one_way + one_way.T


def _tree(points: Any) -> Any:
    from scipy.spatial import KDTree

    crs = None
    if hasattr(type(points), "geometry"):
        shapes = _shapes(points, ("Point",), "For polygons, pass frame.centroid.")
        coordinates, crs = np.column_stack([shapes.x, shapes.y]), shapes.crs
    else:
        try:
            coordinates = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise TypeError("Points must be a GeoDataFrame, or columns of numbers.") from None
    if coordinates.ndim != 2 or not coordinates.size:
        raise ValueError(f"Coordinates must have a row for each point, not {coordinates.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(coordinates).all(axis=1))).size:
        raise ValueError(f"Coordinates are missing at positions {show(bad)}. Remove those rows.")
    if (
        crs.is_geographic
        if crs
        else _look_like_degrees(coordinates, getattr(points, "columns", ()))
    ):
        warnings.warn(
            f"The coordinates {'are' if crs else 'seem to be'} in degrees, so distances are too, "
            "and east-west ones are overstated. Project the points first, as with "
            "frame.to_crs(frame.estimate_utm_crs()).",
            stacklevel=4,
        )
    return KDTree(coordinates)


def _look_like_degrees(coordinates: np.ndarray, names: Any) -> bool:
    reach = np.abs(coordinates).max(axis=0)
    if len(reach) != 2 or reach.min() > 90 or reach.max() > 360:
        return False
    if any(str(name).lower() in ("lat", "latitude") for name in names):
        return True
    # Simulated points and grid cells start near the origin, or are whole numbers.
    far = np.abs(coordinates).max(axis=1).min() > 10 and np.ptp(coordinates, axis=0).max() < 75
    return bool(far and (coordinates != np.rint(coordinates)).any())
