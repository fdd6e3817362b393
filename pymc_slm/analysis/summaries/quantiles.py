"""Quantiles of very many linear combinations of the same few columns of draws."""

from collections.abc import Sequence

import numpy as np

# A set of directions is split until it is this narrow, but not where its bounds would cost more
# than they save, and always where its values would not fit the cache.
_REACH, _FEWEST, _MOST = 0.1, 100, 2000


def projected_quantiles(
    scores: np.ndarray, directions: np.ndarray, probs: Sequence[float]
) -> np.ndarray:
    """Exact quantiles of `scores @ direction` for each row of `directions`, which are unit vectors.

    Neighbouring directions put the draws in nearly the same order. Bounds on each draw's value
    over such a set leave few draws that can hold a wanted rank, and only those are sorted.
    """
    place = np.asarray(probs) * (len(scores) - 1)
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    out = np.empty((len(directions), len(place)))
    # In their own principal axes, the directions vary in few coordinates.
    axes = np.linalg.eigh(directions.T @ directions)[1]
    scores, directions = scores @ axes, directions @ axes
    sizes = abs(scores)
    for rows in _neighbourhoods(directions):
        own = directions[rows]
        middle, half = (own.max(axis=0) + own.min(axis=0)) / 2, np.ptp(own, axis=0) / 2
        centre, slack = scores @ middle, sizes @ (half + 1e-15)
        least, most = centre - slack, centre + slack
        floors, ceilings = np.sort(least)[low], np.sort(most)[high]
        for k, (floor, ceiling) in enumerate(zip(floors, ceilings, strict=True)):
            below = np.count_nonzero(most < floor)
            values = own @ scores[(most >= floor) & (least <= ceiling)].T
            values.sort(axis=1)
            first, second = values[:, low[k] - below], values[:, high[k] - below]
            out[rows, k] = first + (place[k] - low[k]) * (second - first)
    return out


def _neighbourhoods(directions: np.ndarray) -> list[np.ndarray]:
    """Sets of near directions, by halving along the widest coordinate."""
    found, waiting = [], [np.arange(len(directions))] if len(directions) else []
    while waiting:
        rows = waiting.pop()
        widths = np.ptp(directions[rows], axis=0)
        if len(rows) <= _FEWEST or (widths.sum() < _REACH and len(rows) <= _MOST):
            found.append(rows)
        else:
            order = rows[np.argpartition(directions[rows, widths.argmax()], len(rows) // 2)]
            waiting += [order[: len(rows) // 2], order[len(rows) // 2 :]]
    return found
