"""The matrix of effects, S = diag(d) A^-1 (diag(b) + W diag(g)) + diag(c), and its three impacts.

A^-1 is the multiplier and d the slope of the inverse link. A covariate moves the regression mean by
b and its neighbours' by g, and the response's mean by c without passing through either.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint import Multiplier, Tabulated
from pymc_slm.common import Value
from pymc_slm.results import IMPACTS


def impacts_of(direct: np.ndarray, total: np.ndarray) -> dict[str, np.ndarray]:
    """From the diagonal of S and the sums of its rows, or from their means."""
    return dict(zip(IMPACTS, (direct, total - direct, total), strict=True))


class Rates(NamedTuple):
    """The parts of S at some draws. Each broadcasts to (draws, rows)."""

    draws: np.ndarray
    d: Value
    b: Value
    g: Value = 0.0
    c: Value = 0.0


class Effects:
    """S draw by draw, as (draws, rows). The lag of g may be under `other` weights."""

    def __init__(self, multiplier: Multiplier, other: sparse.csr_array | None = None) -> None:
        self._multiplier, self._other = multiplier, other

    @cached_property
    def _diagonals(self) -> Tabulated:
        return self._multiplier.tabulate(lambda at: at.diagonals(self._other))

    def _lag(self, at: Rates, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._other is None:
            return self._multiplier.lag(at.draws, values, transposed)
        return values @ (self._other if transposed else self._other.T)

    def diagonal(self, at: Rates) -> np.ndarray:
        plain, lagged = self._diagonals.at(at.draws).swapaxes(0, 1)
        return at.d * (plain * at.b + lagged * at.g) + at.c

    def row_sums(self, at: Rates, source: Value = 1.0) -> np.ndarray:
        """Over the columns of `source` alone, if that is an indicator."""
        source = np.broadcast_to(source, (len(at.draws), len(self._multiplier.rows)))
        push = at.b * source + (self._lag(at, at.g * source) if np.any(at.g) else 0.0)
        return at.d * self._multiplier.solve(at.draws, push) + at.c * source

    def column_sums(self, at: Rates) -> np.ndarray:
        back = self._multiplier.solve(at.draws, at.d, transposed=True)
        return back * at.b + self._lag(at, back, transposed=True) * at.g + at.c
