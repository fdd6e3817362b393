"""Smooth functions of rho and lam at every draw, from a handful of exact evaluations."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

# The largest last Chebyshev coefficient that is accepted. The error is usually far smaller.
TOLERANCE = 1e-5
_FEWEST, _MOST = 5, 17  # nodes along an axis; where more are needed, the draws are split


class InterpolationAxis(NamedTuple):
    """Draws of a parameter, and the reciprocals of the poles on either side of them."""

    draws: np.ndarray
    low: float
    high: float

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """A coordinate in which both poles are infinitely far."""
        return np.log1p(-self.low * x) - np.log1p(-self.high * x)

    def unstretch(self, t: np.ndarray) -> np.ndarray:
        return np.expm1(t) / (self.high * np.exp(t) - self.low)


class Tabulated(NamedTuple):
    """A function whose value at a draw is `basis[draw] @ values`, of shape (columns, rows)."""

    basis: np.ndarray
    values: np.ndarray

    def at(self, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(draws, columns, rows)."""
        return np.tensordot(self.basis[draws], self.values, 1)

    def weighted(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum over columns, with (draws, columns) weights, as (draws, k) @ (k, rows)."""
        left = (self.basis[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        return left, self.values.reshape(left.shape[1], -1)


def interpolate(
    function: Callable[..., np.ndarray],
    axes: Sequence[InterpolationAxis],
    absolute: bool = False,
    tolerance: float = TOLERANCE,
) -> Tabulated:
    """`function(*draw)` at every draw.

    Errors are measured against the largest value in each column or, if `absolute`, against 1.
    """
    count = len(axes[0].draws)
    patches = _Interpolation(function, axes, absolute, tolerance).patches(np.arange(count))
    values = patches[0][2] if len(patches) == 1 else np.concatenate([v for *_, v in patches])
    basis, start = np.zeros((count, len(values))), 0
    for draws, own, _ in patches:
        basis[draws, start : (start := start + own.shape[1])] = own
    return Tabulated(basis, values)


class _Interpolation(NamedTuple):
    function: Callable[..., np.ndarray]
    axes: Sequence[InterpolationAxis]
    absolute: bool
    tolerance: float

    def patches(self, draws: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Sets of draws, each with its basis and the function's values at its nodes."""
        points = np.column_stack([axis.draws[draws] for axis in self.axes])
        function = cache(self.function)
        t = np.column_stack([a.stretch(x) for a, x in zip(self.axes, points.T, strict=True)])
        centre, half = (t.max(axis=0) + t.min(axis=0)) / 2, np.ptp(t, axis=0) / 2
        counts = np.where(half > 0, _FEWEST, 1)
        distinct = max(len(np.unique(x)) for x in points.T)
        while counts.max() <= _MOST:
            if distinct <= counts.prod():
                exact, which = np.unique(points, axis=0, return_inverse=True)
                values = np.stack([function(*point) for point in exact.tolist()])
                return [(draws, np.eye(len(exact))[which.ravel()], values)]
            nodes = [
                axis.unstretch(middle + width * _nodes(count)).tolist()
                for axis, middle, width, count in zip(self.axes, centre, half, counts, strict=True)
            ]
            values = np.stack([function(*point) for point in product(*nodes)])
            rough = self._errors(values, counts) > self.tolerance
            if not rough.any():
                return [(draws, _basis((t - centre) / np.where(half > 0, half, 1), counts), values)]
            counts = np.where(rough, 2 * counts - 1, counts)
        del function, values
        worst = counts.argmax()
        below = t[:, worst] < t[:, worst].max() - half[worst] * (1 - 1e-9)
        if below.all() or not below.any():  # the draws differ by rounding alone
            below = np.arange(len(draws)) < len(draws) // 2
        return self.patches(draws[below]) + self.patches(draws[~below])

    def _errors(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The size of the last coefficients along each axis."""
        size = 1.0 if self.absolute else abs(values[[0, -1]]).max(axis=(0, 2)) + 1e-300
        grid, errors = values.reshape(*counts, *values.shape[1:]), np.zeros(len(counts))
        for number, count in enumerate(counts):
            if count > 1:
                # An odd or even function lacks every other coefficient, so two are looked at.
                decay = [[self.tolerance ** (1 / (count - 1))], [1]]
                last = np.tensordot(_to_series(count)[-2:] * decay, grid, (1, number))
                errors[number] = np.nan_to_num(abs(last).max(axis=-1) / size, nan=np.inf).max()
        return errors


def _nodes(count: int) -> np.ndarray:
    """Chebyshev's extreme points, each set of which holds the one before."""
    return np.cos(np.pi * (np.arange(count) / (count - 1))) if count > 1 else np.zeros(1)


@cache
def _to_series(count: int) -> np.ndarray:
    return np.linalg.inv(chebvander(_nodes(count), count - 1))


def _basis(unit: np.ndarray, counts: np.ndarray) -> np.ndarray:
    basis = np.ones((len(unit), 1))
    for x, count in zip(unit.T, counts, strict=True):
        own = chebvander(x, count - 1) @ _to_series(count)
        basis = (basis[:, :, None] * own[:, None, :]).reshape(len(unit), -1)
    return basis
