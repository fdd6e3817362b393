"""How estimated weights depend on their settings, which are shares or a decay.

Either way they are the weights at `typical` settings, plus a few constant matrices times
coefficients that the settings give. So a field's residual stays a short sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np
from numpy.polynomial import chebyshev

from pymc_slm.common import Value

# From the settings to the entries of the matrix, on a pattern that they do not change.
type Entries = Callable[[np.ndarray], np.ndarray]
type Coefficients = Callable[[Sequence[Value]], list[Value]]

# A decay's sum leaves this share of the size of the weights, and is found from so many decays.
_LEFT, _NODES, _MOST_ENTRIES = 1e-5, 48, 20_000


@singledispatch
def applied(value: Value, function: Callable[[Value], np.ndarray]) -> Value:
    """A function of numbers. The distributions add its form for a model's variable."""
    return function(value)


@dataclass(frozen=True)
class Shares:
    labels: tuple[str, ...]

    name, upper = "share", 1.0

    @property
    def typical(self) -> np.ndarray:
        return np.full(len(self.labels), 1 / len(self.labels))

    @property
    def unusual(self) -> np.ndarray:
        """Settings that no symmetry of the weights can mistake for others."""
        sizes = np.sqrt(2.0 + np.arange(len(self.labels)))
        return sizes / sizes.sum()

    def split(self, key: str, value: Value) -> dict[str, Value]:
        """Each setting by its row in a summary, from the variable `key` or its draws."""
        return {f"{key}[{label}]": value[..., k] for k, label in enumerate(self.labels)}

    def check(self, value: np.ndarray) -> None:
        if value.shape != self.typical.shape or value.min() < 0 or not abs(value.sum() - 1) < 1e-6:
            raise ValueError(
                f"Give a share for each of {', '.join(self.labels)}. They must be zero or more, "
                f"and sum to 1, which {value.tolist()} do not."
            )

    def coordinates(self, settings: np.ndarray) -> np.ndarray:
        """Those in which the weights are smoothest."""
        return settings

    def expand(self, entries: Entries) -> tuple[Coefficients, np.ndarray]:
        """The coefficients, and the entries of each matrix."""
        each = np.array([entries(own) for own in np.eye(len(self.labels))])
        return self._coefficients, each[:-1] - each[-1]

    def _coefficients(self, settings: Sequence[Value]) -> list[Value]:
        return [share - 1 / len(settings) for share in settings[:-1]]


@dataclass(frozen=True)
class Fading:
    function: str
    upper: float
    # Up to this decay no weight bends much, and beyond it they are smooth in its log.
    knee: float = field(compare=False, repr=False)

    name = "decay"

    @property
    def typical(self) -> np.ndarray:
        return np.array([self.upper / 4])

    @property
    def unusual(self) -> np.ndarray:
        return self.typical * np.sqrt(2)

    def split(self, key: str, value: Value) -> dict[str, Value]:
        return {key: value}

    def check(self, value: np.ndarray) -> None:
        if value.shape not in ((), (1,)) or not 0 <= value.item() < np.inf:
            raise ValueError(f"The decay must be one number from zero up, not {value.tolist()}.")

    def coordinates(self, settings: np.ndarray) -> np.ndarray:
        """From -1 to 1."""
        return 2 * np.log1p(settings / self.knee) / np.log1p(self.upper / self.knee) - 1

    def expand(self, entries: Entries) -> tuple[Coefficients, np.ndarray]:
        """The leading singular vectors of the weights over the whole range of the decay."""
        nodes, usual = chebyshev.chebpts1(_NODES), entries(self.typical)
        decays = self.knee * np.expm1((nodes + 1) / 2 * np.log1p(self.upper / self.knee))
        table = np.empty((_NODES, len(usual)))
        for row, decay in zip(table, decays, strict=True):
            np.subtract(entries(np.array([decay])), usual, out=row)
        some = np.random.default_rng(0).permutation(len(usual))[:_MOST_ENTRIES]
        curves, sizes, _ = np.linalg.svd(table[:, some], full_matrices=False)
        curves = curves[:, sizes > _LEFT * np.sqrt(_NODES) * np.linalg.norm(usual[some])]
        series = chebyshev.chebfit(nodes, curves, _NODES - 1)
        return _Series(self, series).coefficients, curves.T @ table


@dataclass(frozen=True, eq=False)
class _Series:
    scheme: Fading
    table: np.ndarray

    def __call__(self, decay: Value) -> np.ndarray:
        angle = np.arccos(np.minimum(self.scheme.coordinates(np.asarray(decay)), 1))
        return np.cos(angle[..., None] * np.arange(_NODES)) @ self.table

    def coefficients(self, settings: Sequence[Value]) -> list[Value]:
        found = applied(settings[0], self)
        return [found[..., k] for k in range(self.table.shape[1])]


type Scheme = Shares | Fading
