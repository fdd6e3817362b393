"""Exact solves with a matrix that differs from draw to draw, sharing a few factorisations."""

from collections.abc import Iterator

import numpy as np

from pymc_slm.analysis.impacts.interpolant import axis_of
from pymc_slm.linalg.systems import System
from pymc_slm.weights import Weights

# Draws share a factor within cells this wide, in units of their distance to the bound.
_CELL = 0.05


def blocks(draws: np.ndarray, rows: int, order: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The draws a few at a time, by increasing `order`, so that (draws, rows) arrays stay small."""
    if order is not None:
        draws = draws[np.argsort(order[draws], kind="stable")]
    size = max(2**16 // rows, min(16, 2**22 // rows), 1)
    for start in range(0, len(draws), size):
        yield draws[start : start + size]


class Filters:
    """(I - rho W)^-1 for each draw's rho. It is quickest when draws come in the order of rho."""

    def __init__(self, W: Weights, rho: np.ndarray) -> None:
        self._W, self._rho = W, rho
        t = axis_of(rho, W.curve).stretch(rho)
        self._cell = np.unique((t - t.min()) // _CELL, return_inverse=True)[1]
        self._centre = np.bincount(self._cell, rho) / np.bincount(self._cell)
        self._kept: tuple[int, System] | None = None

    def solve(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for each row of `right`, which is (draws, areas)."""
        out = np.empty(right.shape)
        for cell in np.unique(self._cell[draws]):
            part = self._cell[draws] == cell
            out[part] = self._series(cell, self._rho[draws[part]], right[part].T, transposed).T
        return out

    def _series(
        self, cell: int, rho: np.ndarray, right: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Expand the inverse around the cell's centre, until the terms no longer matter."""
        filter, W = self._W.curve.filter, self._W.sparse.T if transposed else self._W.sparse
        if self._kept is None or self._kept[0] != cell:
            self._kept = cell, filter.at(self._centre[cell])
        method = "solve_transposed" if transposed else "solve"
        solve = getattr(self._kept[1], method)
        term = solve(right)
        total, small = term.copy(), 1e-9 * abs(term).max(axis=0)
        for _ in range(30):
            term = solve(W @ term * (rho - self._centre[cell]))
            total += term
            if (abs(term).max(axis=0) <= small).all():
                return total
        # Complex eigenvalues can lie nearer than the bounds do.
        own = (getattr(filter.at(value), method)(b) for value, b in zip(rho, right.T, strict=True))
        return np.column_stack(list(own))
