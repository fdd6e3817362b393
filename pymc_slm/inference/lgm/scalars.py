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
        self._products: dict[tuple[Scalar, ...], np.ndarray] = {(): np.ones(len(theta))}

    def __len__(self) -> int:
        return len(self.theta)

    def product(self, factors: tuple["Scalar", ...]) -> np.ndarray:
        """The product of scalar functions, computed once for each point."""
        if factors not in self._products:
            *rest, last = factors
            value = self.product(tuple(rest)) * last(self) if rest else last.function(self)
            self._products[factors] = value
        return self._products[factors]

    def row(self, index: int) -> "Point":
        return _Row(self, index)


class _Row(Point):
    """One row of a batch, which computes each function for all its rows at once."""

    def __init__(self, batch: Point, index: int) -> None:
        self._batch, self._own = batch, slice(index, index + 1)
        self.theta, self.rough = batch.theta[self._own], batch.rough

    def product(self, factors: tuple["Scalar", ...]) -> np.ndarray:
        return self._batch.product(factors)[self._own]


class Stencil:
    """A batch of theta, moved one small step up and down each axis, to difference its functions.

    `moved` lists the points by row, then direction, then axis. Slopes are changes for one step.
    """

    def __init__(self, point: Point, steps: np.ndarray) -> None:
        count, size = steps.shape
        moves = np.array([np.eye(size), -np.eye(size)]) * steps[:, None, None]
        self._shape = count, 2, size
        theta = (point.theta[:, None, None] + moves).reshape(2 * count * size, size)
        self.moved = Point(theta, point.rough)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(batch, d), from a function's values at `moved`."""
        values = values.reshape(self._shape)
        return (values[:, 0] - values[:, 1]) / 2

    def around(self, row: int) -> np.ndarray:
        """Theta one step above a row and one below, as (2, axis, d)."""
        return self.moved.theta.reshape(*self._shape, -1)[row]

    def above(self, row: int, axis: int) -> Point:
        """The point one step above a row."""
        return self.moved.row(2 * row * self._shape[2] + axis)


class Scalar:
    """A function from a `Point` to one number for each of its rows."""

    def __init__(self, function: Callable[[Point], np.ndarray], axes: Iterable[int]) -> None:
        self.function = function
        # The hyperparameters on which it depends.
        self.axes = frozenset(axes)
        self._serial = next(_serial)

    def __call__(self, point: Point) -> np.ndarray:
        return point.product((self,))

    def __lt__(self, other: "Scalar") -> bool:
        return self._serial < other._serial


# A product of scalars in sorted order, so that equal products are equal keys.
Monomial = tuple[Scalar, ...]


def times(*monomials: Monomial) -> Monomial:
    return tuple(sorted(factor for monomial in monomials for factor in monomial))
