"""A costly smooth function of the parameters at every draw, from its values at some of them."""

from collections.abc import Callable

import numpy as np

# The largest error that is accepted at the draws held out, in posterior sds.
TOLERANCE = 2e-3


def at_every_draw(function: Callable[[np.ndarray], np.ndarray], inputs: np.ndarray) -> np.ndarray:
    """`function(draws)`, of shape (draws, k), for all the draws whose parameters are `inputs`.

    With many areas the posterior is narrow, and a polynomial is as good as the function. It is
    fitted to exact values and tested on others, the outermost draws among both. If no degree
    passes, every draw is computed exactly.
    """
    count = len(inputs)
    varying = inputs[:, np.ptp(inputs, axis=0) > 0]
    d = varying.shape[1]
    sizes = [(d + 1) * (d + 2) // 2, (d + 1) * (d + 2) * (d + 3) // 6]
    sizes = [size for size in sizes if 2 * size + 100 < min(count / 2, 2000)]
    if not sizes:
        return function(np.arange(count))
    z = np.linalg.qr(varying - varying.mean(axis=0))[0] * np.sqrt(count)
    # The outermost draws, in turn with an even spread of all of them.
    outward = np.argsort(-(z**2).sum(axis=1))
    turns = np.column_stack([outward, outward[np.random.default_rng(0).permutation(count)]]).ravel()
    order = turns[np.sort(np.unique(turns, return_index=True)[1])]

    exact = function(order[:1])
    for degree, size in enumerate(sizes, start=2):
        known = 2 * size + 100
        exact = np.vstack([exact, function(order[len(exact) : known])])
        values = _extended(_monomials(z[order], degree), exact)
        if values is not None:
            return values[np.argsort(order)]
    return np.vstack([exact, function(order[len(exact) :])])[np.argsort(order)]


def _monomials(z: np.ndarray, degree: int) -> np.ndarray:
    columns = [(0, np.ones(len(z)))]
    last = columns
    for _ in range(degree):
        last = [(j, column * z[:, j]) for first, column in last for j in range(first, z.shape[1])]
        columns = columns + last
    return np.column_stack([column for _, column in columns])


def _extended(features: np.ndarray, exact: np.ndarray) -> np.ndarray | None:
    """The exact rows followed by fitted ones, or None if the fit fails its test."""
    known, positive = len(exact), (exact > 0).all(axis=0)
    target = np.where(positive, np.log(np.where(positive, exact, 1)), exact)
    held = np.arange(known) % 3 == 2
    fitted = features @ np.linalg.lstsq(features[:known][~held], target[~held])[0]
    error = abs(fitted[:known] - target)[held].max(axis=0)
    if not (error <= TOLERANCE * fitted.std(axis=0) + 1e-12 * abs(target).max(axis=0)).all():
        return None
    fitted[:, positive] = np.exp(fitted[:, positive])
    return np.vstack([exact, fitted[known:]])
