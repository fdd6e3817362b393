"""Interpolation of costly smooth functions of rho between exact values at fixed nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pymc_slm.common import warn

from .threads import Guarded, evaluate

# A float, an array or a PyTensor variable, which this package may not import. Like comes out.
type Operand = Any

TOLERANCE = 4e-10


@dataclass(frozen=True)
class Axis:
    """Stretches (1 / low, 1 / high) over the line: t = log((1 - low rho) / (1 - high rho)) / 2.

    For (-1, 1) that is atanh. Logarithmic ends become straight lines, and real eigenvalues put no
    singularity within pi / 2 of the axis. With no end at all, t = asinh(unit rho).
    """

    low: float
    high: float
    unit: float

    def stretch(self, rho: Operand, xp: ModuleType = np) -> Operand:
        if self.low == self.high:
            return xp.arcsinh(self.unit * rho)
        # The floor keeps values and gradients finite outside the interval.
        left, right = (xp.maximum(1 - end * rho, 1e-300) for end in (self.low, self.high))
        return 0.5 * (xp.log(left) - xp.log(right))

    def rate(self, rho: np.ndarray) -> np.ndarray:
        """dt / drho."""
        if self.low == self.high:
            return self.unit / np.hypot(1, self.unit * rho)
        return 0.5 * (self.high - self.low) / ((1 - self.low * rho) * (1 - self.high * rho))

    def rho(self, t: np.ndarray) -> np.ndarray:
        if self.low == self.high:
            return np.sinh(t) / self.unit
        return 2 * np.sinh(t) / (self.high * np.exp(t) - self.low * np.exp(-t))

    def gap(self, rho: np.ndarray) -> np.ndarray:
        """The relative distance to the nearer end."""
        return np.minimum(1 - self.low * rho, 1 - self.high * rho)


@dataclass(frozen=True)
class Sampled:
    """An exact function of rho that factors an n x n matrix. Values under `floor` count as 0."""

    function: Callable[[float], float]
    axis: Axis
    n: int
    floor: float

    def exact(self, rho: np.ndarray) -> np.ndarray:
        return np.array(evaluate(self.function, rho.ravel().tolist(), self.n)).reshape(rho.shape)

    def allowance(self, rho: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The error to accept; near an end, exact values are themselves blurred by rounding."""
        size = size + self.floor / (1 + (self.axis.unit * rho) ** 2)
        return (TOLERANCE + 1e-15 / self.axis.gap(rho)) * size


STEP, HALVINGS = 1 / 16, 7
STENCIL = np.arange(-3, 5)
# Rows: the polynomial's coefficients about the middle of a cell, then the last two terms of
# Newton's series there. The last but one is damped: it only guards against a chance zero.
_FIT = np.linalg.inv(np.vander(STENCIL - 0.5, increasing=True))
_LAST = np.array([(-1) ** i * comb(7, i) for i in range(8)]) * 2.5e-3
_SPARE = np.array([(-1) ** i * comb(6, i) for i in range(7)] + [0]) * 2e-4
_ROWS = np.vstack([_FIT, _LAST, _SPARE])


