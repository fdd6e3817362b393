"""An order of sites from coarse to fine, and for each the few earlier ones that screen the rest.

Points are in a box about the origin, with a diagonal of one.
"""

import numpy as np
from scipy.spatial import KDTree

_APART = 8.0  # groups are this far from each other when neighbours are looked for
_SHRINK, _GROWTH = 2**-0.5, 1.25
_FINEST = 2.0**-22  # nearer sites come in any order


def coarse_to_fine(points: np.ndarray, group: np.ndarray, preferred: int) -> np.ndarray:
    """On ever finer grids, the central site of each cell that has none yet.

    The first `preferred` sites are taken before any other of their cell.
    """
    rng, side, chosen = np.random.default_rng(0), 2.0, [np.arange(0)]
    left, mixing = np.arange(len(points)), rng.integers(2**62, size=points.shape[1] + 1)
    while len(left) and side > _FINEST:
        place = points / side + 0.5
        cells = np.floor(place)
        keys = cells.astype(np.int64) @ mixing[1:] + group * mixing[0]
        free = left[~np.isin(keys[left], keys[np.concatenate(chosen)])]
        rank = ((place - cells - 0.5)[free] ** 2).sum(axis=1) + (free >= preferred)
        free = free[np.argsort(rank, kind="stable")]
        chosen.append(rng.permutation(free[np.unique(keys[free], return_index=True)[1]]))
        left, side = np.setdiff1d(left, chosen[-1], assume_unique=True), side * _SHRINK
    return np.concatenate([*chosen, left])


def screened(points: np.ndarray, group: np.ndarray, count: int, preferred: int = 0) -> np.ndarray:
    """A row for each site, in that order: its neighbours, and then itself.

    They are the `count` nearest of its group that come before it, with -1 for any that it lacks.
    """
    order = coarse_to_fine(points, group, preferred)
    count = min(count, int(np.bincount(group).max()) - 1)
    spread = np.column_stack([points, _APART * group])[order]
    members = np.full((len(order), count + 1), -1, dtype=np.int32)
    members[:, -1], start = order, 0
    while start < len(order):
        # Most of a prefix comes before its last sites, so few more than `count` need be found.
        end = min(max(int(_GROWTH * start), start + count + 1), len(order))
        tree, wanted = KDTree(spread[:end], balanced_tree=False), 4 * count // 3 + 2
        rows = np.arange(start, end)
        while len(rows):
            found = tree.query(spread[rows], wanted, distance_upper_bound=_APART / 2)[1]
            is_earlier = found < rows[:, None]
            rank = is_earlier.cumsum(axis=1, dtype=np.int32)
            row, column = np.nonzero(is_earlier & (rank <= count))
            members[rows[row], rank[row, column] - 1] = order[found[row, column]]
            rows, wanted = rows[(rank[:, -1] < count) & (found[:, -1] < end)], 2 * wanted
        start = end
    return members


def ancestors(members: np.ndarray, known: int) -> np.ndarray:
    """Which rows are those of the first `known` sites, or of any that those depend on."""
    is_found = np.append(np.arange(len(members)) < known, True)  # the last stands for -1
    row_of, fresh = np.argsort(members[:, -1]), np.arange(known)
    while len(fresh):
        fresh = np.unique(members[row_of[fresh]])
        fresh = fresh[~is_found[fresh]]
        is_found[fresh] = True
    return is_found[members[:, -1]]
