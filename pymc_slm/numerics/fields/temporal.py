"""The stationary autoregression of first order, at any times."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.numerics.fields.base import Field, Math, Operand
from pymc_slm.numerics.fields.walks import difference

# Each length of gap adds two terms to the density, which both back-ends pay for at every step.
MOST_GAP_LENGTHS = 100
_DIGITS = 9  # gaps that agree to this many digits are one length


class AR1Field(Field):
    """Unit variance, and correlation rho ** |s - t| between the times s and t.

    With r = rho ** gap, each pair of successive values (u, v) adds to the energy x'x the terms
    r / (1 - r**2) * (u - v)**2 - r / (1 + r) * (u**2 + v**2), which do not cancel as r nears one.
    """

    name = "AR1"
    parameters = ("rho",)

    def __init__(self, times: ArrayLike) -> None:
        at = np.asarray(times, dtype=float)
        if at.ndim != 1 or len(at) < 2 or not np.isfinite(at).all() or (np.diff(at) <= 0).any():
            raise ValueError(
                "AR1 needs at least two finite times that increase strictly. Use `times, index = "
                "np.unique(t, return_inverse=True)` and index the field."
            )
        self.n, gaps = len(at), np.array([float(f"{gap:.{_DIGITS}g}") for gap in np.diff(at)])
        lengths, which, self._counts = np.unique(gaps, return_inverse=True, return_counts=True)
        if len(lengths) > MOST_GAP_LENGTHS:
            raise ValueError(
                f"The times of an AR1 field have gaps of {len(lengths)} different lengths, and at "
                f"most {MOST_GAP_LENGTHS} are supported. Round them, for example to whole days."
            )
        self.has_whole_gaps = bool((lengths % 1 == 0).all())
        self._gaps = [int(gap) if self.has_whole_gaps else float(gap) for gap in lengths]
        structures = [sparse.eye_array(self.n, format="csr")]
        for number in range(len(lengths)):
            steps = difference(self.n)[np.flatnonzero(which == number)]
            structures += [steps.T @ steps, sparse.diags_array(abs(steps).sum(axis=0))]
        self.structures = tuple(map(sparse.csr_array, structures))

    def _correlations(self, rho: Operand) -> list[Operand]:
        return [rho if gap == 1 else rho**gap for gap in self._gaps]

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        pairs = ((r / (1 - r * r), -r / (1 + r)) for r in self._correlations(shape[0]))
        return [1.0, *(weight for pair in pairs for weight in pair)]

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        pairs = zip(self._counts.tolist(), self._correlations(shape[0]), strict=True)
        return -sum(count * math.xp.log1p(-r * r) for count, r in pairs)

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (-1.0 if self.has_whole_gaps else 0.0, 1.0)

    def content(self) -> Sequence[Operand]:
        return (*self.structures, self._gaps)
