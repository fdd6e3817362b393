"""Vertices on the unit sphere: an icosahedron's faces, halved again and again near some seeds."""

from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from pymc_slm.numerics.mesh.lattices import FINEST, REACH, Vertices

_SIDE, _COARSEST = 1.2, 0.3  # in radians: the icosahedron's side once it is bent, and ours at most


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _geodesic(frequency: int) -> np.ndarray:
    """(triangles, 3, 3): the corners of an icosahedron whose sides are cut in so many parts."""
    pairs = product((1, -1), np.array([1, -1]) * (1 + 5**0.5) / 2)
    corners = np.array([np.roll([0, *pair], turn) for pair in pairs for turn in range(3)])
    shares = np.diff([(-1, *cuts, frequency + 2) for cuts in combinations(range(frequency + 2), 2)])
    weights = np.vstack([(shares - 1) @ np.eye(12)[face] for face in ConvexHull(corners).simplices])
    points = _unit(np.unique(weights, axis=0) @ corners)
    return points[ConvexHull(points).simplices]


def graded(seeds: np.ndarray, edges: np.ndarray, most: float) -> Vertices:
    """Vertices that are about `edges` apart at the seeds. It stops once they are over `most`."""
    edges = edges.clip(10 * FINEST, _COARSEST)
    usual = np.median(edges)
    doublings = int(np.log2(_COARSEST / usual))
    halvings = doublings - np.round(np.log2(edges / usual))
    frequency = round(_SIDE / usual / 2**doublings)
    triangles, step = _geodesic(frequency), _SIDE / frequency
    found, steps = [np.unique(triangles.reshape(-1, 3), axis=0)], [step]
    while (halvings >= len(found)).any() and len(found[-1]) <= most:
        tree, reach = KDTree(seeds[halvings >= len(found)], balanced_tree=False), step * REACH / 2
        near = tree.query(_unit(triangles.sum(axis=1)), distance_upper_bound=reach)[0] < reach
        corners = triangles[near]
        six = np.hstack([corners, _unit(corners + np.roll(corners, -1, axis=1))])
        triangles = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 3)
        found.append(np.unique(six.reshape(-1, 3), axis=0))
        steps.append(step := step / 2)
    points, finest = np.unique(np.vstack(found[::-1]), axis=0, return_index=True)
    return Vertices(points, np.repeat(steps[::-1], list(map(len, found[::-1])))[finest])
