"""`Mesh`: triangles that are small near the data, and grow away from them."""

from __future__ import annotations

import copy
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from pymc_slm.common import show, warn
from pymc_slm.numerics.mesh import coordinates, globe, lattices, outlines
from pymc_slm.numerics.mesh.coordinates import (
    CRS,
    RADIUS,
    Places,
    Plane,
    Region,
    extent,
    read_points,
)
from pymc_slm.numerics.mesh.elements import Elements, delaunay
from pymc_slm.numerics.mesh.lattices import Frame, Vertices

BORDER = 2.0  # in diagonals of the data
MOST_VERTICES = 2_000_000
# With no response to go by: edges beside the diagonal and the sites' spacing, and what is cheap.
_LONGEST, _OF_SPACING, _CHEAP = 1 / 60, 1 / 5, 6000


class Mesh:
    """The triangles on which a Matérn field is linear. `matern(x, y)` makes its own.

    Triangles are equilateral near the points, and double in size step by step away from them.

    Parameters
    ----------
    points : (n, 2) array, table with columns x and y, or GeoPandas points
        Longitudes and latitudes, known by a CRS or by their columns' names, are projected, and all
        lengths are then in km.
    boundary : polygon, GeoPandas polygons or table of corners, optional
        The study region, which may have holes. Triangles are small all over it, and every point
        must be in it. The field goes on beyond it, so it does not block correlation.
    barriers : the same, optional
        Where the range is a tenth of that elsewhere, so that correlation goes around them
        (Bakka et al., 2019). For life in the sea, they are the land.
    max_edge : float, optional
        The side of the small triangles. A tenth of the range is ample. By default, as short as
        about 6,000 vertices allow.
    border : float, optional
        How far the mesh goes beyond the points, at least. By default twice their diagonal.
    crs : optional
        That of points which have none, such as "EPSG:4326". False says they are not angles.
    sphere : bool, optional
        Whether longitudes and latitudes get a mesh that covers the globe, and not a flat one. By
        default they do if some are over 3,100 km from their centre.

    Attributes
    ----------
    vertices : (n, 2) array, or (n, 3) on the sphere
    triangles : (m, 3) array of positions among the vertices
    max_edge : float

    Examples
    --------
    >>> mesh = slm.Mesh(data[["LON", "LAT"]], max_edge=5)
    >>> slm.build_model("log(CMEDV) ~ matern(LON, LAT, mesh=mesh)", data)
    """

    plane: Plane
    elements: Elements
    max_edge: float
    points: np.ndarray  # that it was made for, on the plane
    boundary: Region = None
    barriers: Region = None
    _frame: Frame | None = None  # unless the triangles were given
    _border: float = BORDER
    _fine: float = 2.0  # the longest side, in `max_edge`, on which the field is still well drawn
    has_nugget: bool = False  # whether each site gets a value for what its triangle loses

    def __init__(
        self,
        points: Places,
        boundary: Region = None,
        barriers: Region = None,
        max_edge: float | None = None,
        *,
        border: float | None = None,
        crs: CRS = None,
        sphere: bool | None = None,
    ) -> None:
        given, labels, own = read_points(points)
        self.plane = Plane.around(given, own or crs or None, sphere)
        if own is None and crs is None:
            names = [str(name) for name in getattr(points, "columns", ())]
            self.plane = Plane.of_bare(given, names, sphere, max_edge=max_edge, border=border)
        if sphere and not self.plane.is_globe:
            raise ValueError("sphere=True is for longitudes and latitudes. Give crs='EPSG:4326'.")
        space = self.plane.space
        self.points = spanned = self.plane.flat(given)
        if boundary is not None:
            self.boundary = self.plane.shape(boundary, "boundary")
            self.require_within(self.points, labels)
            spanned = np.reshape(self.boundary.bounds, (2, 2))
            if self.plane.is_globe:
                spanned = outlines.filling(self.boundary, np.sqrt(self.boundary.area) / 50)
        frame = frame_of(space(spanned))
        if barriers is not None:
            self.barriers = self.plane.shape(barriers, "barriers")
        if barriers is not None and not self.plane.is_globe:
            around = shapely.box(*frame.outward(np.array([[-BORDER], [BORDER]])).ravel())
            if self.barriers.distance(around) > 0:
                raise ValueError(
                    f"The barriers ({extent(np.reshape(self.barriers.bounds, (2, 2)))}) are far "
                    f"from the points ({extent(self.points)}). Check that they have one unit."
                )
        seeds = lattices.distinct(frame.inward(space(self.points)))
        reach = BORDER if border is None else length(border, "border") / frame.diagonal
        if max_edge is not None:
            if (edge := length(max_edge, "max_edge") / frame.diagonal) < lattices.FINEST:
                raise ValueError(
                    f"max_edge={max_edge:g} is too short for points that span "
                    f"{frame.diagonal:.3g}: the least is {lattices.FINEST * frame.diagonal:.2g}. "
                    "Check its unit."
                )
        elif self.boundary is not None:
            edge = np.sqrt(1.5 * self.boundary.area / _CHEAP) / frame.diagonal
        else:
            edges = np.minimum(_OF_SPACING * lattices.spacings(seeds), _LONGEST)
            self._build(frame, seeds, affordable(frame, seeds, edges, reach, _CHEAP), reach)
            return
        if self.boundary is not None:
            _require_few(self.boundary.area / (edge * frame.diagonal) ** 2)
            if self.plane.is_globe:  # whose map is squeezed towards the poles
                more = frame.inward(
                    space(outlines.filling(self.boundary, edge * frame.diagonal / 3))
                )
            else:
                more = outlines.filling(shapely.transform(self.boundary, frame.inward), edge)
            seeds = np.vstack([seeds, more])
        self._build(frame, seeds, np.full(len(seeds), edge), reach)

    @classmethod
    def from_triangles(cls, vertices: Places, triangles: ArrayLike) -> Self:
        """A mesh made elsewhere, such as by R's fmesher. The field is reflected at its rim.

        Parameters
        ----------
        vertices : (n, 2) array
        triangles : (m, 3) array of positions among the vertices, counted from zero

        Examples
        --------
        >>> slm.Mesh.from_triangles([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]])
        Mesh(4 vertices, 2 triangles, max_edge=1.41)
        """
        given, _, crs = read_points(vertices, "vertices")
        corners, n = np.array(triangles), len(given)
        is_whole = corners.dtype.kind in "iuf" and corners.size and not (corners % 1).any()
        if corners.ndim != 2 or corners.shape[1] != 3 or not is_whole:
            raise ValueError("triangles must have three whole numbers in each row.")
        if corners.min() < 0 or corners.max() >= n:
            raise ValueError(
                f"triangles must count the vertices from 0 to {n - 1}, and run from "
                f"{corners.min():g} to {corners.max():g}. From R, subtract 1."
            )
        if (unused := np.setdiff1d(np.arange(n), corners)).size:
            raise ValueError(f"The vertices {show(unused)} are in no triangle. Remove them.")
        if len(np.unique(np.sort(corners), axis=0)) < len(corners):
            raise ValueError("A triangle is listed twice. Keep one of the two.")
        mesh = cls.__new__(cls)
        mesh.plane = Plane.around(given, crs, sphere=False)
        mesh.elements = Elements(mesh.plane.flat(given), corners.astype(np.int64))
        if (flat := np.flatnonzero(mesh.elements.is_flat)).size:
            raise ValueError(f"The triangles {show(flat)} have no area. Remove them.")
        mesh.points, mesh.max_edge = given[:0], float(np.median(mesh.elements.longest))
        return mesh

    def _build(self, frame: Frame, seeds: np.ndarray, edges: np.ndarray, border: float) -> None:
        self._frame, self._border = frame, border
        points = self._vertices(seeds, edges).points
        self.elements = Elements(frame.outward(points), delaunay(points))
        usual = np.median(edges)
        self.max_edge = float(frame.diagonal * usual * 2 ** np.round(np.log2(edges.max() / usual)))

    def _vertices(self, seeds: np.ndarray, edges: np.ndarray) -> Vertices:
        assert self._frame is not None
        if lattices.exceeds(seeds[:, :2], edges, self._border, MOST_VERTICES):
            _require_few(np.inf)
        lattice = _lattice(self._frame, self._border, seeds, edges)
        _require_few(len(lattice.points))
        if self.barriers is None or self.plane.is_globe:
            return lattice
        return outlines.along_shores(lattice, shapely.transform(self.barriers, self._frame.inward))

    @property
    def vertices(self) -> np.ndarray:
        return self.elements.vertices

    @property
    def triangles(self) -> np.ndarray:
        return self.elements.triangles

    @property
    def diagonal(self) -> float:
        """Of the box around the region that it was made for."""
        return (self._frame or Frame.of(self.vertices)).diagonal

    @property
    def border(self) -> float:
        """How far it goes beyond its points, at least."""
        return self._border * self.diagonal

    @property
    def in_barrier(self) -> np.ndarray:
        """For each triangle."""
        if self.barriers is None:
            return np.zeros(len(self.triangles), dtype=bool)
        centres = self.plane.from_space(self.elements.centres)
        return np.asarray(shapely.contains_xy(self.barriers, *centres.T))

    @property
    def is_fine(self) -> np.ndarray:
        """Whether each triangle can be predicted in. Those that were given are taken on trust."""
        return (self.elements.longest <= 1.01 * self._fine * self.max_edge) | (self._frame is None)

    def projector(self, points: Places) -> sparse.csr_array:
        """The sparse matrix from values at the vertices to values at these points."""
        given, labels, crs = read_points(points)
        flat = self.plane.flat(given, crs)
        return self.elements.projector(self.plane.space(flat), self.triangles_of(flat, labels))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The triangle of each point on the plane, or -1."""
        return self.elements.locate(self.plane.space(points))

    def triangles_of(self, points: np.ndarray, labels: pd.Index) -> np.ndarray:
        """For points on the plane, all of which must be on the mesh."""
        found = self.locate(points)
        coordinates.refuse_outside(points, labels, found < 0, "the mesh", self.vertices)
        return found

    def require_within(self, points: np.ndarray, labels: pd.Index) -> None:
        """Refuse points on the plane that are outside the boundary. Warn of any on a barrier."""
        if self.boundary is not None:
            coordinates.require_inside(points, labels, self.boundary, "the boundary")
        if self.barriers and (inside := shapely.contains_xy(self.barriers, *points.T)).any():
            warn(
                f"{inside.sum()} of {len(points)} rows ({show(labels[inside])}) lie on a "
                "barrier, where the field is nearly independent of the rest. Barriers are "
                "where correlation cannot pass, such as the land for fish."
            )

    def __repr__(self) -> str:
        counts = f"{len(self.vertices):,} vertices, {len(self.triangles):,} triangles"
        return f"Mesh({counts}, max_edge={self.max_edge:.3g}{self.plane.unit})"


def _lattice(frame: Frame, border: float, seeds: np.ndarray, edges: np.ndarray) -> Vertices:
    if seeds.shape[1] == 2:
        return lattices.graded(seeds, edges, border)
    scale = frame.diagonal / RADIUS
    points, steps = globe.graded(frame.outward(seeds) / RADIUS, edges * scale, MOST_VERTICES)
    return Vertices((RADIUS * points - frame.centre) / frame.diagonal, steps / scale)


def affordable(
    frame: Frame, seeds: np.ndarray, edges: np.ndarray, border: float, most: float
) -> np.ndarray:
    """The edges, with the shortest made longer until there are about `most` vertices at most."""
    return lattices.affordable(seeds, edges, partial(_lattice, frame, border), most)


def fitted_mesh(
    plane: Plane, points: np.ndarray, edges: np.ndarray, border: float, fine: float
) -> Mesh:
    """With these edges at the distinct points, in their order. Lengths are in diagonals.

    Triangles with sides up to `fine` can be predicted in.
    """
    mesh, frame = Mesh.__new__(Mesh), frame_of(spaced := plane.space(points))
    mesh.plane, mesh.points = plane, points
    mesh._build(frame, lattices.distinct(frame.inward(spaced)), edges, border)
    mesh._fine = 2 ** max(np.floor(np.log2(1.01 * fine * frame.diagonal / mesh.max_edge)), 0)
    return mesh


def extended(mesh: Mesh, kept: np.ndarray, points: np.ndarray) -> Mesh:
    """A mesh that is fine at these points too. Its first vertices are the `kept` ones."""
    frame, old = mesh._frame, mesh.vertices[kept]
    assert frame is not None
    seeds = lattices.distinct(frame.inward(np.vstack([mesh.plane.space(points), old])))
    # This lattice has its vertices among the fitted ones, where the two overlap.
    fresh = mesh._vertices(seeds, np.full(len(seeds), mesh._fine * mesh.max_edge / frame.diagonal))
    known = (old - frame.centre) / frame.diagonal
    added = fresh.points[KDTree(known).query(fresh.points)[0] > 0.2 * fresh.steps]
    grown, vertices = copy.copy(mesh), np.vstack([old, frame.outward(added)])
    grown.elements = Elements(vertices, delaunay(np.vstack([known, added])))
    return grown


def frame_of(points: np.ndarray) -> Frame:
    frame = Frame.of(points)
    if frame.diagonal <= 1e-12 * abs(points).max():
        raise ValueError("All the points are at one place, so there is no distance between them.")
    return frame


def length(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive length, not {value!r}.")
    return float(value)


def _require_few(count: float) -> None:
    if count > MOST_VERTICES:
        number = f"about {count:,.0f}" if count < np.inf else "too many"
        raise ValueError(
            f"The mesh would have {number} vertices, and can have {MOST_VERTICES:,}. "
            "Give a longer max_edge, in the units of the coordinates."
        )
