"""Products of weights matrices that stay sparse, by an extra unknown for each hub's sum."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from pymc_slm.linalg.hubs import hubs_of
from pymc_slm.numerics.fields.constrained import ConstrainedGaussian


class Lifting:
    """Linear maps of x as matrices on (x, sums). Start from `identity`, and multiply by `dot`.

    `matrices` lists what `dot` will be given, each as often as it will be.
    """

    def __init__(self, n: int, matrices: Iterable[sparse.csr_array]) -> None:
        self.n = self._used = n
        self.size = n + sum(hubs.size for hubs in map(hubs_of, matrices) if hubs)
        self.identity = sparse.eye_array(n, self.size, format="csr")
        self._ties: list[sparse.csr_array] = []

    def dot(self, matrix: sparse.csr_array, operand: sparse.csr_array) -> sparse.csr_array:
        if (hubs := hubs_of(matrix)) is None:
            return matrix @ operand
        sums = sparse.eye_array(hubs.size, self.size, k=self._used, format="csr")
        self._used += hubs.size
        self._ties.append(sums - hubs.sums @ operand)
        return hubs.ordinary @ operand + hubs.placing @ sums

    def gaussian(self, precision: sparse.sparray) -> ConstrainedGaussian:
        """The Gaussian of (x, sums) with this precision, on the plane where the sums are right."""
        pins = np.arange(self.n, self.size)
        # A sum's own precision vanishes with rho, so it is pinned as firmly as a typical value.
        stiffness = np.full(len(pins), np.median(precision.diagonal()[: self.n]))
        ties = sparse.vstack(self._ties) if self._ties else None
        return ConstrainedGaussian(precision, ties, pins, stiffness)
