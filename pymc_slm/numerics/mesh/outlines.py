"""Polygons in a mesh: seeds that fill a boundary, and vertices that follow a barrier's shore."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from pymc_slm.numerics.mesh.coordinates import Region
from pymc_slm.numerics.mesh.lattices import REACH, Vertices

# Shore vertices are this share of an edge apart, and lattice vertices keep as far from them. The
# Delaunay triangles then have the shore for a side.
_CLEARANCE = 0.5
_DETAIL = 0.1  # of the shortest edge: smaller bends of a shore are left out


def filling(shape: Region, edge: float) -> np.ndarray:
    """Seeds whose lattices of this spacing cover the polygon."""
    left, bottom, right, top = shape.bounds
    step = edge * REACH / 2
    grid = np.meshgrid(np.arange(left, right, step), np.arange(bottom, top, step))
    inner = np.column_stack([axis.ravel() for axis in grid])
    rim = shapely.get_coordinates(shapely.segmentize(shape.simplify(edge / 2), step))
    return np.vstack([inner[shapely.contains_xy(shape, *inner.T)], rim])


def along_shores(lattice: Vertices, barriers: Region) -> Vertices:
    """The lattice, with vertices on the barriers' outlines in place of those near them."""
    tree, shortest = KDTree(lattice.points), lattice.steps.min()
    # The outermost lattice stays whole, since it makes the rim of the mesh.
    inner = shapely.multipoints(lattice.points[lattice.steps < lattice.steps.max()]).convex_hull
    outlines = barriers.simplify(_DETAIL * shortest).boundary.intersection(inner)
    lines = [line for line in shapely.get_parts(outlines) if line.length > 0]
    if not lines:
        return lattice
    shore = np.vstack([_spaced(shapely.get_coordinates(line), tree, lattice) for line in lines])
    twins = KDTree(shore).query_pairs(_DETAIL * shortest / 10, output_type="ndarray")
    shore = np.delete(shore, twins[:, 1], axis=0)
    clear = KDTree(shore).query(lattice.points)[0] > _CLEARANCE * 1.1 * lattice.steps
    steps = np.append(lattice.steps[clear], lattice.steps[tree.query(shore)[1]])
    return Vertices(np.vstack([lattice.points[clear], shore]), steps)


def _spaced(corners: np.ndarray, tree: KDTree, lattice: Vertices) -> np.ndarray:
    """Points along a line, as far apart as the lattice there asks."""

    def wanted(points: np.ndarray) -> np.ndarray:
        return _CLEARANCE * lattice.steps[tree.query(points)[1]]

    while True:
        middles, lengths = (corners[1:] + corners[:-1]) / 2, np.hypot(*np.diff(corners, axis=0).T)
        shares = lengths / wanted(middles)
        if not (long := np.flatnonzero(shares > 1.2)).size:
            break
        corners = np.insert(corners, long + 1, middles[long], axis=0)
    # Where triangles are large, a detailed coast needs few of its corners.
    travelled = np.floor(2 * np.append(0, shares.cumsum()))
    is_fine = wanted(corners) < 2 * lattice.steps.min()
    return corners[is_fine | (np.diff(travelled, prepend=-1) > 0)]
