"""Linear finite elements on triangles: their matrices, and where points are among them."""

from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, KDTree

from pymc_slm.numerics.mesh.coordinates import Region

_FLAT = 1e-9  # an area this small, beside the square of the longest side, is none
_SLACK = 1e-7  # a point that is this share of a triangle outside it is on its side


class Elements:
    """`vertices` is (n, 2), and `triangles` holds three of their positions in each row.

    On a sphere about the origin it is (n, 3), and a point is in the triangle that its ray meets.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.vertices, self.triangles = vertices, triangles
        vertices.flags.writeable = triangles.flags.writeable = False
        sides = self._sides()
        self.is_round = vertices.shape[1] == 3
        if self.is_round:
            self._signed = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        else:
            self._signed = _cross(sides[:, 0], sides[:, 1]) / 2
        self.areas, self.longest = abs(self._signed), np.hypot.reduce(sides, axis=2).max(axis=1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_tree")}

    def _sides(self) -> np.ndarray:
        """(triangles, 3, coordinates): the side that faces each corner."""
        corners = self.vertices[self.triangles]
        return np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)

    @property
    def is_flat(self) -> np.ndarray:
        return self.areas <= _FLAT * self.longest**2

    @property
    def centres(self) -> np.ndarray:
        return self.vertices[self.triangles].mean(axis=1)

    def mass(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """A third of the weighted area of the triangles around each vertex."""
        thirds = np.repeat(weights * self.areas / 3, 3)
        return np.bincount(self.triangles.ravel(), thirds, len(self.vertices))

    def stiffness(self, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
        """The weighted integrals of the products of the basis functions' gradients."""
        sides = self._sides()
        return self._assembled(sides @ sides.mT, weights)

    def stretched_stiffness(self, weights: np.ndarray | float) -> list[sparse.csr_array]:
        """The same of xx - yy and of xy + yx, for slopes towards the east, x, and the north, y."""
        sides = self._sides()
        if self.is_round:
            up = self.centres / np.linalg.norm(self.centres, axis=1, keepdims=True)
            longitude = np.arctan2(up[:, 1], up[:, 0])
            east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
            sides = sides @ np.stack([east, np.cross(up, east)], axis=2)
        x, y = sides[..., :1], sides[..., 1:]  # a gradient is at right angles to its side
        pieces = y * y.mT - x * x.mT, -(x * y.mT + y * x.mT)
        return [self._assembled(piece, weights) for piece in pieces]

    def _assembled(self, products: np.ndarray, weights: np.ndarray | float) -> sparse.csr_array:
        entries, n = products * (weights / (4 * self.areas))[:, None, None], len(self.vertices)
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (n, n))

    @cached_property
    def rim(self) -> Region:
        """The sides that only one triangle has, as shapely lines."""
        ends = np.sort([self.triangles.ravel(), np.roll(self.triangles, 1, axis=1).ravel()], axis=0)
        keys, counts = np.unique(ends[0] * len(self.vertices) + ends[1], return_counts=True)
        pairs = np.column_stack(np.divmod(keys[counts == 1], len(self.vertices)))
        return shapely.multilinestrings(shapely.linestrings(self.vertices[pairs]))

    def _shares(self, points: np.ndarray, triangle: np.ndarray) -> np.ndarray:
        """Barycentric coordinates."""
        a, b, c = (self.vertices[corner] - points for corner in self.triangles[triangle].T)
        if self.is_round:
            volumes = np.einsum("kij,ij->ik", np.cross([b, c, a], [c, a, b]), points)
            return volumes / volumes.sum(axis=1, keepdims=True)
        doubled = np.column_stack([_cross(b, c), _cross(c, a), _cross(a, b)])
        return doubled / (2 * self._signed[triangle, None])

    @cached_property
    def _centre_tree(self) -> KDTree:
        return KDTree(self.centres)

    @cached_property
    def _shape_tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.vertices[self.triangles]))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Each point's triangle, or -1. In a lattice it is the one with the nearest centre."""
        found = self._centre_tree.query(points)[1]
        missed = np.flatnonzero(self._shares(points, found).min(axis=1) < -_SLACK)
        rank = 1
        while self.is_round and missed.size and (rank := rank + 1) <= len(self.triangles):
            found[missed] = self._centre_tree.query(points[missed], [rank])[1][:, 0]
            missed = missed[self._shares(points[missed], found[missed]).min(axis=1) < -_SLACK]
        if missed.size:
            found[missed] = -1
            row, triangle = self._shape_tree.query(shapely.points(points[missed]))
            holds = self._shares(points[missed[row]], triangle).min(axis=1) >= -_SLACK
            found[missed[row[holds]]] = triangle[holds]
        return found

    def projector(self, points: np.ndarray, triangle: np.ndarray) -> sparse.csr_array:
        """From values at the vertices to those at these points, which are in these triangles."""
        shares = self._shares(points, triangle).clip(0)
        shares /= shares.sum(axis=1, keepdims=True)
        entries = shares.ravel(), self.triangles[triangle].ravel(), 3 * np.arange(len(points) + 1)
        matrix = sparse.csr_array(entries, (len(points), len(self.vertices)))
        matrix.sort_indices()
        return matrix


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def delaunay(points: np.ndarray) -> np.ndarray:
    """The triangles of distinct points near the origin, or on a sphere."""
    if points.shape[1] == 3:
        return ConvexHull(points).simplices.astype(np.int64)
    # A lattice has many points on one circle. A slight shear decides those ties, where rounding
    # would, so that the triangles do not depend on the unit of the coordinates.
    sheared = points @ [[1, 0], [1e-3, 1 + 3e-3]]
    triangles = Delaunay(sheared).simplices.astype(np.int64)
    triangles = triangles[~Elements(points.copy(), triangles).is_flat]
    if not np.bincount(triangles.ravel(), minlength=len(points)).all():
        raise ValueError(
            "The points are too far apart, beside the mesh's edges, to be triangulated together. "
            "Check their units, or give a longer max_edge."
        )
    return triangles
