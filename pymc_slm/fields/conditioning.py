"""Many copies of a field, each given some of its values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_slm.fields.base import Field
from pymc_slm.fields.kronecker import Margin
from pymc_slm.linalg import CholeskyFactor


class Conditional:
    """x_new = -Q_nn^-1 Q_no x_old + L z, with L L' = Q_nn^-1. With no `old`, a draw of the prior.

    The caller brings z, whose columns in a product of fields are correlated as the other factor is.
    """

    def __init__(self, field: Field, old: np.ndarray) -> None:
        self.n, self.old, self.new = field.n, old, np.setdiff1d(np.arange(field.n), old)
        self._whole = Margin(field).precision()
        self._within = self._whole.among(self.new)
        # Old values fix the level of their components. A wholly new one is held at one value,
        # which changes none of its contrasts, and is then centred.
        sums = sparse.csr_array((0, field.n)) if field.constraints is None else field.constraints
        self._sums = sums[np.flatnonzero(abs(sums[:, old]).sum(axis=1) == 0)][:, self.new]

    def _factor(self, shape: Sequence[float]) -> CholeskyFactor:
        entries, sums = self._within.entries()(shape), self._sums
        entries[self._within.on_diagonal[sums.indices[sums.indptr[:-1]]]] *= 2
        return self._within.symbolic.factor(entries)

    @cached_property
    def _only_factor(self) -> CholeskyFactor:
        return self._factor(())

    def _columns(self, shape: Sequence[float], known: np.ndarray, z: np.ndarray) -> np.ndarray:
        factor = self._factor(shape) if len(shape) else self._only_factor
        out = np.zeros((self.n, z.shape[1]))
        out[self.old], new = known, factor.draw(z)
        if len(self.old):
            new -= factor.solve(self._whole.pull(shape, out)[self.new])
        if self._sums.shape[0]:
            new -= self._sums.T @ (self._sums @ new / np.diff(self._sums.indptr)[:, None])
        out[self.new] = new
        return out

    def whole(self, shape: Sequence[np.ndarray], known: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Arrays are (draws, values, copies), and each shape parameter has a value at each draw."""
        if not len(self.new):
            return known
        if any(np.ptp(values) for values in shape):
            triples = zip(np.transpose(shape), known, z, strict=True)
            return np.array([self._columns(*triple) for triple in triples])
        same = [values[0] for values in shape]
        flat = self._columns(same, np.concatenate(known, axis=1), np.concatenate(z, axis=1))
        return flat.reshape(self.n, len(z), -1).swapaxes(0, 1)
