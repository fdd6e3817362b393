"""The Jacobian that fixed effects take from a lag under estimated weights: -tr(P log A)."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse

from pymc_slm.common import Value, Values
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.panel.absorption import Absorption
from pymc_slm.numerics.panel.corrections import (
    Balanced,
    Correction,
    Unbalanced,
    jacobian_correction,
)
from pymc_slm.weights.estimated import Estimated

# In artanh(rho) the slope is smooth: these give six digits at rho = 0.8, and three at 0.99.
_NODES, _WEIGHTS = leggauss(6)


class ReweightedCorrection(Correction):
    """`areas` are as in `jacobian_correction`. Its parameters are rho and each setting."""

    def __init__(
        self, absorption: Absorption, W: Estimated, areas: tuple[Estimated, sparse.csr_array] | None
    ) -> None:
        some, self._W, self._one = W.scheme.unusual, W, areas and areas[0]
        self.parameters = ("rho", *W.scheme.split(W.scheme.name, some))
        settled = areas and (areas[0].settled(some), areas[1])
        self._like = jacobian_correction(absorption, W.settled(some), (0.0, 0.0), settled)
        if isinstance(self._like, Unbalanced):
            self.seconds = 4 * len(_NODES) * (1e-4 + W.seconds * (3 + self._like.solved / 4))

    def __call__(self, values: Values, math: Math) -> Value:
        rho, *settings = (values[name] for name in self.parameters)
        return math.call(self._at, [1 - rho, *settings])[..., 0]

    def _at(self, gap: float, *settings: float) -> np.ndarray:
        rho, like = 1 - gap, self._like
        if not abs(rho) < 1 or rho == 0:
            return np.zeros(1)
        if isinstance(like, Balanced):
            of_areas = self._one.log_determinant(rho, settings) if like.W and self._one else 0.0
            return np.array([-like.others * np.log1p(-like.row_sum * rho) - of_areas])
        return np.array([_integrated(like, self._W, rho, settings)])


@lru_cache(64)  # a gradient asks again with other variances
def _integrated(like: Unbalanced, W: Estimated, rho: float, settings: tuple[float, ...]) -> float:
    half, settled = np.arctanh(rho) / 2, W.settled(settings)
    places = np.tanh(half * (1 + _NODES))
    return half * _WEIGHTS @ [like.slope_of(settled, own) * (1 - own**2) for own in places]
