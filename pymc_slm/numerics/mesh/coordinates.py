"""Points and polygons as people have them, brought to one plane, which may map the globe."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
from shapely.affinity import translate

from pymc_slm.common import show, warn
from pymc_slm.weights.degrees import named_angles

# An array or table of two columns, or GeoPandas points.
type Places = Any
# A shapely polygon, GeoPandas polygons, a table of corners, or a list of any of those.
type Region = Any
# Anything that pyproj takes for a coordinate reference system.
type CRS = Any

# At this distance from its centre, in km, the projection is 3% off, and the sphere takes over.
_FARTHEST = 3100
RADIUS = 6371.0088
_WIDE_GAP = 30.0  # in degrees of longitude: a map of the globe is cut in it, and else at 180
_KM_A_DEGREE = 111.2
_CHOICE = "Give crs='EPSG:4326' for km on the globe, or crs=False for the coordinates as they are."
_DEGREE_NAMES = re.compile(r"(^|[\W_])(lon|long|lng|longitude|lat|latitude)($|[\W_])", re.I)


@dataclass(frozen=True)
class Plane:
    """Where places are drawn and areas taken: in the coordinates as given, or in km for angles.

    Distances are taken there too, unless it is Lambert's cylindrical map of the whole globe. They
    are then chords, in `space`.
    """

    crs: CRS = None  # of the coordinates as given
    projection: CRS = None  # Lambert's azimuthal one, which keeps areas; for the globe, `crs`
    is_assumed: bool = False  # whether only the columns' names say that they are angles
    meridian: float | None = None  # the middle one of a map of the globe

    @classmethod
    def around(cls, points: np.ndarray, crs: CRS, sphere: bool | None = None) -> Self:
        if crs is not None:
            from pyproj import CRS as System

            crs = System.from_user_input(crs)
        if crs is None or not crs.is_geographic:
            return cls(crs)
        longitude, latitude = np.radians(_angles(points)).T
        # The mean direction, which is not misled by the date line.
        east = np.mean(np.cos(latitude) * np.exp(1j * longitude))
        centre = np.degrees([np.angle(east), np.arctan2(np.sin(latitude).mean(), abs(east))])
        text = "+proj=laea +lon_0={:.4f} +lat_0={:.4f} +datum=WGS84 +units=km".format(*centre)
        around = np.sort(points[:, 0] % 360)
        gaps = np.diff(around, append=around[0] + 360)
        meridian = round(around[gaps.argmax()] + gaps.max() / 2) % 360 - 180.0
        globe = cls(crs, crs, meridian=meridian if gaps.max() > _WIDE_GAP else 0.0)
        if sphere is None:
            places = globe.space(globe.flat(np.vstack([centre, points])))
            sphere = np.linalg.norm(places - places[0], axis=1).max() > _FARTHEST
        return globe if sphere else cls(crs, System.from_user_input(text))

    @classmethod
    def of_bare(
        cls, points: np.ndarray, names: Sequence[str], sphere: bool | None = None, **lengths: object
    ) -> Self:
        """For coordinates with no CRS, and any `lengths` that the user gave with them."""
        if (order := named_angles(names, points) if len(names) == 2 else None) is None:
            _warn_of_degrees(points, names if len(names) == 2 else ())
            return cls()
        if order != [0, 1]:
            raise ValueError(f"{names[0]} is the latitude. Give the longitude first, or crs=False.")
        if find_spec("pyproj") is None:
            raise ValueError("Longitudes and latitudes need pymc-slm[geo], or else crs=False.")
        plane = replace(cls.around(points, "EPSG:4326", sphere), is_assumed=True)
        degrees = np.hypot(*np.ptp(plane.flat(points), axis=0)) / _KM_A_DEGREE
        for name, value in lengths.items():  # one far longer than the map is not in degrees
            if isinstance(value, Real) and value < 4 * degrees:
                plane.require_unit(f"{name}={value}")
        return plane

    def require_unit(self, what: str) -> None:
        if self.is_assumed:
            raise ValueError(
                f"The coordinates are named as longitude and latitude. Is {what} in km or in "
                f"degrees? {_CHOICE}"
            )

    @property
    def unit(self) -> str:
        """To follow a distance in a message."""
        return "" if self.projection is None else " km"

    def flat(self, points: np.ndarray, crs: CRS = None) -> np.ndarray:
        """Coordinates on the plane, of points in `crs` or else in the plane's own."""
        source = crs or self.crs
        if self.crs is not None and _is_geographic(source):
            _angles(points)
        elif crs is not None and _is_geographic(crs):
            raise ValueError(
                "These are longitudes and latitudes, and the coordinates that they go with have no "
                "CRS. Give both as GeoPandas objects, or convert these with .to_crs(...)."
            )
        points = _converted(points, source, self.projection or self.crs)
        if self.meridian is None:
            return points
        east = points[:, 0] - self.meridian
        return _unrolled(np.column_stack([east - 360 * np.round(east / 360), points[:, 1]]))

    @property
    def is_globe(self) -> bool:
        return self.meridian is not None

    def given(self, points: np.ndarray) -> np.ndarray:
        """Back from the plane."""
        if self.meridian is None:
            return _converted(points, self.projection, self.crs)
        x, y = points.T / RADIUS
        return np.degrees(np.column_stack([x, np.arcsin(y.clip(-1, 1))])) + [self.meridian, 0]

    def space(self, points: np.ndarray) -> np.ndarray:
        """From the plane to the coordinates between which distances are straight."""
        if not self.is_globe:
            return points
        x, y = points.T / RADIUS
        across = np.sqrt((1 - y * y).clip(0))
        return RADIUS * np.column_stack([across * np.cos(x), across * np.sin(x), y])

    def from_space(self, points: np.ndarray) -> np.ndarray:
        if not self.is_globe:
            return points
        x, y, z = points.T / np.linalg.norm(points, axis=1)
        return RADIUS * np.column_stack([np.arctan2(y, x), z])

    def areas(self, shapes: np.ndarray) -> np.ndarray:
        """Of small polygons in the coordinates as given."""
        return shapely.area(shapely.transform(shapes, _unrolled if self.is_globe else self.flat))

    def shape(self, region: Region, name: str) -> Region:
        """One shapely polygon or multipolygon on the plane."""
        if _is_list(region):  # each of whose parts may have a CRS
            return shapely.union_all([self.shape(part, name) for part in region])
        shape, crs = polygon_of(region, name), getattr(region, "crs", None)
        if self.projection is not None:  # a straight side bends
            shape = shapely.segmentize(shape, np.sqrt(shape.envelope.area) / 50)
        if self.meridian is None:
            return shapely.make_valid(shapely.transform(shape, lambda xy: self.flat(xy, crs)))
        # What leaves the map on one side comes back on the other.
        shape = shapely.transform(shape, lambda xy: _angles(_converted(xy, crs, self.crs)))
        copies = (translate(shape, turn - self.meridian) for turn in (-360, 0, 360))
        parts = [shapely.make_valid(shapely.transform(each, _unrolled)) for each in copies]
        return shapely.union_all(shapely.buffer(shapely.intersection(parts, WORLD), 0))


