"""Scalar functions of the hyperparameters, evaluated for many values at once."""

from collections.abc import Callable, Iterable
from itertools import count

import numpy as np

_serial = count()


class Point:
    """A batch of hyperparameter vectors, theta of shape (batch, d), on their natural scale.

    `rough` allows cheap approximate log-determinants, for locating modes.
    """

    def __init__(self, theta: np.ndarray, rough: bool = False) -> None:
        self.theta, self.rough = theta, rough
        self.known: dict[Scalar, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.theta)

    def product(self, factors: Iterable["Scalar"]) -> np.ndarray:
        value = np.ones(len(self.theta))
        for factor in factors:
            value = value * factor(self)
        return value


class Scalar:
    """A function from a `Point` to one number for each of its rows."""

    def __init__(self, function: Callable[[Point], np.ndarray], axes: Iterable[int]) -> None:
        self.function = function
        # The hyperparameters on which it depends.
        self.axes = frozenset(axes)
        self._serial = next(_serial)

    def __call__(self, point: Point) -> np.ndarray:
        if self not in point.known:
            point.known[self] = self.function(point)
        return point.known[self]

    def __lt__(self, other: "Scalar") -> bool:
        return self._serial < other._serial


# A product of scalars in sorted order, so that equal products are equal keys.
Monomial = tuple[Scalar, ...]


def times(*monomials: Monomial) -> Monomial:
    return tuple(sorted(factor for monomial in monomials for factor in monomial))
