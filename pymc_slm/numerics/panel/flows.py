"""The Jacobian that fixed effects take from a lag of flows: -tr(P log A).

In a complete table the lags turn effects of origins into effects of origins, and likewise those of
destinations, so the trace is a sum over eigenvalues. Otherwise it is the log-determinant of A among
the effects, plus the second-order term of what the lags carry out of their span.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_slm.common import Value, Values
from pymc_slm.linalg.flows import log_roots
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.fields.flows import Flows
from pymc_slm.numerics.panel.absorption import Absorption
from pymc_slm.numerics.panel.corrections import Correction


class FlowCorrection(Correction):
    """`ends` are the indicators of each flow's origin and of its destination."""

    def __init__(self, absorption: Absorption, stage: Flows, ends: list[sparse.csr_array]) -> None:
        self._absorption, self._stage, self.parameters = absorption, stage, tuple(stage.lags)
        self._has, W = [absorption.spans(own) for own in ends], stage.W
        rank = sum(own.shape[1] * has for own, has in zip(ends, self._has, strict=True))
        has_islands = len(W.origins.islands) or len(W.destinations.islands)
        self._is_closed = (
            W.is_complete and not has_islands and absorption.rank == rank - all(self._has)
        )
        self.seconds = 0.0 if self._is_closed else absorption.rank**3 / 5e9

    def __call__(self, values: Values, math: Math) -> Value:
        origin, *others = self._stage.strengths(values)
        return math.call(self._at, [1 - origin, *others])[..., 0]

    @cached_property
    def _among(self) -> tuple[np.ndarray, np.ndarray]:
        """Each lag among the effects, and tr(P W_k W_l) less its part that stays among them."""
        D, lags = self._absorption.D, [lag.tocsr() for lag in self._stage.lags.values()]
        left = sparse.csr_array(D.T @ sparse.diags_array(self._absorption.weights))
        inverse, moved = np.linalg.inv((left @ D).toarray()), [lag @ D for lag in lags]
        among = np.array([inverse @ (left @ own).toarray() for own in moved])
        twice = [[(left @ lag @ own).multiply(inverse).sum() for own in moved] for lag in lags]
        return among, twice - np.einsum("aij,bji->ab", among, among)

    def _at(self, gap: float, *others: float) -> np.ndarray:
        rho, stage = [1 - gap, *others], self._stage
        if self._is_closed:
            (first, second), one = (side.values for side in stage.W.eigen), np.ones(1)
            parts = (
                (first, one, self._has[0]),
                (one, second, self._has[1]),
                (one, one, -all(self._has)),
            )
            return -np.array([sum(count * log_roots(a, b, rho) for a, b, count in parts)])
        (among, leaked), is_used = self._among, stage.strengths(dict.fromkeys(stage.lags, 1))
        own = np.compress(is_used, rho)
        within = np.linalg.slogdet(np.eye(among.shape[1]) - np.tensordot(own, among, 1))[1]
        return np.array([own @ leaked @ own / 2 - within])