WORLD = shapely.box(-np.pi * RADIUS, -RADIUS, np.pi * RADIUS, RADIUS)


def _unrolled(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees).T
    return RADIUS * np.column_stack([longitude, np.sin(latitude)])


def _is_geographic(crs: CRS) -> bool:
    from pyproj import CRS as System

    return bool(System.from_user_input(crs).is_geographic)


def _converted(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    if source is None or target is None or target == source:
        return points
    from pyproj import Transformer

    out = np.column_stack(Transformer.from_crs(source, target, always_xy=True).transform(*points.T))
    if not np.isfinite(out).all():
        raise ValueError(f"Some coordinates ({extent(points)}) do not fit their CRS. Check it.")
    return out


def _angles(points: np.ndarray) -> np.ndarray:
    if (abs(points) > [360, 90]).any():
        raise ValueError(
            f"The CRS is of longitude and latitude, but the coordinates run over {extent(points)}. "
            "Give the longitude first, and check the CRS."
        )
    return points


def read_points(places: Places, name: str = "points") -> tuple[np.ndarray, pd.Index, CRS]:
    """The coordinates as (n, 2), the labels of their rows, and their CRS if they have one."""
    crs = None
    if hasattr(type(places), "geometry"):
        places = places.geometry
    elif isinstance(places, pd.DataFrame) and {"x", "y"} <= set(places.columns):
        places = places[["x", "y"]]
    is_labelled = isinstance(places, pd.Series | pd.DataFrame)
    if isinstance(places, pd.Series) and places.dtype.name == "geometry":
        shapes = places.array
        if (other := ~shapes.isna() & (shapes.geom_type != "Point")).any():
            raise ValueError(
                f"{name} must be points, and row {show(places.index[other], 1)} is a "
                f"{shapes.geom_type[other][0]}. Take .centroid, or for areas use icar() or bym2()."
            )
        points, crs = np.column_stack([shapes.x, shapes.y]), shapes.crs
    else:
        try:
            points = np.array(places, dtype=float)
        except (TypeError, ValueError):
            points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(
            f"{name} must be two columns of numbers, a table with the columns x and y, or "
            "GeoPandas points."
        )
    labels = places.index if is_labelled else pd.RangeIndex(len(points))
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise ValueError(f"{name} has no finite coordinates in rows {show(labels[bad])}.")
    return points, labels, crs


def polygon_of(region: Region, name: str) -> Region:
    """The union of the polygons, in their own coordinates."""
    if hasattr(type(region), "geometry"):
        parts = list(region.geometry)
    elif isinstance(region, shapely.Geometry):
        parts = [region]
    elif _is_list(region):
        parts = [polygon_of(part, name) for part in region]
    else:
        pieces = _pieces(pd.DataFrame(region), name)
        if (most := max(map(len, pieces))) < 3 and len(pieces) < 3:
            raise ValueError(f"{name} needs at least three corners, and has {most}.")
        parts = [shapely.Polygon(pieces[0]) if len(pieces) == 1 else _enclosed(pieces, name)]
    for part in parts:
        if part is None or part.is_empty or part.geom_type not in ("Polygon", "MultiPolygon"):
            found = "nothing" if part is None or part.is_empty else f"a {part.geom_type}"
            raise ValueError(f"{name} must be polygons, and holds {found}. A line takes .buffer().")
        mended = shapely.make_valid(part)
        # A digitised coast often has tiny loops. Corners out of order change much of the area.
        if not (part.area > 0 and abs(mended.area / part.area - 1) < 0.01):
            raise ValueError(
                f"{name} is no proper polygon ({shapely.is_valid_reason(part)}). List its corners "
                "in order around it."
            )
    return shapely.union_all([shapely.make_valid(part).buffer(0) for part in parts])


def _pieces(table: pd.DataFrame, name: str) -> list[np.ndarray]:
    """The runs of corners between rows of NaN, with which R and MATLAB lift the pen."""
    is_break = (table[["x", "y"]] if {"x", "y"} <= set(table) else table).isna().all(axis=1)
    points, piece = read_points(table[~is_break], name)[0], is_break.cumsum()[~is_break]
    return np.split(points, np.flatnonzero(np.diff(piece)) + 1)


def _enclosed(pieces: list[np.ndarray], name: str) -> Region:
    """The area within rings, or within arcs that join end to end. A ring inside one is a hole."""
    arcs = shapely.MultiLineString([piece for piece in pieces if len(piece) > 1])
    lines = [shapely.get_coordinates(line) for line in shapely.get_parts(shapely.line_merge(arcs))]
    ends = Counter(tuple(end) for line in lines for end in line[[0, -1]])
    for at, line in enumerate(lines):
        if len(line) > 2 and ends[tuple(line[0])] == ends[tuple(line[-1])] == 1:
            lines[at] = line = np.vstack([line, line[:1]])
            polygon_of(line, name)  # which refuses corners that are out of order
    network = shapely.union_all([shapely.LineString(line) for line in lines])
    loose = shapely.polygonize_full(shapely.get_parts(network))[2]
    if loose.length > 0.01 * network.length:
        raise ValueError(
            f"{name} has pieces between its rows of NaN that enclose nothing, within "
            f"{extent(shapely.get_coordinates(loose))}. Make their ends meet, or remove them."
        )
    return shapely.build_area(network)


def _is_list(region: Region) -> bool:
    """Whether it is several regions, and not the corners of one."""
    is_filled = isinstance(region, list | tuple) and len(region) > 0
    return is_filled and (hasattr(region[0], "geom_type") or np.ndim(region[0]) == 2)


def crs_of(region: Region) -> CRS:
    if _is_list(region):
        return next(filter(None, map(crs_of, region)), None)
    return getattr(region, "crs", None)


def _warn_of_degrees(points: np.ndarray, names: Sequence[str]) -> None:
    """Small numbers that stay well away from zero are seldom anything else."""
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(-low, high)
    are_angles = size.max() <= 360 and size.min() <= 90
    are_named = any(_DEGREE_NAMES.search(name) for name in names)
    is_away = np.maximum(low, -high).max() > max(5, (high - low).max() / 2) and size.max() <= 180
    if are_angles and (are_named or is_away):
        warn(
            f"The coordinates ({extent(points)}) look like degrees, and are taken as they are: but "
            f"a degree of longitude is shorter than one of latitude. {_CHOICE}",
            "degrees",
        )


def extent(points: np.ndarray) -> str:
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    return f"x from {left:.7g} to {right:.7g} and y from {bottom:.7g} to {top:.7g}"


def require_inside(points: np.ndarray, labels: pd.Index, shape: Region, what: str) -> None:
    """A point on its rim is inside, whatever rounding has done to it."""
    corners = np.reshape(shape.bounds, (2, 2))
    outside = ~shapely.intersects_xy(shape, *points.T)
    gaps = shapely.distance(shape, shapely.points(points[outside]))
    outside[outside] = gaps > 1e-7 * np.ptp(corners, axis=0).max()
    if outside.any() and gaps.max() < 0.01 * np.ptp(corners, axis=0).max():
        raise ValueError(
            f"The rows {show(labels[outside])} lie outside {what}, by at most {gaps.max():.3g}. "
            "Correct them or leave them out, or widen the polygon with .buffer()."
        )
    refuse_outside(points, labels, outside, what, corners)


def refuse_outside(
    points: np.ndarray, labels: pd.Index, outside: np.ndarray, what: str, corners: np.ndarray
) -> None:
    """`corners` are any points that span `what`."""
    if count := int(outside.sum()):
        rows = f"{count} rows ({show(labels[outside])}) lie"
        raise ValueError(
            f"{rows if count > 1 else f'Row {show(labels[outside])} lies'} outside {what}. The "
            f"points have {extent(points)}, and {what} has {extent(corners)}. Check that both are "
            "in the same units: kilometres mixed with metres are the usual cause."
        )
