"""What the rows that a panel lacks do to the rows that it has.

With o the rows present and m those absent, the equations of the former are

    (I - rho W_oo) y_o = X_o beta + W_oo X_o gamma + W_om z + e_o,   z = rho y_m + X_m gamma.

A coefficient for each column of W_om takes z out, whatever y_m and X_m were. Like fixed effects,
those coefficients bias rho, and the remedy is of the same kind (Martellosio and Hillier, 2020).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from pymc_slm.common import Value, Values
from pymc_slm.common.memory import require_memory
from pymc_slm.linalg.cholesky import CholeskyFactor, analyse
from pymc_slm.linalg.filter import Filter
from pymc_slm.numerics.fields import EXACT, Math
from pymc_slm.numerics.panel.corrections import TabulatedCorrection
from pymc_slm.weights.stacked import Stacked

# A column of length one that the others explain up to this sum of squares is redundant.
_REDUNDANT = 1e-8
# Probes hold this many numbers. Where that is no whole basis they get random signs, whose error
# moves rho by less than its sd over the root of their count.
_NUMBERS, _FEWEST_PROBES = 8_000_000, 100
# The peak of the likelihood is sought at this many points. Its excess is seldom a third of H.
_GRID, _MOST_EXCESS = 4000, 0.5


def spillovers(W: Stacked, absent: np.ndarray) -> sparse.csr_array:
    """Independent columns of length one that span W_om, with zeros in the absent rows."""
    reach, found = _normalised(sparse.diags_array(1.0 * ~absent) @ W.sparse), []
    for _, places in W.blocks:
        if (own := reach[:, places[absent[places]]]).nnz:
            require_memory(16 * own.shape[1] ** 2, "the absent rows of a period")
            _, order, rank, _ = dpstrf((own.T @ own).toarray(), _REDUNDANT)
            found.append(own[:, np.sort(order[:rank]) - 1])
    return sparse.hstack([sparse.csc_array((W.n, 0)), *found], format="csr")


def _normalised(columns: sparse.sparray, weights: np.ndarray | float = 1.0) -> sparse.csc_array:
    lengths = np.sqrt((columns * columns).T @ np.broadcast_to(weights, columns.shape[0]))
    return sparse.csc_array(columns @ sparse.diags_array(1 / np.where(lengths, lengths, 1)))


class Leftover:
    """M, which takes the absent rows and some `columns` out of a vector, beside G = W A^-1.

    `random` are the columns R of effects with the noise's sd, which M takes out as a ridge does.
    They tie absent rows to present ones, and the trace is then that of M G (I + R R').
    """

    def __init__(
        self,
        columns: sparse.csr_array,
        weights: np.ndarray,
        W: Stacked,
        absent: np.ndarray,
        random: sparse.csr_array | None = None,
    ) -> None:
        self._given = columns, weights, W, absent, random
        self.W, self.absent, self.weights = W, absent, weights
        present = sparse.diags_array(1.0 * ~absent)
        flat = _normalised(present @ columns, weights)
        R = sparse.csr_array((W.n, 0)) if random is None else random
        self._columns = sparse.hstack([flat, present @ R], format="csr")
        self._lagged = sparse.hstack([flat, present @ R - R], format="csr")  # what G acts on
        self._ridge = np.repeat([_REDUNDANT, 1.0], [flat.shape[1], R.shape[1]])
        self._traces: dict[float, float] = {}

    def __reduce__(self) -> tuple:
        return Leftover, self._given

    @cached_property
    def _factor(self) -> CholeskyFactor:
        C = self._columns
        gram = C.T @ sparse.diags_array(self.weights) @ C + sparse.diags_array(self._ridge)
        lower = sparse.tril(gram, format="coo")
        return analyse(C.shape[1], lower.row, lower.col).factor(lower.data)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        fit = self._factor.solve(self._columns.T @ (self.weights[:, None] * vectors))
        return (vectors - self._columns @ fit) * ~self.absent[:, None]

    @cached_property
    def _whitened(self) -> np.ndarray:
        """Coefficients that make the columns orthonormal."""
        rows, rank = self._columns.shape
        return self._factor.draw(_probes(rank, rows))

    @property
    def rank(self) -> float:
        taken = self.weights @ ((self._columns @ self._whitened) ** 2).sum(axis=1)
        return float((~self.absent).sum() - taken)

    def basis(self, numbers: int) -> np.ndarray:
        """Q with I - M = Q Q' diag(weights), or beyond so many numbers probes of that."""
        rows, rank = self._columns.shape
        return self._columns @ self._factor.draw(_probes(rank, rows, numbers))

    @cached_property
    def _maps(self) -> list[tuple[Filter, np.ndarray, np.ndarray]]:
        """For each map some L and R, such that the columns take the sum of tr(L' A^-1 R)."""
        found, lagged = [], self._lagged @ self._whitened
        weighted = self.weights[:, None] * (self._columns @ self._whitened)
        for W, places in self.W.distinct:
            left, right = (each[places].reshape(W.n, -1) for each in (weighted, lagged))
            if right.shape[1] > W.n:
                left, right = np.eye(W.n), right @ left.T
            found.append((W.curve.filter, left, W.sparse @ right))
        return found

    def trace(self, rho: float) -> float:
        """tr(M G), for rho away from zero."""
        if rho not in self._traces:
            whole = (self.W.curve.filter.at(rho).inverse_diagonal()[~self.absent] - 1).sum() / rho
            taken = (np.vdot(left, own.at(rho).solve(right)) for own, left, right in self._maps)
            self._traces[rho] = float(whole - sum(taken))
        return self._traces[rho]

    def excess(self, rho: float) -> float:
        """tr(M G (I - M) G)."""
        system, probes = self.W.curve.filter.at(rho), _probes(self.W.n, self.W.n)
        spread = self.W.sparse @ system.solve(probes - self(probes))
        return float(np.vdot(probes, self.W.sparse @ system.solve(self(spread))))


def _probes(size: int, rows: int, numbers: int = 0) -> np.ndarray:
    count = max((numbers or _NUMBERS) // rows, _FEWEST_PROBES)
    if size <= count:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, count)) / np.sqrt(count)


