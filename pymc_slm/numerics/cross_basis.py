"""A surface over exposure and delay, as columns whose coefficients are independent a priori.

f(x, l) = g(x) / (lags + 1) + d(x, l), where d sums to zero over the delays. So g is the cumulative
effect of an exposure that lasts. It has a smoothness of its own, which the data tell far better
than how it is spread over the delays.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_slm.numerics.fields.walks import walk_structure

# The knots of g and of d along the exposure, and of d along the delay.
_CURVE_KNOTS, _SURFACE_KNOTS, _DELAY_KNOTS = 20, 9, 7
_CROWDING = 2.5  # of the knots towards short delays, where effects change fastest
# g lies halfway between walks of second and third order. The former's intervals are too wide for
# smooth curves, and the latter's too narrow for a V.
_CURVE_DECAY = 1.25


def _waves(order: int, knots: np.ndarray, decay: float = 1.0) -> np.ndarray:
    """(knots, waves): a random walk as a sum of standard normals, with a mean variance of one."""
    values, vectors = np.linalg.eigh(walk_structure(order, knots / np.ptp(knots)).toarray())
    waves = vectors[:, order:] / values[order:] ** (decay / 2)
    waves *= np.sign(np.cos(np.arange(len(knots)) ** 2) @ waves)  # the same on any machine
    return waves / np.sqrt((waves**2).sum(axis=1).mean())


def _spline(knots: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The natural cubic through each column of values, which goes on straight beyond the knots."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, values, bc_type="natural"), x.clip(knots[0], knots[-1])
    if (inside == x).all():
        return spline(x)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """Its columns are the line in g, the bends of g, and those of d."""

    knots: tuple[np.ndarray, np.ndarray]  # of g and of d
    mean: float
    sd: float
    lags: int

    @classmethod
    def of(cls, x: np.ndarray, lags: int) -> Self:
        """Knots lie halfway between even steps and quantiles, so that tails have some too."""
        levels = (np.linspace(0, 1, count) for count in (_CURVE_KNOTS, _SURFACE_KNOTS))
        fine, coarse = ((np.quantile(x, q) + x.min() + q * np.ptp(x)) / 2 for q in levels)
        return cls((fine, coarse), float(x.mean()), float(x.std()), lags)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return 1, _CURVE_KNOTS - 2, (_SURFACE_KNOTS - 1) * self._delays.shape[1]

    @cached_property
    def _delays(self) -> np.ndarray:
        """(delays, waves), each of which sums to zero."""
        count = min(self.lags + 1, _DELAY_KNOTS)
        steps, fine = np.arange(count, dtype=float), np.linspace(0, count - 1, 601)
        delay = fine + (self.lags + 1 - count) * (fine / fine[-1]) ** _CROWDING
        waves = _spline(steps, _waves(1, steps), np.interp(np.arange(self.lags + 1), delay, fine))
        return (waves - waves.mean(axis=0)) / np.sqrt(self.lags + 1)

    def at(self, x: np.ndarray, delay: int) -> np.ndarray:
        """The columns of f(x, delay)."""
        line = ((x - self.mean) / self.sd)[:, None]
        pairs = zip(self.knots, (_CURVE_DECAY, 1.0), strict=True)
        fine, coarse = (_spline(knots, _waves(2, knots, decay), x) for knots, decay in pairs)
        surface = np.hstack([line, coarse])[:, :, None] * self._delays[delay]
        return np.hstack(
            [line / (self.lags + 1), fine / (self.lags + 1), surface.reshape(len(x), -1)]
        )

    def summed(self, history: np.ndarray) -> np.ndarray:
        """The columns of Σ f(x_l, l), for exposures by (delay, row)."""
        return sum((self.at(x, delay) for delay, x in enumerate(history)), np.zeros(()))
