"""The lag, error and combined fields, where a filter has more parameters than one."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from pymc_slm.common import Values
from pymc_slm.numerics.fields.autoregressive import Autoregressive, Filtered
from pymc_slm.numerics.fields.base import Dot, Field, Math, Operand
from pymc_slm.numerics.fields.precision import Precision, Shape
from pymc_slm.numerics.fields.stages import Stage

# A point of the hyperparameters takes about so many log-determinants, with its gradient.
_DETERMINANTS = 4
# A latent field's cost grows as its size times the square of the residual's terms, for which
# this is about a minute.
_MOST_WORK = 3e6


class Staged(Filtered):
    """x = A^-1 (mu + B^-1 e), where A is the `lag` and B the `error`. Either may be absent."""

    def __init__(
        self, name: str, lag: Stage | None, error: Stage | None, case_weights: ArrayLike | None
    ) -> None:
        super().__init__(name, lag.W if lag else None, error.W if error else None, case_weights)
        self.lag, self.error = lag, error
        self._stages = [stage for stage in (lag, error) if stage is not None]
        self._bounds = {name: own for stage in self._stages for name, own in stage.bounds.items()}
        leading = [name for stage in self._stages for name in stage.dependences]
        self.parameters = tuple(dict.fromkeys([*leading, *self._bounds]))
        terms = prod(2 + len(getattr(stage.W, "changes", ())) for stage in self._stages)
        self.is_vast = len(self._stages) > 1 and self.n * terms**2 > _MOST_WORK and terms > 50

    @property
    def dependences(self) -> tuple[str, ...]:
        return tuple(name for stage in self._stages for name in stage.dependences)

    @property
    def seconds(self) -> float:
        return _DETERMINANTS * sum(stage.seconds for stage in self._stages)

    def shape_of(self, values: Values) -> tuple[Operand, ...]:
        at = {name: own for stage in self._stages for name, own in stage.scalars(values).items()}
        return tuple(at[name] for name in self.parameters)

    def settings_of(self, role: str) -> list[str]:
        """The parameters that are the settings of the weights of "rho" or "lam"."""
        return getattr(self.lag if role == "rho" else self.error, "settings", [])

    def _named(self, shape: Sequence[Operand]) -> dict[str, Operand]:
        return dict(zip(self.parameters, shape, strict=True))

    def residual(self, x: Operand, mu: Operand, shape: Sequence[Operand], dot: Dot) -> Operand:
        at = self._named(shape)
        r = (x if self.lag is None else x - self.lag.lagged(x, at, dot)) - mu
        return r if self.error is None else r - self.error.lagged(r, at, dot)

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        at = self._named(shape)
        return self._log_weights + 2 * sum(own.log_determinant(at, math) for own in self._stages)

    def bounds(self, parameter: str) -> tuple[float, float]:
        return self._bounds[parameter]

    def coordinates(self, shape: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([stage.coordinates(self._named(shape)) for stage in self._stages])

    def _settled(self, at: Values | None = None) -> Autoregressive | None:
        """The field of fixed weights, whose parameters are the `dependences`."""
        if not self.dependences:
            return None
        lag, error = (stage.settled(at) if stage else None for stage in (self.lag, self.error))
        return Autoregressive(self.name, lag, error, self.structures[0].data)

    @cached_property
    def simplified(self) -> Field:
        return self._settled() or self

    @property
    def smoothest(self) -> list[float]:
        return [1 / len(self.parameters)] * len(self.parameters)

    def variances(self, precision: Precision, shape: Shape) -> np.ndarray:
        if (plain := self._settled(self._named(shape))) is None:
            return super().variances(precision, shape)
        return plain.variances(plain.precision(), shape[: len(plain.parameters)])

    def from_innovations(self, mu: np.ndarray, e: np.ndarray, shape: Sequence[float]) -> np.ndarray:
        at = self._named(shape)
        x = mu + (e if self.error is None else self.error.system(at).solve(e))
        return x if self.lag is None else self.lag.system(at).solve(x)

    def rough_mean(self, mu: Operand, shape: Sequence[Operand], dot: Dot, steps: int) -> Operand:
        return self.towards_mean(mu, mu, shape, dot, steps)

    def towards_mean(
        self, x: Operand, mu: Operand, shape: Sequence[Operand], dot: Dot, steps: int
    ) -> Operand:
        """So many steps of the series for E[x], from a guess."""
        if self.lag is None:
            return mu
        for _ in range(steps):
            x = x + self.lag.stride * (mu + self.lag.lagged(x, self._named(shape), dot) - x)
        return x

    def content(self) -> Sequence[Operand]:
        return (*self.structures, *(W.digest for W in self.filters.values()))
