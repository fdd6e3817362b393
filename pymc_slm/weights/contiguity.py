"""Which polygons touch, whether or not they share vertices.

Shared vertices and edges settle most pairs of a clean map at once. Only the rest are measured.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from pymc_slm.common import warn
from pymc_slm.weights.limits import check_size
from pymc_slm.weights.links import show_links

# Both are shares of the width of the narrower polygon. The first covers rounding that happened
# at a larger origin. Gaps up to the second are too thin to be streets or rivers.
_NEGLIGIBLE = 1e-7
_NEAR = 0.02
# Two corners that overlap by d have 2 d of border side by side, so an edge must be longer.
_CORNER = 2.001


class _Outlines(NamedTuple):
    """The segments of all rings, as complex numbers, each with its polygon on the right."""

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray
    vertex: np.ndarray  # numbers that are equal where the starts are
    edge: np.ndarray  # and where the segments are, in either direction


class _Pairs(NamedTuple):
    """Polygons i < j, with the gap that counts as none and the gap that is worth reporting."""

    i: np.ndarray
    j: np.ndarray
    tolerance: np.ndarray
    reach: np.ndarray

    def take(self, which: np.ndarray) -> "_Pairs":
        return _Pairs(*(part[which] for part in self))


def contiguity(
    polygons: np.ndarray, ids: pd.Index, rule: str, snap: float | None, rounding: float
) -> sparse.csr_array:
    """Links between polygons that meet at a point ("queen") or along a line ("rook")."""
    shapes, n = shapely.normalize(polygons), len(polygons)  # copies, all wound the same way
    outlines = _outlines(shapes)
    width = 4 * shapely.area(shapes) / np.maximum(shapely.length(shapes), np.finfo(float).tiny)
    tolerance = (snap or 0) + rounding + _NEGLIGIBLE * width
    reach = tolerance if snap == 0 else np.maximum(tolerance, _NEAR * width)

    tree = shapely.STRtree(shapes)
    i, j = tree.query(_boxes(shapely.bounds(shapes), reach))
    i, j = i[i < j], j[i < j]
    pairs = _Pairs(i, j, np.minimum(tolerance[i], tolerance[j]), np.minimum(reach[i], reach[j]))
    linked = _share(outlines.owner, outlines.vertex if rule == "queen" else outlines.edge, pairs)
    rest = pairs.take(~linked)
    if rule == "queen":
        linked[~linked], missed_by = _meet_at_points(tree, rest)
    else:
        linked[~linked], missed_by = _meet_along_lines(shapes, outlines, rest, reach)
    if len(gaps := missed_by[missed_by > 0]):
        missed = rest.take(missed_by > 0)
        warn(
            f"{len(gaps):,} pairs of polygons nearly touch, and are not linked: "
            f"{show_links(ids, missed.i, missed.j)}. The gaps are {gaps.min():.2g} to "
            f"{gaps.max():.2g} wide, in the map's units. If they are flaws of the map, pass "
            f"snap={1.1 * gaps.max():.2g}; if they are real, snap=0."
        )
    check_size(n, 2 * int(linked.sum()))
    one_way = sparse.csr_array((np.ones(linked.sum()), (i[linked], j[linked])), shape=(n, n))
    return one_way + one_way.T


def _outlines(shapes: np.ndarray) -> _Outlines:
    rings, owners = shapely.get_parts(shapely.boundary(shapes), return_index=True)
    coordinates, ring = shapely.get_coordinates(rings, return_index=True)
    points = coordinates.view(complex).ravel()
    distinct, vertex = np.unique(points, return_inverse=True)
    at = np.flatnonzero((ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:]))
    low, high = np.minimum(vertex[at], vertex[at + 1]), np.maximum(vertex[at], vertex[at + 1])
    edge = pd.factorize(low * len(distinct) + high)[0]
    return _Outlines(owners[ring[at]], points[at], points[at + 1], vertex[at], edge)


def _boxes(bounds: np.ndarray, margin: np.ndarray) -> np.ndarray:
    return shapely.box(*(bounds + margin[:, None] * [-1, -1, 1, 1]).T)


def _positions(pairs: _Pairs, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Where each (i, j) is among the pairs, or -1."""
    keys = pd.Index(pairs.i.astype(np.int64) << 32 | pairs.j)
    return keys.get_indexer(i.astype(np.int64) << 32 | j)


