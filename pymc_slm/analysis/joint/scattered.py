"""A smooth function of several parameters at every draw, from its exact values at a few of them.

A polynomial passes through those, and gains a degree at a time. Each degree adds the draws at
which the last was least tied down, so they also test it.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg

from pymc_slm.analysis.joint.interpolant import Tabulated

# Where a polynomial would need more nodes or a higher degree than these, the draws are split.
_MOST_NODES, _HIGHEST = 500, 12
# Errors are those of the last degree but one, at its worst draws. A few draws in several
# dimensions cannot show less than this.
_LEAST_TOLERANCE, _MARGIN = 1e-5, 100

type _Patch = tuple[np.ndarray, np.ndarray, np.ndarray]  # its draws, their basis, and the values


def among_draws(
    function: Callable[[int], np.ndarray], coordinates: np.ndarray, absolute: bool, tolerance: float
) -> Tabulated:
    """`function(draw)`, of shape (columns, rows).

    Errors are measured against a usual draw's largest value in each column or, if `absolute`, 1.
    """
    points, first, which = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
    known: dict[int, np.ndarray] = {}
    tolerance = max(_MARGIN * tolerance, _LEAST_TOLERANCE)

    def exact(places: np.ndarray) -> np.ndarray:
        known.update((at, function(first[at])) for at in places.tolist() if at not in known)
        return np.stack([known[at] for at in places.tolist()])

    def patches(own: np.ndarray) -> list[_Patch]:
        z = _principal(points[own])
        if (found := _fitted(lambda at: exact(own[at]), z, absolute, tolerance)) is not None:
            return [(own, *found)]
        is_low = z[:, 0] < (z[:, 0].min() + z[:, 0].max()) / 2
        return patches(own[is_low]) + patches(own[~is_low])

    found = patches(np.arange(len(points)))
    values = np.concatenate([own for *_, own in found])
    basis, start = np.zeros((len(points), len(values))), 0
    for own, cardinal, _ in found:
        basis[own, start : (start := start + cardinal.shape[1])] = cardinal
    return Tabulated(basis[which.ravel()], values)


def _principal(points: np.ndarray) -> np.ndarray:
    """Along the axes that they span, the longest first, and within -1 and 1."""
    z, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    z = z[:, lengths > 1e-9 * lengths[0]]
    return z / abs(z).max(axis=0, initial=0)


def _fitted(
    exact: Callable[[np.ndarray], np.ndarray], z: np.ndarray, absolute: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    nodes = np.argmin((z**2).sum(axis=1), keepdims=True)
    basis, values = np.ones((len(z), 1)), exact(nodes)
    for degree in range(1, _HIGHEST + 1):
        if len(nodes) == len(z):
            return basis, values
        powers = [*combinations_with_replacement(range(z.shape[1]), degree)]
        if len(nodes) + len(powers) > _MOST_NODES:
            break
        monomials = z[:, powers].prod(axis=2)
        fresh, sizes, _ = np.linalg.svd(monomials - basis @ monomials[nodes], full_matrices=False)
        if not (fresh := fresh[:, sizes > 1e-9]).size:
            break
        added = scipy.linalg.qr(fresh.T, mode="r", pivoting=True)[1][: fresh.shape[1]]
        errors = abs((found := exact(added)) - np.tensordot(basis[added], values, 1))
        cardinal = fresh @ np.linalg.inv(fresh[added])
        basis = np.hstack([basis - cardinal @ basis[added], cardinal])
        nodes, values = np.append(nodes, added), np.concatenate([values, found])
        size = 1.0 if absolute else np.median(abs(values).max(axis=2), axis=0)
        if degree > 1 and (errors.max(axis=(0, 2)) <= tolerance * size).all():
            return basis, values
    return (basis, values) if len(nodes) == len(z) else None
