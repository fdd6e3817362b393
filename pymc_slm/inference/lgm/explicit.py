"""A precision that is no short sum of constant matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_slm.inference.lgm.scalars import Point


@dataclass(frozen=True)
class Explicit:
    """Its lower triangle, whose `entries` are a function of one theta. It acts on a whole block."""

    rows: np.ndarray
    cols: np.ndarray
    entries: Callable[[np.ndarray], np.ndarray]
    axes: frozenset[int]

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """An entry off the diagonal stands for two."""
        return 2.0 - (self.rows == self.cols)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """What each entry is multiplied by, in the mean of left' S right and right' S left."""
        if left is right:
            return left[self.rows] * left[self.cols] * self.multiplicity
        both = left[self.rows] * right[self.cols] + right[self.rows] * left[self.cols]
        return both * self.multiplicity / 2

    def forms(self, point: Point, residuals: np.ndarray) -> np.ndarray:
        """r' S r for each row."""
        theta = np.broadcast_to(point.theta, (len(residuals), point.theta.shape[1]))
        pairs = zip(theta, residuals, strict=True)
        return np.array([self.entries(own) @ self.products(r, r) for own, r in pairs])