class Table(Guarded):
    """Local interpolation on an even grid in t, filled on demand.

    A cell whose error estimate is too large hands its points to a grid of half the step. That
    depends only on the cell's own nodes, so no result depends on what was asked for before.
    """

    def __init__(self, sampled: Sampled) -> None:
        super().__init__()
        self.sampled = sampled
        self._known: dict[float, float] = {}

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            return {"sampled": self.sampled, "_known": dict(self._known)}

    def _at_nodes(self, t: np.ndarray) -> np.ndarray:
        nodes = t.ravel().tolist()
        with self._lock:
            if missing := sorted(set(nodes) - self._known.keys()):
                values = self.sampled.exact(self.sampled.axis.rho(np.array(missing)))
                self._known.update(zip(missing, values.tolist(), strict=True))
            return np.array([self._known[node] for node in nodes]).reshape(t.shape)

    def interpolate(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and derivatives at a vector of rho; NaN where they cannot be trusted."""
        axis = self.sampled.axis
        t, (value, slope) = axis.stretch(rho), np.full((2, len(rho)), np.nan)
        todo = np.flatnonzero(axis.gap(rho) > 1e-11)
        for step in STEP / 2 ** np.arange(HALVINGS + 1):
            if not len(todo):
                break
            cells, cell = np.unique(np.floor(t[todo] / step), return_inverse=True)
            nodes = self._at_nodes((cells[:, None] + STENCIL) * step)
            terms = ((nodes - nodes[:, 3:4])[:, None, :] * _ROWS).sum(axis=2)
            terms[:, 0] += nodes[:, 3]
            allowed = self.sampled.allowance(axis.rho(cells * step), abs(nodes).max(axis=1))
            good = (abs(terms[:, 8:]).max(axis=1) <= allowed)[cell]
            done, cell, todo = todo[good], cell[good], todo[~good]
            x, fit = t[done] / step - cells[cell] - 0.5, terms[cell, :8].T
            value[done] = polynomial.polyval(x, fit, tensor=False)
            derivative = polynomial.polyval(x, fit[1:] * np.arange(1, 8)[:, None], tensor=False)
            slope[done] = derivative / step * axis.rate(rho[done])
        return value, slope

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """Values at a vector of rho, computed directly where interpolation fails."""
        value = self.interpolate(rho)[0]
        if (failed := np.isnan(value)).any():
            points, index = np.unique(rho[failed], return_inverse=True)
            value[failed] = self.sampled.exact(points)[index]
        return value


class Piecewise:
    """Polynomials in t that cover the whole axis, with straight lines in the far tails."""

    TERMS, MOST_PANELS = 16, 150

    def __init__(self, sampled: Sampled) -> None:
        self._axis = axis = sampled.axis
        left, right = (
            0.5 * np.log(1e10 * ((axis.high - axis.low) / abs(end) if end else 1))
            for end in (axis.low, axis.high)
        )
        edges = np.array([-left, -6, -3, -1, 1, 3, 6, right])
        middle, radius = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        x = chebyshev.chebpts1(self.TERMS)
        panels: list[tuple[float, float, np.ndarray]] = []
        while len(middle):
            rho = axis.rho(middle + radius * x[:, None])
            values = sampled.exact(rho)
            series = chebyshev.chebfit(x, values, self.TERMS - 1)
            allowed = sampled.allowance(rho, abs(values).min(axis=0)).min(axis=0)
            good = abs(series[-2:]).max(axis=0) <= 3 * allowed
            if len(panels) + len(middle) + (~good).sum() > self.MOST_PANELS:
                warn(
                    f"The log-determinant is too irregular to tabulate to full accuracy for rho "
                    f"between {rho[:, ~good].min():.4g} and {rho[:, ~good].max():.4g}."
                )
                good[:] = True
            panels += zip(middle[good], radius[good], series.T[good], strict=True)
            middle, radius = middle[~good], radius[~good] / 2
            middle, radius = np.r_[middle - radius, middle + radius], np.r_[radius, radius]

        panels.sort(key=lambda panel: panel[0])
        self._edges = np.array([-left] + [centre + half for centre, half, _ in panels])
        # A row holds the middle, the reciprocal radius and the coefficients, in rising powers.
        self._table = np.zeros((len(panels) + 2, self.TERMS + 2))
        for row, (centre, half, coefficients) in zip(self._table[1:], panels, strict=False):
            powers = chebyshev.cheb2poly(coefficients)
            row[: len(powers) + 2] = centre, 1 / half, *powers
        for row, end, inward in ((0, -left, 1.0), (-1, right, -1.0)):
            outer, inner = self._at(end + inward * np.array([1e-9, 2.0]), np)
            self._table[row, :4] = end, 1.0, outer, inward * (inner - outer) / 2

    def _at(self, t: Operand, xp: ModuleType) -> Operand:
        row = xp.take(self._table, xp.searchsorted(self._edges, t), axis=0)
        x = (t - row[..., 0]) * row[..., 1]
        powers = x[..., None] ** np.arange(1.0, self.TERMS)
        return row[..., 2] + (row[..., 3:] * powers).sum(axis=-1)

    def expression(self, rho: Operand, xp: ModuleType) -> Operand:
        return self._at(self._axis.stretch(rho, xp), xp)
