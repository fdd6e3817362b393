"""The correction of Nickell's bias, which area effects give a lagged response.

With C = (I - rho W)^-1 (rho_time I + rho_space_time W) and T modelled periods, it adds
sum over t < T of (T - t) / (t T) tr(C^t) to the log posterior. That is the prior of Lancaster
(2002) on each eigenvector of W. Period effects take 1' C^t 1 / n from each trace.

An explosive root, which a user's prior may allow, counts as a unit root. Otherwise the sum would
grow without limit, and draw the whole posterior there.
"""

from functools import cached_property

import numpy as np

from pymc_slm.common import Value, Values
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.panel.corrections import Correction
from pymc_slm.numerics.panel.traces import Traces
from pymc_slm.weights import Weights

NAMES = ("rho", "rho_time", "rho_space_time")


class NickellCorrection(Correction):
    def __init__(
        self, W: Weights, periods: int, period_effects: bool, parameters: tuple[str, ...]
    ) -> None:
        self._W, self._periods, self._period_effects = W, periods, period_effects
        self.parameters = parameters

    @cached_property
    def _traces(self) -> Traces:
        if self.parameters == ("rho_time",):  # C is then a multiple of I
            return Traces(np.zeros(1), np.array([self._W.n - float(self._period_effects)]))
        traces = Traces.diagonal(self._W)
        if self._period_effects:
            return traces._replace(weights=traces.weights - Traces.total(self._W).weights)
        return traces

    def __call__(self, values: Values, math: Math) -> Value:
        rho, time, space_time = (
            math.xp.expand_dims(values[name], -1) if name in values else 0.0 for name in NAMES
        )
        (x, weights), T = self._traces, self._periods
        shares = [(T - t) / (t * T) for t in range(T - 1, 0, -1)]
        if not np.iscomplexobj(x):
            c, total = math.xp.clip((time + space_time * x) / (1 - rho * x), -1.0, 1.0), 0.0
            for share in shares:
                total = (total + share) * c
            return (total * weights).sum(axis=-1)
        # The same in pairs of real numbers, which every back-end can differentiate.
        top = time + space_time * x.real, space_time * x.imag
        bottom = 1 - rho * x.real, -rho * x.imag
        size = bottom[0] ** 2 + bottom[1] ** 2
        a = (top[0] * bottom[0] + top[1] * bottom[1]) / size
        b = (top[1] * bottom[0] - top[0] * bottom[1]) / size
        excess = math.xp.maximum(a**2 + b**2, 1.0) ** 0.5
        a, b, real, imaginary = a / excess, b / excess, 0.0, 0.0
        for share in shares:
            real, imaginary = (real + share) * a - imaginary * b, (real + share) * b + imaginary * a
        return (real * weights.real - imaginary * weights.imag).sum(axis=-1)