class AbsentCorrection(TabulatedCorrection):
    """The score of rho is unbiased if its Jacobian has the slope -tr(M G).

    The model, with y_m integrated out, has that of log|A| - log|A_mm|. This is the difference.
    """

    def __init__(self, leftover: Leftover, limits: tuple[float, float]) -> None:
        super().__init__(leftover.W, limits)
        self._leftover = leftover
        self._among = Filter(leftover.W.sparse[leftover.absent][:, leftover.absent])

    def _slope(self, rho: float) -> float:
        among = self._among.slope(rho) if self._among.matrix.nnz else 0.0
        return among - self._W.curve.filter.slope(rho) - self._leftover.trace(rho)


class Sandwich(TabulatedCorrection):
    """The variance J of rho's score falls short of its curvature H by `Leftover.excess`.

    So the estimate has the variance J / H**2, and not 1 / H. Raising the likelihood of rho, with
    the coefficients of Z and sigma integrated out, to the power H / J gives the posterior that.
    """

    def __init__(
        self, leftover: Leftover, limits: tuple[float, float], Z: np.ndarray, y: np.ndarray
    ) -> None:
        super().__init__(leftover.W, limits)
        self._leftover = leftover
        self._columns = np.column_stack([Z, leftover.W.sparse @ y, y])

    def _slope(self, rho: float) -> float:
        return -self._leftover.trace(rho)

    @cached_property
    def _regression(self) -> tuple[np.ndarray, float]:
        """R of what M and Z leave of (W y, y), and the degrees of freedom."""
        root, k = np.sqrt(self._leftover.weights)[:, None], self._columns.shape[1] - 2
        left = self._leftover(self._leftover(self._columns))  # twice, for what the ridge leaves
        Z, sides = np.split(root * left, [k], axis=1)
        sizes = np.linalg.norm(root * self._columns[:, :k], axis=0) + 1e-300
        basis, lengths, _ = np.linalg.svd(Z / sizes, full_matrices=False)
        basis = basis[:, lengths > 10 * _REDUNDANT]
        rest = sides - basis @ (basis.T @ sides)
        return np.linalg.qr(rest, mode="r"), self._leftover.rank - basis.shape[1]

    def _likelihood(self, rho: Value, math: Math) -> Value:
        R, df = self._regression
        squares = (R[0, 1] - rho * R[0, 0]) ** 2 + R[1, 1] ** 2
        return super().__call__({"rho": rho}, math) - df / 2 * math.xp.log(squares)

    @cached_property
    def _peak(self) -> tuple[float, float]:
        """The greatest likelihood, and the power."""
        grid = np.linspace(1 / self._low, 1 / self._high, _GRID)[_GRID // 100 : -_GRID // 100]
        heights = self._likelihood(grid, EXACT)
        best = int(np.clip(heights.argmax(), 1, len(grid) - 2))
        curvature = -np.diff(heights[best - 1 : best + 2], 2)[0] / (grid[1] - grid[0]) ** 2
        share = self._leftover.excess(grid[best]) / curvature if curvature > 0 else 0.0
        return heights[best], 1 / (1 - np.clip(share, -_MOST_EXCESS, _MOST_EXCESS))

    @property
    def power(self) -> float:
        return self._peak[1]

    def __call__(self, values: Values, math: Math) -> Value:
        height, power = self._peak  # the last term keeps the marginal likelihood as it was
        return (power - 1) * (self._likelihood(values["rho"], math) - height) + np.log(power) / 2
