"""Smooth functions of rho and lam at every draw, from a handful of exact evaluations."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pymc_slm.linalg import LogDet

# The largest last Chebyshev coefficient that is accepted. The error is usually far smaller.
TOLERANCE = 1e-5
_FEWEST, _MOST = 5, 17  # nodes along an axis; where more are needed, the draws are split


class Axis(NamedTuple):
    """Draws of a parameter, and the reciprocals of the poles on either side of them."""

    draws: np.ndarray
    low: float
    high: float

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """A coordinate in which both poles are infinitely far."""
        return np.log1p(-self.low * x) - np.log1p(-self.high * x)

    def unstretch(self, t: np.ndarray) -> np.ndarray:
        return np.expm1(t) / (self.high * np.exp(t) - self.low)


def axis_of(draws: np.ndarray, curve: LogDet) -> Axis:
    """The axis of a filter's parameter. True bounds are costly, so are found only if needed."""
    if abs(draws).max() * curve.radius < 1:
        radius = curve.radius or 0.5 / max(float(abs(draws).max()), 1.0)
        return Axis(draws, -radius, radius)
    low, high = curve.bounds
    if not (low < draws.min() and draws.max() < high):
        raise ValueError(
            f"Draws of a spatial parameter range over ({draws.min():.6g}, {draws.max():.6g}), "
            f"which is not inside the bounds ({low:.6g}, {high:.6g}) of these weights. Use weights "
            "in the style that the model was fitted with."
        )
    return Axis(draws, 1 / low, 1 / high)


class Interpolant:
    """`function(*draw)` is `basis[draw] @ values`, for a function that returns (columns, rows).

    Errors are measured against the largest value in each column or, if `absolute`, against 1.
    """

    def __init__(
        self, function: Callable[..., np.ndarray], axes: Sequence[Axis], absolute: bool = False
    ) -> None:
        self._function, self._axes, self._absolute = function, axes, absolute
        self._points = np.column_stack([axis.draws for axis in axes])
        patches = self._patches(np.arange(len(self._points)))
        del self._function  # it may hold factors
        self.values = patches[0][2]
        if len(patches) > 1:
            self.values = np.concatenate([values for _, _, values in patches])
        self.basis, start = np.zeros((len(self._points), len(self.values))), 0
        for draws, basis, _ in patches:
            self.basis[draws, start : (start := start + basis.shape[1])] = basis

    def at(self, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The function at these draws: (draws, columns, rows)."""
        return np.tensordot(self.basis[draws], self.values, 1)

    def _patches(self, draws: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        points, function = self._points[draws], cache(self._function)
        t = np.column_stack([a.stretch(x) for a, x in zip(self._axes, points.T, strict=True)])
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
                for axis, middle, width, count in zip(self._axes, centre, half, counts, strict=True)
            ]
            values = np.stack([function(*point) for point in product(*nodes)])
            rough = self._errors(values, counts) > TOLERANCE
            if not rough.any():
                return [(draws, _basis((t - centre) / np.where(half > 0, half, 1), counts), values)]
            counts = np.where(rough, 2 * counts - 1, counts)
        del function, values
        worst = counts.argmax()
        below = t[:, worst] < t[:, worst].max() - half[worst] * (1 - 1e-9)
        if below.all() or not below.any():  # the draws differ by rounding alone
            below = np.arange(len(draws)) < len(draws) // 2
        return self._patches(draws[below]) + self._patches(draws[~below])

    def _errors(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The size of the last coefficients along each axis."""
        size = 1.0 if self._absolute else abs(values[[0, -1]]).max(axis=(0, 2)) + 1e-300
        grid, errors = values.reshape(*counts, *values.shape[1:]), np.zeros(len(counts))
        for number, count in enumerate(counts):
            if count > 1:
                # An odd or even function lacks every other coefficient, so two are looked at.
                decay = [[TOLERANCE ** (1 / (count - 1))], [1]]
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
