"""The curve log|exp(t) D + G|, for a positive diagonal D and a graph's Laplacian G."""

from types import ModuleType

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .cholesky import Symbolic, analyse
from .interpolation import Operand
from .threads import Guarded, lazy

# The curve has no singularity within pi of the real line, so a panel of this width with these many
# terms leaves an error of about 1e-8 for each eigenvalue that lies in it.
_WIDTH, _TERMS = 3.0, 12
_TAIL = 12.0  # this far beyond the eigenvalues, the curve is straight


class Pencil(Guarded):
    """Polynomials through exact values, each made when it is first needed."""

    def __init__(self, diagonal: np.ndarray, laplacian: sparse.csr_array) -> None:
        super().__init__()
        self._diagonal, self._lower = diagonal, sparse.tril(laplacian, format="coo")
        self._components = connected_components(laplacian)[0]
        top = np.log((abs(laplacian).sum(axis=1) / diagonal).max())
        # The least positive eigenvalue is about the reciprocal of the total of D.
        self._start = -np.log(diagonal.sum()) - _TAIL
        self._count = int(np.ceil((top + _TAIL - self._start) / _WIDTH))
        self._panels: dict[int, np.ndarray] = {}

    @lazy
    def _symbolic(self) -> Symbolic:
        return analyse(len(self._diagonal), self._lower.row, self._lower.col)

    def exact(self, t: float) -> float:
        lower = self._lower
        added = np.exp(t) * self._diagonal[lower.row] * (lower.row == lower.col)
        return self._symbolic.logdet(lower.data + added)

    def _panel(self, number: int) -> np.ndarray:
        """Its coefficients, in rising powers of a coordinate from -1 to 1."""
        with self._lock:
            if number not in self._panels:
                x = chebyshev.chebpts2(_TERMS)  # with both ends, so that the panels meet
                values = [self.exact(self._start + _WIDTH * (number + (1 + at) / 2)) for at in x]
                self._panels[number] = chebyshev.cheb2poly(chebyshev.chebfit(x, values, _TERMS - 1))
            return self._panels[number]

    def expression(self, t: Operand, xp: ModuleType) -> Operand:
        """The curve in the operations of `xp`: numpy or pytensor.tensor."""
        place = (t - self._start) / _WIDTH
        inside = xp.clip(xp.where(xp.isnan(place), 0.0, place), 0.0, float(self._count))
        number = xp.minimum(xp.floor(inside), self._count - 1).astype("int64")
        table = np.zeros((self._count, _TERMS))
        for each in np.unique(number).tolist() if xp is np else range(self._count):
            table[each] = self._panel(each)
        row, x, value = xp.take(table, number, axis=0), 2 * (inside - number) - 1, 0.0
        for power in reversed(range(_TERMS)):
            value = value * x + row[..., power]
        slope = xp.where(place < 0, self._components, len(self._diagonal))
        return value + _WIDTH * slope * (place - inside)
