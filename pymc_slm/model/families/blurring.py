"""A bump's average over a normal predictor, which impacts need at every draw and row."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_slm.common import Value

# The table's axes: the mean and the sd, each over the root of the variance plus the bump's own.
_PLACES, _SHARES = np.linspace(-12, 12, 1201), np.linspace(0, 0.9999, 81)
_OWN_VARIANCE = 3.0


class Blurred:
    """For a density f about as wide as the logistic's: E f(eta), and E of its CDF.

    They are interpolated in a table of exact values, to about 1e-4 of the largest.
    """

    def __init__(self, density: Callable[[np.ndarray], np.ndarray]) -> None:
        self._density = density

    @cached_property
    def _table(self) -> np.ndarray:
        rows = []
        for share in _SHARES:
            width = np.sqrt(_OWN_VARIANCE / (1 - share**2))
            m, sd = width * _PLACES[:, None], width * share
            # Either rule is a trapezoid's, on whichever of the two curves is the narrower.
            if sd < 0.6:
                z = np.linspace(-6, 6, 21)
                row = self._density(m + sd * z) @ np.exp(-(z**2) / 2) * (z[1] - z[0])
            else:
                eta, step = np.linspace(-24, 24, 97, retstep=True)
                row = np.exp(-(((eta - m) / sd) ** 2) / 2) @ self._density(eta) * step / sd
            rows.append(row * width / np.sqrt(2 * np.pi))
        return np.array(rows)

    @cached_property
    def _integrals(self) -> np.ndarray:
        return (self._table.cumsum(axis=1) - self._table / 2) * (_PLACES[1] - _PLACES[0])

    def density(self, m: np.ndarray, variance: Value) -> np.ndarray:
        return _looked_up(self._table, m, variance) / np.sqrt(_OWN_VARIANCE + variance)

    def cdf(self, m: np.ndarray, variance: Value) -> np.ndarray:
        return _looked_up(self._integrals, m, variance)


def _looked_up(table: np.ndarray, m: np.ndarray, variance: Value) -> np.ndarray:
    width, flat, length = np.sqrt(_OWN_VARIANCE + variance), table.ravel(), len(_PLACES)
    across = np.clip((m / width - _PLACES[0]) / (_PLACES[1] - _PLACES[0]), 0, length - 1.001)
    down = np.minimum(np.sqrt(variance) / width / _SHARES[1], len(_SHARES) - 1.001)
    column, row = across.astype(np.intp), np.asarray(down).astype(np.intp)
    corner, across, down = row * length + column, across - column, down - row
    upper, lower = (
        (left := flat.take(at)) + across * (flat.take(at + 1) - left)
        for at in (corner, corner + length)
    )
    return upper + down * (lower - upper)
