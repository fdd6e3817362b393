"""The filter of flows, as a stage of a field."""

import numpy as np

from pymc_slm.common import Values
from pymc_slm.linalg.systems import FilterSystem
from pymc_slm.numerics.fields.base import Dot, Math, Operand
from pymc_slm.numerics.fields.stages import Stage
from pymc_slm.weights.pairs import Pairs, dependence_names

_LOWEST = -0.6  # a usual least eigenvalue


class Flows(Stage):
    """L = Σ rho_k W_k, over the dependences that the pairs have. `prefix` is "rho" or "lam"."""

    W: Pairs
    stride = 0.5  # a stable L can have eigenvalues down to -3

    def __init__(self, prefix: str, W: Pairs) -> None:
        self.W, self._all = W, dependence_names(prefix)
        self.lags = {f"{prefix}_{name}": lag for name, lag in W.lags.items()}
        self.bounds = dict.fromkeys(self.lags, (-1.0, 1.0))

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self.W.filter.seconds

    def scalars(self, values: Values) -> dict[str, Operand]:
        return {name: values[name] for name in self.lags}

    def strengths(self, at: Values) -> list[Operand]:
        """Of all three dependences."""
        return [at.get(name, 0.0) for name in self._all]

    def lagged(self, x: Operand, at: Values, dot: Dot) -> Operand:
        first, *others = (at[name] * dot(lag, x) for name, lag in self.lags.items())
        return sum(others, first)

    def log_determinant(self, at: Values, math: Math) -> Operand:
        origin, *others = self.strengths(at)
        return math.call(self._log_determinant, [1 - origin, *others])[..., 0]

    def _log_determinant(self, gap: float, *others: float) -> np.ndarray:
        return np.array([self.W.log_determinant((1 - gap, *others))])

    def system(self, at: Values) -> FilterSystem:
        return self.W.filter.at(self.strengths(at))  # type: ignore[return-value]

    def coordinates(self, at: Values) -> np.ndarray:
        """The logs of the filter's extreme roots under usual weights, one for each dependence."""
        ends = [(1.0, 1.0), (1.0, _LOWEST), (_LOWEST, 1.0)]
        ends = ends if "origin" in self.W.dependences else ends[::2]
        a, b, c = self.strengths(at)
        return np.log([1 - a * x - b * y - c * x * y for x, y in ends[: len(self.lags)]]).T