def _share(owner: np.ndarray, feature: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Whether each pair has one of the numbered features in common."""
    shape = (owner.max(initial=0) + 1, feature.max(initial=0) + 1)
    holds = sparse.csr_array((np.ones(len(owner)), (owner, feature)), shape=shape)
    common = (holds @ holds.T).tocoo()
    return np.isin(np.arange(len(pairs.i)), _positions(pairs, common.row, common.col))


def _meet_at_points(tree: shapely.STRtree, pairs: _Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pair touches, and else the width of a thin, empty gap between them, or 0."""
    one, other = tree.geometries[pairs.i], tree.geometries[pairs.j]
    shapely.prepare(one)
    linked = shapely.intersects(one, other)
    near = np.flatnonzero(~linked)
    near = near[shapely.dwithin(one[near], other[near], pairs.reach[near])]
    bridges, gap = shapely.shortest_line(one[near], other[near]), np.zeros(len(linked))
    gap[near] = shapely.length(bridges)
    linked[near] = gap[near] <= pairs.tolerance[near]
    gap[linked] = 0
    near, bridges = near[~linked[near]], bridges[~linked[near]]
    # Where a third polygon lies between them, the two are rightly apart.
    between, _ = tree.query(shapely.centroid(bridges), "dwithin", distance=0.45 * gap[near])
    gap[near[between]] = 0
    return linked, gap


def _meet_along_lines(
    shapes: np.ndarray, outlines: _Outlines, pairs: _Pairs, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pair has a border, and else the snap that would give it one, or 0."""
    pair, length, gap = _stretches(outlines, pairs, reach)

    def has_border(within: np.ndarray) -> np.ndarray:
        return np.bincount(pair, length * (gap <= within[pair]), len(within)) > _CORNER * within

    linked, missed_by = has_border(pairs.tolerance), np.zeros(len(pairs.i))
    np.maximum.at(missed_by, pair, gap)
    missed_by[~has_border(pairs.reach)] = 0
    linked[~linked] = _overlap_at_length(shapes, pairs.take(~linked))
    return linked, np.where(linked, 0, missed_by)


def _stretches(
    outlines: _Outlines, pairs: _Pairs, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where two unshared segments run side by side: their pair, for how long, and how far apart."""
    alone = np.bincount(outlines.edge)[outlines.edge] == 1
    owner, start, end = outlines.owner[alone], outlines.start[alone], outlines.end[alone]
    ends = np.stack([start, end], axis=1).view(float).reshape(-1, 2, 2)
    boxes = _boxes(np.hstack([ends.min(axis=1), ends.max(axis=1)]), reach[owner] / 2)
    a, b = shapely.STRtree(boxes).query(boxes)
    a, b = a[owner[a] < owner[b]], b[owner[a] < owner[b]]
    pair = _positions(pairs, owner[a], owner[b])
    # Turn the plane so that segment a runs from 0 along the real axis. Then b must run back.
    size = abs(end[a] - start[a])
    first, last = ((point[b] - start[a]) * size / (end[a] - start[a]) for point in (start, end))
    low, high = np.maximum(last.real, 0), np.minimum(first.real, size)
    facing = (pair >= 0) & (high > low)
    pair, first, last, low, high = (part[facing] for part in (pair, first, last, low, high))
    slope = (first - last).imag / (first - last).real
    gap = np.maximum(*(abs(last.imag + slope * (at - last.real)) for at in (low, high)))
    near = gap <= pairs.reach[pair]
    return pair[near], (high - low)[near], gap[near]


def _overlap_at_length(shapes: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Whether each pair overlaps by more than two corners would."""
    bounds, least = shapely.bounds(shapes), _CORNER * pairs.reach
    one, other = bounds[pairs.i], bounds[pairs.j]
    common = np.minimum(one, other)[:, 2:] - np.maximum(one, other)[:, :2]
    found = (common > 0).all(axis=1) & (common.sum(axis=1) > least)
    found[found] = shapely.relate_pattern(
        shapes[pairs.i[found]], shapes[pairs.j[found]], "2********"
    )
    valid = [shapely.make_valid(shapes[side[found]]) for side in (pairs.i, pairs.j)]
    found[found] = shapely.length(shapely.intersection(*valid)) / 2 > least[found]
    return found
