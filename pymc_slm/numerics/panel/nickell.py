"""The correction of Nickell's bias, which area effects give a lagged response.

With C = (I - rho W)^-1 (rho_time I + rho_space_time W) and T modelled periods, it adds
sum over t < T of (T - t) / (t T) tr(C^t) to the log posterior. That is the prior of Lancaster
(2002) on each eigenvector of W. Period effects take 1' C^t 1 / n from each trace.

In general the sum is of tr(P L^t C^t) / t, with P the projection on the effects and L a step back
in time. Where whole periods are missing, T - t becomes the number of pairs that are t apart. Where
rows are, P also takes their spillovers out, and the traces are computed from a basis of it.

An explosive root, which a user's prior may allow, counts as a unit root. Otherwise the sum would
grow without limit, and draw the whole posterior there.
"""

from functools import cached_property

import numpy as np

from pymc_slm.common import Value, Values
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.panel.absent import Leftover
from pymc_slm.numerics.panel.corrections import Correction
from pymc_slm.numerics.panel.traces import Traces
from pymc_slm.weights import Weights

NAMES = ("rho", "rho_time", "rho_space_time")
_NUMBERS = 500_000  # of a basis, beyond which probes stand in for it


class NickellCorrection(Correction):
    def __init__(
        self,
        W: Weights,
        steps: np.ndarray,
        period_effects: bool,
        parameters: tuple[str, ...],
        absent: tuple[Leftover, np.ndarray] | None = None,
    ) -> None:
        """`steps` are the periods' times. `absent` has P, and the row of each period and area."""
        self._W, self._period_effects, self._absent = W, period_effects, absent
        self._apart, self.parameters = steps[:, None] - steps, parameters

    def _by_distance(self, pairs: np.ndarray) -> np.ndarray:
        """For t from 1, the sum over the pairs of periods that are t apart, over t."""
        is_later = self._apart > 0
        sums = np.bincount(self._apart[is_later], pairs[is_later])[1:]
        return sums / np.arange(1, len(sums) + 1)

    @cached_property
    def _traces(self) -> Traces:
        """With a column of weights for each t."""
        is_scalar = self.parameters == ("rho_time",)  # C is then a multiple of I
        if self._absent is not None:
            return self._with_absent_rows(*self._absent, is_scalar)
        if is_scalar:
            x, weights = np.zeros(1), np.array([self._W.n - float(self._period_effects)])
        else:
            x, weights = Traces.diagonal(self._W)
            weights = weights - Traces.total(self._W).weights if self._period_effects else weights
        shares = self._by_distance(np.full(self._apart.shape, 1 / len(self._apart)))
        return Traces(x, np.outer(weights, shares))

    def _with_absent_rows(self, leftover: Leftover, grid: np.ndarray, is_scalar: bool) -> Traces:
        basis = leftover.basis(_NUMBERS)[grid.T].transpose(0, 2, 1)  # (areas, columns, periods)
        later = (leftover.weights[grid.T][:, None] * basis).reshape(-1, len(grid))
        vectors = basis.reshape(len(basis), -1)

        def forms(moved: np.ndarray) -> np.ndarray:
            return self._by_distance(later.T @ moved.reshape(later.shape))

        if is_scalar:
            return Traces(np.zeros(1), forms(vectors)[None])
        return Traces.of_forms(self._W, vectors, forms)

    def __call__(self, values: Values, math: Math) -> Value:
        rho, time, space_time = (
            math.xp.expand_dims(values[name], -1) if name in values else 0.0 for name in NAMES
        )
        x, weights = self._traces
        if not np.iscomplexobj(x):
            c, total = math.xp.clip((time + space_time * x) / (1 - rho * x), -1.0, 1.0), 0.0
            for own in weights.T[::-1].copy():
                total = (total + own) * c
            return total.sum(axis=-1)  # type: ignore[attr-defined]
        # The same in pairs of real numbers, which every back-end can differentiate.
        top = time + space_time * x.real, space_time * x.imag
        bottom = 1 - rho * x.real, -rho * x.imag
        size = bottom[0] ** 2 + bottom[1] ** 2
        a = (top[0] * bottom[0] + top[1] * bottom[1]) / size
        b = (top[1] * bottom[0] - top[0] * bottom[1]) / size
        excess = math.xp.maximum(a**2 + b**2, 1.0) ** 0.5
        a, b, real, imaginary = a / excess, b / excess, 0.0, 0.0
        for own in weights.T[::-1]:
            real, imaginary = real + own.real.copy(), imaginary + own.imag.copy()
            real, imaginary = real * a - imaginary * b, real * b + imaginary * a
        return real.sum(axis=-1)  # type: ignore[attr-defined]
