"""Each value of a field given all the others, when its innovations have unequal variances.

The innovations are r = J x + constant. Arrays are (draws, values).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymc_slm.numerics.likelihoods.base import LOG_2PI
from pymc_slm.numerics.likelihoods.interval import log_normal_mass

# A value's own innovation is cut into these cells, in each of which the others' hardly change.
_STEPS = np.linspace(-4.8, 4.8, 97)
_EDGES = np.concatenate([[-np.inf], np.sinh(_STEPS[2:-2:2]), [np.inf]])
_MIDDLES = np.sinh(_STEPS[1::2])


class SlopePattern:
    """J as a sum of fixed matrices times numbers that differ from draw to draw."""

    def __init__(self, matrices: Sequence[sparse.csr_array | np.ndarray]) -> None:
        matrices = [sparse.csr_array(matrix) for matrix in matrices]
        self.pattern = sparse.csr_array(sum(abs(matrix) for matrix in matrices))
        self.pattern.sort_indices()
        self.rows, self.cols = self.pattern.tocoo().coords
        self._data = np.array([matrix[self.rows, self.cols] for matrix in matrices])
        entries = np.arange(len(self.cols))
        shape = (self.pattern.shape[1], len(entries))
        self._by_column = sparse.csr_array((np.ones(len(entries)), (self.cols, entries)), shape)

    def entries(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        return np.column_stack(factors) @ self._data

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """The sums of values that lie on the entries."""
        return (self._by_column @ values.T).T


class NormalConditionals:
    """Of the distance that each value would move from where it is."""

    def __init__(self, J: SlopePattern, entries: np.ndarray, r: np.ndarray, sd: np.ndarray) -> None:
        scaled = entries / sd[:, J.rows]
        self.sd = J.by_column(scaled**2) ** -0.5
        self.mean = -J.by_column(scaled * (r / sd)[:, J.rows]) * self.sd**2

    def log_density(self) -> np.ndarray:
        """At the distance zero."""
        return -((self.mean / self.sd) ** 2 + LOG_2PI) / 2 - np.log(self.sd)

    def log_mass(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return log_normal_mass((lower - self.mean) / self.sd, (upper - self.mean) / self.sd)


class StudentConditionals:
    """The same for Student t innovations: a value's own t, times those of its neighbours."""

    def __init__(
        self, J: SlopePattern, entries: np.ndarray, r: np.ndarray, sd: np.ndarray, nu: np.ndarray
    ) -> None:
        own, self._nu = J.rows == J.cols, nu[:, :1]
        self._z, self._unit = r / sd, sd / entries[:, own]
        # A neighbour's standardised innovation is start + slope * z, where z is the value's own.
        self._slope = entries * ~own / sd[:, J.rows] * self._unit[:, J.cols]
        self._start = self._z[:, J.rows] * ~own - self._slope * self._z[:, J.cols]
        self._J, self._levels = J, special.stdtr(self._nu, _EDGES).T[:, :, None]

    def _log_neighbours(self, z: np.ndarray | float) -> np.ndarray:
        moved = self._start + self._slope * z
        return -(self._nu + 1) / 2 * self._J.by_column(np.log1p(moved * moved / self._nu))

    @cached_property
    def _heights(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies the own t in each cell, and the log of the total that it was cut by."""
        logs = np.array([self._log_neighbours(z) for z in _MIDDLES])
        top = logs.max(axis=0)
        heights = np.exp(logs - top)
        total = (heights * np.diff(self._levels, axis=0)).sum(axis=0)
        return heights / total, top + np.log(total)

    def log_density(self) -> np.ndarray:
        nu, z = self._nu, self._z
        own = -(nu + 1) / 2 * np.log1p(z * z / nu) - special.betaln(nu / 2, 0.5) - np.log(nu) / 2
        others = self._log_neighbours(z[:, self._J.cols]) - self._heights[1]
        return own + others - np.log(self._unit)

    def log_mass(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        low, high = (self._z + limit / self._unit for limit in (lower, upper))
        # The cells are symmetric, so an upper tail can be taken as a lower one.
        is_high = low > -high
        heights = np.where(is_high, self._heights[0][::-1], self._heights[0])
        ends = np.where(is_high, -high, low), np.where(is_high, -low, high)
        levels = np.clip(self._levels, *(special.stdtr(self._nu, end) for end in ends))
        return np.log((heights * np.diff(levels, axis=0)).sum(axis=0))

    @property
    def mean(self) -> np.ndarray:
        shares = self._heights[0] * np.diff(self._levels, axis=0)
        return (np.tensordot(_MIDDLES, shares, 1) - self._z) * self._unit

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        widths = np.diff(self._levels, axis=0)
        passed = (self._heights[0] * widths).cumsum(axis=0)[:-1] < rng.random(self._z.shape)
        cell, draws = passed.sum(axis=0), np.arange(len(self._z))[:, None]
        level = self._levels[cell, draws, 0] + rng.random(cell.shape) * widths[cell, draws, 0]
        return (special.stdtrit(self._nu, level) - self._z) * self._unit
