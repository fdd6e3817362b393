"""The axes of a grid: where each index lies in t, and how finely that resolves a density."""

from dataclasses import dataclass
from itertools import product

import numpy as np

RADIX = 1 << 12  # indices along one axis; five such digits fit in an integer key
LAST_INDEX = RADIX // 2 - 2  # either side of a centre
SUBDIVISIONS = 16  # of each step, where a marginal is tabulated


@dataclass(frozen=True)
class Stretched:
    """An axis whose steps lengthen away from the centre, to cross long tails quickly."""

    centre: float
    step: float
    scale: float

    def t(self, index: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * np.sinh(index * self.step / self.scale)

    def width(self, index: np.ndarray) -> np.ndarray:
        return self.step * np.cosh(index * self.step / self.scale)

    def position(self, t: np.ndarray) -> np.ndarray:
        return np.arcsinh((t - self.centre) / self.scale) * self.scale / self.step

    def limits(self, reach: float) -> tuple[int, int]:
        reach = min(reach, abs(self.centre) + 1e6 * self.scale)
        low, high = np.clip(self.position(np.array([-reach, reach])), -LAST_INDEX, LAST_INDEX)
        return int(np.ceil(low)), int(np.floor(high))


@dataclass(frozen=True)
class GivenAxes:
    """The user's own points, with the width in t of the cell around each."""

    points: np.ndarray
    widths: np.ndarray
    # The points, with each gap subdivided.
    between: np.ndarray

    def t(self, index: np.ndarray) -> np.ndarray:
        return np.interp(SUBDIVISIONS * index, np.arange(len(self.between)), self.between)

    def width(self, index: np.ndarray) -> np.ndarray:
        return np.interp(index, np.arange(len(self.points)), self.widths)

    def position(self, t: np.ndarray) -> np.ndarray:
        return np.interp(t, self.points, np.arange(len(self.points)))

    def limits(self, reach: float) -> tuple[int, int]:
        return 0, len(self.points) - 1


Axis = Stretched | GivenAxes


def aliasing(weights: np.ndarray, bend: np.ndarray) -> float:
    """The trapezoid rule's error, from each node's weight and second difference of log weight."""
    local = weights @ np.exp(-2 * np.pi**2 / bend)
    # Coarseness shared by all the mass distorts variances more than a sharp corner does.
    typical = np.exp(-2 * np.pi**2 / (weights @ np.minimum(bend, 8)))
    return float(max(local, 10 * typical))


def refitted(
    axis: Stretched, index: np.ndarray, weights: np.ndarray, bend: np.ndarray, tolerance: float
) -> Stretched:
    """The axis with the fewest nodes that is predicted to be accurate enough.

    In a funnel the density is sharp only along one stretch, which is where short steps belong.
    """
    t, width = axis.t(index), axis.width(index)
    felt = weights > 1e-3 / len(weights)
    sharpness = weights * np.exp(-2 * np.pi**2 / bend)
    centre = np.average(t, weights=sharpness + 1e-300)
    best, fewest = Stretched(axis.centre, axis.step / 2, axis.scale), 2.0 * len(t)
    for share, shrink, growth in product((0.5, 1), 0.8 ** np.arange(9), (0.1, 0.2, 0.3, 0.4)):
        step = axis.step * shrink
        trial = Stretched(axis.centre + share * (centre - axis.centre), step, step / growth)
        ratio = trial.width(trial.position(t)) / width
        count = (1 / np.minimum(ratio, 1.5)).sum()
        if count < fewest and aliasing(weights[felt], (bend * ratio**2)[felt]) < tolerance / 2:
            best, fewest = trial, count
    return best
