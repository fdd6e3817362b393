"""Many copies of a field, each given some of its values."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_slm.linalg import CholeskyFactor
from pymc_slm.numerics.fields.base import Field
from pymc_slm.numerics.fields.kronecker import Margin
from pymc_slm.numerics.fields.sites import Kriging

_MOST_KEPT_BYTES = 5e8  # of factors at shapes that recur


class Conditional:
    """x_new = -Q_nn^-1 Q_no x_old + L z, with L L' = Q_nn^-1. With no `old`, a draw of the prior.

    The caller brings z, whose columns in a product of fields are correlated as the other factor is.
    """

    def __init__(self, field: Field, old: np.ndarray) -> None:
        self.n, self.old, self.new = field.n, old, np.setdiff1d(np.arange(field.n), old)
        margin = Margin(field)
        self._within = margin.precision().among(self.new)
        self._weights = margin.weights
        self._between = [matrix[self.new][:, old] for matrix in margin.structures]
        self._factors: dict[tuple[float, ...], CholeskyFactor] = {}
        # Old values fix the level of their components. A wholly new one is held at one value,
        # which changes none of its contrasts, and is then centred.
        sums = sparse.csr_array((0, field.n)) if field.constraints is None else field.constraints
        self._sums = sums[np.flatnonzero(abs(sums[:, old]).sum(axis=1) == 0)][:, self.new]

    def _factor(self, shape: Sequence[float]) -> CholeskyFactor:
        entries, sums = self._within.entries()(shape), self._sums
        entries[self._within.on_diagonal[sums.indices[sums.indptr[:-1]]]] *= 2
        return self._within.symbolic.factor(entries)

    def _kept_factor(self, shape: tuple[float, ...]) -> CholeskyFactor:
        if shape not in self._factors:
            if len(self._factors) >= min(_MOST_KEPT_BYTES / self._within.symbolic.bytes, 64):
                self._factors.popitem()
            self._factors[shape] = self._factor(shape)
        return self._factors[shape]

    def columns(self, shape: Sequence[float], known: np.ndarray, z: np.ndarray) -> np.ndarray:
        factor = self._kept_factor(tuple(shape))
        out = np.zeros((self.n, z.shape[1]))
        out[self.old], new = known, factor.draw(z)
        if len(self.old):
            pairs = zip(self._weights(shape), self._between, strict=True)
            new -= factor.solve(sum(weight * (matrix @ known) for weight, matrix in pairs))
        if self._sums.shape[0]:
            new -= self._sums.T @ (self._sums @ new / np.diff(self._sums.indptr)[:, None])
        out[self.new] = new
        return out


def for_each_draw(
    given: Conditional | Kriging, shape: Sequence[np.ndarray], known: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Arrays are (draws, values, copies), and each shape parameter has a value at each draw."""
    if not len(given.new):
        return known
    table = np.reshape(shape, (len(shape), len(z))).T
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    out = np.empty((len(z), given.n, z.shape[2]))
    for number, same in enumerate(distinct):
        own = np.flatnonzero(group.ravel() == number)
        flat = given.columns(same, *(np.concatenate(each[own], axis=1) for each in (known, z)))
        out[own] = flat.reshape(given.n, len(own), -1).swapaxes(0, 1)
    return out
