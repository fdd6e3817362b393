"""The spatial filter A = I - rho W, at one rho at a time."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from .cholesky import Symbolic
from .structure import canonical, symmetrised
from .systems import Band, FilterSystem, Pattern, PivotedLU, ScaledCholesky, StaticLU
from .threads import Guarded, lazy

# Up to this many rows, LAPACK alone gives the log-determinant curve.
SMALL = 1000


class Filter(Guarded):
    """Solves with A = I - rho W for a square sparse `matrix` W, whose pattern is analysed once.

    >>> Filter([[0, 1], [1, 0]]).at(0.5).solve([1.0, 1.0]).round(12)
    array([2., 2.])
    """

    def __init__(self, matrix: object) -> None:
        super().__init__()
        self.matrix = canonical(matrix)
        self.n: int = self.matrix.shape[0]

    @lazy
    def _similarity(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        return symmetrised(self.matrix)

    @property
    def symmetric(self) -> sparse.csr_array | None:
        """A symmetric matrix that is diagonally similar to W, if there is one."""
        return None if self._similarity is None else self._similarity[0]

    @lazy
    def _scale(self) -> np.ndarray | None:
        if self._similarity is None or abs(self._similarity[1]).max() > 100:
            return None
        return np.exp(self._similarity[1])

    @lazy
    def symmetric_pattern(self) -> Pattern:
        return Pattern(self.symmetric, symmetric=True)

    @lazy
    def _pattern(self) -> Pattern:
        return Pattern(self.matrix, symmetric=False)

    @lazy
    def _band(self) -> Band:
        return Band(self.matrix)

    def at(self, rho: float) -> FilterSystem:
        """Factor A, giving `solve(b)`, `solve_transposed(b)`, `inverse_diagonal()` and `logdet`."""
        rho = float(rho)
        if not np.isfinite(rho):
            raise ValueError(f"rho must be finite, not {rho}")
        with suppress(np.linalg.LinAlgError):
            if self._scale is None:
                return StaticLU(self._pattern, rho)
            return ScaledCholesky(self.symmetric_pattern.cholesky(rho), self._scale)
        return PivotedLU(self.matrix, rho)

    def logdet(self, rho: float) -> float:
        """log|det A|, without keeping a factor."""
        if self.n <= SMALL:
            return self._band.logdet(rho)
        with suppress(np.linalg.LinAlgError):
            if self.symmetric is None:
                return StaticLU(self._pattern, rho, keep=False).logdet
            pattern = self.symmetric_pattern
            return Symbolic(pattern.supernodes).logdet(pattern.values(rho))
        return PivotedLU(self.matrix, rho).logdet

    def slope(self, rho: float) -> float:
        """-tr(A^-1 W), for rho away from 0, as A^-1 = I + rho A^-1 W."""
        return float((1 - self.at(rho).inverse_diagonal()).sum() / rho)

    def total(self, rho: float) -> float:
        """1' A^-1 W 1 / n."""
        if self.n <= SMALL:
            return self._band.total(rho)
        return float(self.at(rho).solve(self.matrix.sum(axis=1)).mean())
