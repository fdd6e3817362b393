"""The spatial multiplier A^-1, with A = I - rho W, as an operator at each draw.

Impacts know it only by its solves, diagonals and means, so another A needs only another subclass.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint.interpolant import TOLERANCE, InterpolationAxis, Tabulated, interpolate
from pymc_slm.analysis.joint.scattered import among_draws
from pymc_slm.common import Values
from pymc_slm.linalg.systems import FilterSystem
from pymc_slm.model.design import Design
from pymc_slm.model.terms import Rows
from pymc_slm.numerics.fields import EXACT
from pymc_slm.numerics.fields.base import poles_of
from pymc_slm.numerics.fields.flows import Flows
from pymc_slm.numerics.fields.stages import away_from_poles
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.pairs import nearest_root

# Draws share a factor within cells this wide, in units of their distance to the bound.
_CELL = 0.05
# Below this size of rho W, (A^-1 - I) / rho would cancel, and a series takes its place.
_SMALLEST_GAIN = 1e-5
_MOST_SOLVED = 5000


class LagFilter:
    """The multiplier at one value of rho. Arrays are (columns, rows)."""

    def __init__(self, rows: Rows, rho: float, system: FilterSystem | None = None) -> None:
        self.rows, self.rho = rows, rho
        if system is not None:
            self.system = system

    @cached_property
    def system(self) -> FilterSystem:
        return self.rows.W.curve.filter.at(self.rho)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self.rho == 0:
            return right
        system = self.system
        return (system.solve_transposed if transposed else system.solve)(right.T).T

    def diagonals(self, other: sparse.csr_array | None = None) -> np.ndarray:
        """Those of A^-1 and of A^-1 W, where `other` weights may stand for the last: (2, rows)."""
        feedback = self._feedback  # and A^-1 = I + rho A^-1 W
        lagged = feedback if other is None else self._feedback_of(other)
        return np.array([1 + self.rho * feedback, lagged])

    @cached_property
    def _feedback(self) -> np.ndarray:
        if self.rho == 0:
            return self.rows.lag_diagonal
        W = self.rows.W.sparse
        if abs(self.rho) * abs(W).sum(axis=1).max() > _SMALLEST_GAIN:
            return (self.system.inverse_diagonal() - 1) / self.rho
        return W.diagonal() + self.rho * W.multiply(W.T).sum(axis=1)

    def _feedback_of(self, matrix: sparse.csr_array) -> np.ndarray:
        if self.rho == 0:
            return matrix.diagonal()
        if (n := len(self.rows)) > _MOST_SOLVED:
            raise ValueError(
                f"Impacts through a lag under other weights than W take up to {_MOST_SOLVED:,} "
                f"rows, and there are {n:,}. Compare predictions for a changed table."
            )
        columns = sparse.csr_array(matrix.T)
        solved = ((at, self.solve(columns[at : at + 256].toarray())) for at in range(0, n, 256))
        return np.concatenate([block.diagonal(at).copy() for at, block in solved])


class Multiplier:
    """The identity, for a model with no lag, and the contract of the others."""

    spreads = False
    varies = False  # whether W itself differs from draw to draw

    def __init__(self, rows: Rows, rho: np.ndarray) -> None:
        self.rows, self.rho = rows, rho

    def solve(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply it to `right`, (draws, rows). Quickest when draws come in the order of rho."""
        return right

    def at(self, draw: int) -> LagFilter:
        return LagFilter(self.rows, self.rho[draw])

    def lag(self, draws: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply W to `values`, (draws, rows)."""
        return self.rows.lag(values.T, transposed).T

    def tabulate(
        self, function: Callable[[LagFilter], np.ndarray], tolerance: float = TOLERANCE
    ) -> Tabulated:
        """A smooth function of it, (columns, rows), at every draw."""
        return Tabulated(np.ones((len(self.rho), 1)), function(LagFilter(self.rows, 0.0))[None])

    def means(self) -> np.ndarray:
        """(draws, of the diagonal and of the row sums, of A^-1 and of A^-1 W)."""
        own = [self.rows.lag_diagonal.mean(), self.rows.lag(np.ones((len(self.rows), 1))).mean()]
        return np.tile(np.column_stack([np.ones(2), own]), (len(self.rho), 1, 1))

    def log_determinant(self) -> np.ndarray:
        """log|A| at each draw."""
        return np.zeros(len(self.rho))

    def nearness(self) -> np.ndarray:
        """The reciprocal of each draw's distance to a pole."""
        return np.ones(len(self.rho))


class Lagged(Multiplier):
    spreads = True

    def __init__(self, rows: Rows, rho: np.ndarray) -> None:
        super().__init__(rows, rho)
        self._axis = InterpolationAxis(rho, *poles_of(rows.W.curve, rho))
        self._kept: LagFilter | None = None

    def tabulate(
        self, function: Callable[[LagFilter], np.ndarray], tolerance: float = TOLERANCE
    ) -> Tabulated:
        return interpolate(
            lambda rho: function(LagFilter(self.rows, rho)), [self._axis], False, tolerance
        )

    def means(self) -> np.ndarray:
        curve, n = self.rows.W.curve, len(self.rows)
        distinct, which = np.unique(self.rho, return_inverse=True)

        def exact(rho: np.ndarray) -> np.ndarray:
            return np.column_stack([-curve.slope(rho) / n, curve.total(rho)])

        if curve.is_costly or len(distinct) < 200:  # a costly curve has its own interpolation
            lagged = exact(distinct)[which]
        else:
            lagged = self.tabulate(lambda at: exact(np.array([at.rho])).T, 1e-9).at()[:, :, 0]
        return np.stack([1 + self.rho[:, None] * lagged, lagged], axis=2)

    def log_determinant(self) -> np.ndarray:
        return np.asarray(self.rows.W.curve(self.rho))

    def nearness(self) -> np.ndarray:
        # The limit -1 / radius is rarely a pole; if it is one, an impact's own tail shows it.
        return 1 / np.minimum(1 - self._axis.high * self.rho, 1 - self._axis.low * self.rho)

    @cached_property
    def _centres(self) -> np.ndarray:
        """For each draw, the mean rho of its cell."""
        t = self._axis.stretch(self.rho)
        cell = np.unique((t - t.min()) // _CELL, return_inverse=True)[1]
        return (np.bincount(cell, self.rho) / np.bincount(cell))[cell]

    def solve(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        out = np.empty(right.shape)
        for centre in np.unique(self._centres[draws]):
            part = self._centres[draws] == centre
            out[part] = self._series(centre, self.rho[draws[part]], right[part], transposed)
        return out

    def _series(
        self, centre: float, rho: np.ndarray, right: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Expand the inverse around the cell's centre, until the terms no longer matter."""
        if self._kept is None or self._kept.rho != centre:
            self._kept = LagFilter(self.rows, centre)
        term = self._kept.solve(right, transposed)
        total, small = term.copy(), 1e-9 * abs(term).max(axis=1)
        for _ in range(30):
            term = self._kept.solve(
                (self.rows.lag(term.T, transposed) * (rho - centre)).T, transposed
            )
            total += term
            if (abs(term).max(axis=1) <= small).all():
                return total
        # Complex eigenvalues can lie nearer than the bounds do.
        pairs = zip(rho, right, strict=True)
        return np.array([LagFilter(self.rows, value).solve(b, transposed) for value, b in pairs])


class Several(Multiplier):
    """One of several parameters, which is factored at each draw that needs it."""

    varies = True
    coordinates: np.ndarray  # (draws, a few), in which it is smooth

    def solve(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not self.spreads:
            return right
        pairs = zip(draws, np.broadcast_to(right, (len(draws), len(self.rows))), strict=True)
        return np.array([self.at(draw).solve(b, transposed) for draw, b in pairs])

    def tabulate(
        self, function: Callable[[LagFilter], np.ndarray], tolerance: float = TOLERANCE
    ) -> Tabulated:
        gap = 1 - self.rho  # which takes out the pole that draws come nearest to
        basis, values = among_draws(
            lambda draw: function(self.at(draw)) * gap[draw], self.coordinates, False, tolerance
        )
        return Tabulated(basis / gap[:, None], values)


class Reweighted(Several):
    """W is estimated, and `settings` are its draws. Without rho it only lags covariates."""

    def __init__(self, rows: Rows, rho: np.ndarray | None, settings: np.ndarray) -> None:
        super().__init__(rows, np.zeros(len(settings)) if rho is None else rho)
        assert isinstance(rows.W, Estimated)
        self._W, self._settings = rows.W, settings.reshape(len(settings), -1)
        self.spreads, own = rho is not None, self._W.scheme.coordinates(self._settings)
        self.coordinates = np.column_stack([away_from_poles(self.rho), own])

    def at(self, draw: int) -> LagFilter:
        return LagFilter(self.rows.under(self._W.settled(self._settings[draw])), self.rho[draw])

    def lag(self, draws: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        total, coefficients = super().lag(draws, values, transposed), self._W.coefficients
        for each, W in zip(coefficients([*self._settings[draws].T]), self._W.changes, strict=True):
            total = total + each[:, None] * self.rows.under(W).lag(values.T, transposed).T
        return total

    def means(self) -> np.ndarray:
        def lagged(at: LagFilter) -> np.ndarray:
            sums = at.solve(at.rows.lag(np.ones((len(at.rows), 1))).T)
            return np.array([[at.diagonals()[1].mean()], [sums.mean()]])

        own = self.tabulate(lagged, 1e-6).at()[:, :, 0]
        return np.stack([1 + self.rho[:, None] * own, own], axis=2)

    def log_determinant(self) -> np.ndarray:
        return np.array([*map(self._W.log_determinant, self.rho, self._settings.tolist())])

    def nearness(self) -> np.ndarray:
        return 1 / (1 - abs(self.rho))


class OfFlows(Several):
    """It has solves alone, and its rho is the sum of the dependences."""

    spreads = True

    def __init__(self, rows: Rows, stage: Flows, values: Values) -> None:
        self._stage, self._at = stage, stage.scalars(values)
        super().__init__(rows, np.sum([*self._at.values()], axis=0))
        self.coordinates = stage.coordinates(self._at)

    def at(self, draw: int) -> LagFilter:
        own = {name: values[draw] for name, values in self._at.items()}
        return LagFilter(self.rows, 1.0, self._stage.system(own))

    def log_determinant(self) -> np.ndarray:
        return self._stage.log_determinant(self._at, EXACT)

    def nearness(self) -> np.ndarray:
        return 1 / nearest_root(*self._stage.strengths(self._at))


def multiplier_of(
    rows: Rows, rho: np.ndarray | None, count: int, settings: np.ndarray | None = None
) -> Multiplier:
    """`rho` holds `count` draws, or is None where nothing is lagged. So do W's `settings`."""
    if settings is not None:
        return Reweighted(rows, rho, settings)
    if rho is not None:
        rows.W.fixed()
    return Multiplier(rows, np.zeros(count)) if rho is None else Lagged(rows, rho)


def multiplier_for(design: Design, values: Values, count: int) -> Multiplier:
    """That of a design's mean, given the draws of its parameters."""
    if design.flow_lag is not None:
        return OfFlows(design.rows, design.flow_lag, values)
    settings = None if design.lag_settings is None else values[design.lag_settings]
    return multiplier_of(design.rows, values.get("rho"), count, settings)
