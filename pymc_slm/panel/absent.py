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

from pymc_slm.common.memory import require_memory
from pymc_slm.linalg import analyse
from pymc_slm.linalg.filter import Filter
from pymc_slm.panel.corrections import TabulatedCorrection
from pymc_slm.weights.stacked import Stacked

# A column of length one that the others explain up to this sum of squares is redundant.
_REDUNDANT = 1e-8
# Probes hold this many numbers. Where that is no whole basis they get random signs, whose error
# moves rho by less than its sd over the root of their count.
_NUMBERS, _FEWEST_PROBES = 8_000_000, 100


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


class AbsentCorrection(TabulatedCorrection):
    """With G = W (I - rho W)^-1 on the whole map, and P the projection on the `columns` of any
    effects and of W_om, the score of rho is unbiased if its Jacobian has the slope
    -tr((I - P) G_oo). The model, with y_m integrated out, has that of log|A| - log|A_mm|.
    This is the difference.
    """

    def __init__(
        self,
        columns: sparse.csr_array,
        weights: np.ndarray,
        W: Stacked,
        absent: np.ndarray,
        limits: tuple[float, float],
    ) -> None:
        super().__init__(W, limits)
        self._stacked, self._absent, self._weights = W, absent, weights
        self._columns = _normalised(sparse.diags_array(1.0 * ~absent) @ columns, weights)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_parts"}

    @cached_property
    def _parts(self) -> tuple[Filter, list[tuple[Filter, np.ndarray, np.ndarray]]]:
        """W_mm, and for each map some L and R such that tr(P G) sums tr(L' (I - rho W)^-1 R)."""
        C, rank = self._columns, self._columns.shape[1]
        gram = C.T @ sparse.diags_array(self._weights) @ C + _REDUNDANT * sparse.eye_array(rank)
        lower, count = sparse.tril(gram, format="coo"), max(_NUMBERS // C.shape[0], _FEWEST_PROBES)
        signs = np.eye(rank) if rank <= count else _signs(rank, count)
        basis = C @ (analyse(rank, lower.row, lower.col).factor(lower.data).draw(signs))
        maps = []
        for W, places in self._stacked.distinct:
            right = basis[places].reshape(W.n, -1)
            left = (self._weights[places][..., None] * basis[places]).reshape(W.n, -1)
            if right.shape[1] > W.n:
                left, right = np.eye(W.n), right @ left.T
            maps.append((W.curve.filter, left, W.sparse @ right))
        return Filter(self._W.sparse[self._absent][:, self._absent]), maps

    def _slope(self, rho: float) -> float:
        among, maps = self._parts
        total = sum(np.vdot(left, each.at(rho).solve(right)) for each, left, right in maps)
        total += (self._W.curve.filter.at(rho).inverse_diagonal()[self._absent] - 1).sum() / rho
        return float(total + (among.slope(rho) if among.matrix.nnz else 0.0))


def _signs(rank: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (rank, count)) / np.sqrt(count)
