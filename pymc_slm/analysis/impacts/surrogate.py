"""A costly smooth function of the parameters at every draw, from its values at some of them."""

from collections.abc import Callable

import numpy as np

# The largest error that is accepted at the draws held out, in posterior sds.
TOLERANCE = 2e-3
_MOST_INPUTS = 100  # beyond which even a plane costs more to fit than it saves
# What a known part misses is like noise, which moves no summary by much if it cancels. So these are
# the limits of such an error, and of its mean over the usual draws.
_NOISE, _BIAS = 0.08, 4e-3


def at_every_draw(
    function: Callable[[np.ndarray], np.ndarray],
    inputs: np.ndarray,
    known_part: Callable[[], np.ndarray] | None = None,
) -> np.ndarray:
    """`function(draws)`, of shape (draws, k), for all the draws whose parameters are `inputs`.

    With many areas the posterior is narrow, and a polynomial is as good as the function, or as what
    a `known_part` leaves of it. It is fitted to exact values and tested on others, the outermost
    draws among both. If no degree passes, every draw is computed exactly.
    """
    count = len(inputs)
    varying = inputs[:, np.ptp(inputs, axis=0) > 0]
    d = varying.shape[1]
    sizes = [d + 1, (d + 1) * (d + 2) // 2, (d + 1) * (d + 2) * (d + 3) // 6]
    sizes = [size for size in sizes if 2 * size + 100 < min(count / 2, 2000)]
    if not sizes or d > _MOST_INPUTS:
        return function(np.arange(count))
    z = np.linalg.qr(varying - varying.mean(axis=0))[0] * np.sqrt(count)
    # The outermost draws, in turn with an even spread of all of them.
    outward = np.argsort(-(z**2).sum(axis=1))
    turns = np.column_stack([outward, outward[np.random.default_rng(0).permutation(count)]]).ravel()
    firsts = np.sort(np.unique(turns, return_index=True)[1])
    order, is_usual = turns[firsts], firsts % 2 == 1

    exact, part = function(order[:1]), None if known_part is None else known_part()[order]
    for degree, size in enumerate(sizes, start=1):
        known = 2 * size + 100
        exact = np.vstack([exact, function(order[len(exact) : known])])
        values = _extended(_monomials(z[order], degree), exact, part, is_usual)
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


def _extended(
    features: np.ndarray, exact: np.ndarray, part: np.ndarray | None, is_usual: np.ndarray
) -> np.ndarray | None:
    """The exact rows followed by fitted ones, or None if the fit fails its test."""
    tolerance, bias = (TOLERANCE, TOLERANCE) if part is None else (_NOISE, _BIAS)
    known, positive = len(exact), (exact > 0).all(axis=0) & (part is None)
    target = np.where(positive, np.log(np.where(positive, exact, 1)), exact)
    held, part = np.arange(known) % 3 == 2, np.zeros((len(features), 1)) if part is None else part
    left = target - part[:known]
    fitted = part + features @ np.linalg.lstsq(features[:known][~held], left[~held])[0]
    errors = fitted[:known] - target
    sd, rounding = fitted.std(axis=0), 1e-12 * abs(target).max(axis=0)
    is_close = abs(errors[held]).max(axis=0) <= tolerance * sd + rounding
    if not (is_close & (abs(errors[is_usual[:known]].mean(axis=0)) <= bias * sd + rounding)).all():
        return None
    fitted[:, positive] = np.exp(fitted[:, positive])
    return np.vstack([exact, fitted[known:]])
