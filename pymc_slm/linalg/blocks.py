"""The filter and the log-determinant of a block-diagonal W, whose blocks may repeat."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_slm.common import Value

from .filter import Filter
from .logdet import LogDet
from .systems import FilterSystem
from .threads import Guarded

# With more different blocks than this, one factorisation of the whole is quicker than the loop.
_FEW_BLOCKS = 3
_SMALL_BLOCK = 2000


class Repeated(NamedTuple):
    """A block, and the rows of the whole matrix that each copy of it takes: (size, copies)."""

    curve: LogDet
    places: np.ndarray


class _BlockSystem:
    def __init__(self, blocks: Sequence[Repeated], rho: float) -> None:
        self._parts = [(curve.filter.at(rho), places) for curve, places in blocks]
        self.logdet = sum(system.logdet * places.shape[1] for system, places in self._parts)

    def _each(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        out = np.empty(b.shape)
        for system, places in self._parts:
            own = b[places]
            solve = system.solve_transposed if transposed else system.solve
            out[places] = solve(own.reshape(len(own), -1)).reshape(own.shape)
        return out

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._each(b, False)

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return self._each(b, True)

    def inverse_diagonal(self) -> np.ndarray:
        out = np.empty(sum(places.size for _, places in self._parts))
        for system, places in self._parts:
            out[places] = system.inverse_diagonal()[:, None]
        return out


class _BlockFilter(Filter):
    def __init__(self, blocks: Sequence[Repeated]) -> None:
        Guarded.__init__(self)
        self._blocks, self.n = blocks, sum(places.size for _, places in blocks)

    def at(self, rho: float) -> FilterSystem:
        return _BlockSystem(self._blocks, rho)


class BlockLogDet(LogDet):
    """`LogDet` of `matrix`, from the curves of its blocks. A repeated block is factored once."""

    def __init__(self, matrix: object, blocks: Sequence[Repeated]) -> None:
        Guarded.__init__(self)
        self._blocks, self._tables = blocks, {}
        small = max(len(places) for _, places in blocks) < _SMALL_BLOCK
        self.filter = (
            Filter(matrix) if small and len(blocks) > _FEW_BLOCKS else _BlockFilter(blocks)
        )

    def _sum(self, of: Callable[[LogDet], Value]) -> Value:
        return sum(places.shape[1] * of(curve) for curve, places in self._blocks)

    @property
    def radius(self) -> float:
        return max(curve.radius for curve, _ in self._blocks)

    @property
    def bounds(self) -> tuple[float, float]:
        lows, highs = zip(*(curve.bounds for curve, _ in self._blocks), strict=True)
        return max(lows), min(highs)

    @property
    def is_costly(self) -> bool:
        return any(curve.is_costly for curve, _ in self._blocks)

    def contains(self, low: float, high: float) -> bool:
        return all(curve.contains(low, high) for curve, _ in self._blocks)

    def __call__(self, rho: ArrayLike) -> Value:
        return self._sum(lambda curve: curve(rho))

    def slope(self, rho: ArrayLike) -> Value:
        return self._sum(lambda curve: curve.slope(rho))

    def total(self, rho: ArrayLike) -> Value:
        return self._sum(lambda curve: curve.total(rho) * curve.filter.n) / self.filter.n

    def rough(self, rho: ArrayLike) -> Value:
        return self._sum(lambda curve: curve.rough(rho))

    def expression(self, rho: Value, xp: ModuleType) -> Value:
        return self._sum(lambda curve: curve.expression(rho, xp))
