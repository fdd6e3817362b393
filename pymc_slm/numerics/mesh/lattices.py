"""Vertices on nested hexagonal lattices: fine near some seeds, and coarser away from them.

Each lattice has twice the spacing of the last, so a border of any width costs few vertices.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

# Each lattice reaches this many of its own steps from a seed.
REACH = 3
_BASIS = np.array([[1, 0], [0.5, np.sqrt(0.75)]])
# Irrational, so that the seeds of a regular grid are never midway between two vertices.
_SHIFT = np.array([np.sqrt(2) - 1, np.sqrt(3) - 1.5]) / 997
_WIDE = 2**31  # a key is i * _WIDE + j
_RING = np.arange(-REACH, REACH + 1)
_AROUND = np.add.outer(_RING * _WIDE, _RING)[abs(np.add.outer(_RING, _RING)) <= REACH]
FINEST = 1e-5  # of the diagonal: Qhull cannot tell nearer vertices apart
_COARSEST = 0.1
_MOST_COUNTED = 20_000  # seeds, when only the number of vertices is wanted
_NEIGHBOURS = 6


class Frame(NamedTuple):
    """Coordinates in which some points are centred, and their box has a diagonal of one."""

    centre: np.ndarray
    diagonal: float

    @classmethod
    def of(cls, points: np.ndarray) -> "Frame":
        low, high = points.min(axis=0), points.max(axis=0)
        return cls((low + high) / 2, float(np.hypot.reduce(high - low)))

    def inward(self, points: np.ndarray) -> np.ndarray:
        """Rounded, so that no tie is broken in another way under another unit or origin."""
        return np.round((points - self.centre) / self.diagonal * 2**23) / 2**23

    def outward(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.diagonal * points


class Vertices(NamedTuple):
    points: np.ndarray
    steps: np.ndarray  # of the finest lattice that each is on


def distinct(points: np.ndarray) -> np.ndarray:
    """Each place once, in an order that does not depend on the one given."""
    if points.shape[1] > 2:
        return np.unique(points, axis=0)
    return np.unique(np.ascontiguousarray(points).view(complex)).view(float).reshape(-1, 2)


def spacings(sites: np.ndarray) -> np.ndarray:
    """The side of the square that each distinct site has to itself. One value if they are many."""
    k, stride = min(_NEIGHBOURS, len(sites) - 1), -(-len(sites) // _MOST_COUNTED)
    tree = KDTree(sites, balanced_tree=False)
    sides = tree.query(sites[::stride], [k + 1])[0][:, 0] * np.sqrt(np.pi / k)
    return sides if stride == 1 else np.full(len(sites), np.median(sides))


def _levels(
    seeds: np.ndarray, edges: np.ndarray, border: float
) -> Iterator[tuple[np.ndarray, float]]:
    """The keys of the vertices nearest to the seeds on each lattice, and its step."""
    usual = np.median(edges)
    level = np.round(np.log2(edges / usual))
    carried, number = seeds[:0], level.min()
    while number <= level.max() or (REACH - 1) * usual * 2 ** (number - 1) < border:
        step, active = usual * 2**number, np.vstack([carried, seeds[level == number]])
        cells = np.round((active - _SHIFT) @ np.linalg.inv(_BASIS) / step).astype(np.int64)
        keys, first = np.unique(cells @ [_WIDE, 1], return_index=True)
        yield keys, step
        carried, number = active[first], number + 1


def _surrounding(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys[:, None] + _AROUND, axis=None)
    return keys[np.append(True, keys[1:] != keys[:-1])]


def exceeds(seeds: np.ndarray, edges: np.ndarray, border: float, most: int) -> bool:
    """Whether some of the seeds are enough to show that there would be more vertices than this."""
    total, some = 0.0, slice(None, None, 1 + len(seeds) * len(_AROUND) // (2 * most))
    for keys, _ in _levels(seeds[some], np.maximum(edges[some], FINEST), border):
        # Finer lattices hold the vertices of coarser ones, in a quarter of their places.
        if (total := 0.75 * len(_surrounding(keys)) + total) > most:
            return True
    return False


def graded(seeds: np.ndarray, edges: np.ndarray, border: float) -> Vertices:
    """Vertices that are about `edges` apart at the seeds, and go `border` beyond them."""
    nearest, steps = zip(*_levels(seeds, np.maximum(edges, FINEST), border), strict=True)
    keys = list(map(_surrounding, nearest))
    whole = np.concatenate([own * 2**number for number, own in enumerate(keys)])
    whole, first = np.unique(whole, return_index=True)
    i, j = np.divmod(whole + _WIDE // 2, _WIDE)
    points = np.column_stack([i, j - _WIDE // 2]) @ _BASIS * steps[0] + _SHIFT
    return Vertices(points, np.repeat(steps, list(map(len, keys)))[first])


def affordable(
    seeds: np.ndarray,
    edges: np.ndarray,
    lattice: Callable[[np.ndarray, np.ndarray], Vertices],
    most: float,
) -> np.ndarray:
    """The edges, with the shortest made longer until there are about `most` vertices at most."""
    some, shortest = slice(None, None, -(-len(seeds) // _MOST_COUNTED)), edges.min()
    while shortest < _COARSEST:
        count = len(lattice(seeds[some], np.maximum(edges[some], shortest)).points)
        if count <= most:
            break
        shortest *= max(np.sqrt(count / most), 1.06)
    return np.maximum(edges, min(shortest, _COARSEST))
