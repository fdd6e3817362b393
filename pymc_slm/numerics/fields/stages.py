"""A filter A = I - L, in which L is a short sum of constant matrices times scalar coefficients.

Weights that are estimated make one, and so do the dependences of flows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pymc_slm.common import Values
from pymc_slm.linalg.systems import FilterSystem
from pymc_slm.numerics.fields.base import Dot, Math, Operand
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated


class Stage(ABC):
    """`at` holds the value of each of its parameters, by name."""

    W: Weights
    # Each scalar that it reads, with its bounds. Some may be functions of the others.
    bounds: dict[str, tuple[float, float]]
    dependences: tuple[str, ...] = ()  # those of them that give the variance a pole
    seconds = 0.0  # of one log-determinant, roughly
    stride = 1.0  # the share of each step of x = mu + L x at which its series converges

    @abstractmethod
    def scalars(self, values: Values) -> dict[str, Operand]:
        """`at`, from the variables of a model or from their draws."""

    @abstractmethod
    def lagged(self, x: Operand, at: Values, dot: Dot) -> Operand:
        """L x."""

    @abstractmethod
    def log_determinant(self, at: Values, math: Math) -> Operand:
        """log|A|, or minus infinity where the filter is not stable."""

    @abstractmethod
    def system(self, at: Values) -> FilterSystem:
        """A, factored, at one value of each parameter."""

    @abstractmethod
    def coordinates(self, at: Values) -> np.ndarray:
        """For draws, a few columns in which functions of A are smooth."""

    def settled(self, at: Values | None = None) -> Weights | None:
        """The fixed weights that it has there, or typically, if it is a filter of one rho."""
        return None


def away_from_poles(rho: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(rho, -1 + 1e-15, 1 - 1e-15))


class Fixed(Stage):
    """L = rho W."""

    def __init__(self, name: str, W: Weights) -> None:
        self.W, self.name, self.dependences = W, name, (name,)
        self.bounds = {name: W.rho_bounds}

    def scalars(self, values: Values) -> dict[str, Operand]:
        return {self.name: values[self.name]}

    def lagged(self, x: Operand, at: Values, dot: Dot) -> Operand:
        return at[self.name] * dot(self.W.sparse, x)

    def log_determinant(self, at: Values, math: Math) -> Operand:
        return math.logdet(self.W.curve, at[self.name])

    def system(self, at: Values) -> FilterSystem:
        return self.settled(at).curve.filter.at(at[self.name])

    def coordinates(self, at: Values) -> np.ndarray:
        (low, high), rho = self.bounds[self.name], at[self.name]
        return (np.log1p(-rho / low) - np.log1p(-rho / high))[:, None]

    def settled(self, at: Values | None = None) -> Weights:
        return self.W


class Reweighted(Fixed):
    """L = rho W(settings). The variable `key` holds the settings."""

    W: Estimated

    def __init__(self, name: str, W: Estimated, key: str) -> None:
        super().__init__(name, W)
        self._key, self.settings = key, [*W.scheme.split(key, W.scheme.typical)]
        self._coefficients = [f"coefficient {k} of {key}" for k in range(len(W.changes))]
        self.bounds |= dict.fromkeys(self.settings, (0.0, W.scheme.upper))
        self.bounds |= dict.fromkeys(self._coefficients, (-np.inf, np.inf))

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self.W.seconds

    def scalars(self, values: Values) -> dict[str, Operand]:
        settings = self.W.scheme.split(self._key, values[self._key])
        coefficients = self.W.coefficients([*settings.values()])
        return {
            self.name: values[self.name],
            **settings,
            **dict(zip(self._coefficients, coefficients, strict=True)),
        }

    def lagged(self, x: Operand, at: Values, dot: Dot) -> Operand:
        total = dot(self.W.sparse, x)
        for name, change in zip(self._coefficients, self.W.changes, strict=True):
            total = total + at[name] * dot(change.sparse, x)
        return at[self.name] * total

    def _own(self, at: Values) -> list[Operand]:
        return [at[name] for name in self.settings]

    def log_determinant(self, at: Values, math: Math) -> Operand:
        return math.call(self._log_determinant, [1 - at[self.name], *self._own(at)])[..., 0]

    def _log_determinant(self, gap: float, *settings: float) -> np.ndarray:
        """A sampler's step in the first argument is a share of it, and so never passes the pole."""
        return np.array([self.W.log_determinant(1 - gap, settings)])

    def coordinates(self, at: Values) -> np.ndarray:
        settings = self.W.scheme.coordinates(np.column_stack(self._own(at)))
        return np.column_stack([away_from_poles(at[self.name]), settings])

    def settled(self, at: Values | None = None) -> Weights:
        settings: Sequence[float] = [*self.W.scheme.typical] if at is None else self._own(at)
        return self.W.settled(settings)


def stage_of(name: str, W: Weights, key: str) -> Stage:
    return Reweighted(name, W, key) if isinstance(W, Estimated) else Fixed(name, W)
