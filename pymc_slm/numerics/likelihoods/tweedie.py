"""Amounts that may be zero, with mean exp(eta): a Poisson number of gamma variables, summed."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Self

import numpy as np
from scipy import special

from pymc_slm.common import Value
from pymc_slm.numerics.likelihoods.base import Likelihood, require

# The terms of the series that are summed, in steps from the largest: six sds or more each way.
_OFFSETS = np.arange(40.0)[:, None]
_BELOW = 17
# Beyond this signed root of the deviance, the CDF is 0 or 1 to within 1e-7.
_FURTHEST = 5.5
_PIT_NODES = np.polynomial.legendre.leggauss(20)


def series_terms(
    y: Value, dispersion: Value, power: Value, xp: ModuleType, gammaln: Callable[[Value], Value]
) -> Value:
    """The logs of the terms whose sum is the density's factor without the mean, for positive y.

    This is the series of Dunn and Smyth (2005), over the number of gamma variables. Where it is
    wide, every few terms stand for those between them. `xp` is NumPy or PyTensor.
    """
    shape = (2 - power) / (power - 1)
    peak = y ** (2 - power) / ((2 - power) * dispersion)
    step = xp.maximum(xp.floor(xp.sqrt(peak * (power - 1)) / 1.5), 1.0)
    count = xp.maximum(xp.floor(peak) - _BELOW * step, 1.0) + step * _OFFSETS
    each = shape * xp.log(y / ((power - 1) * dispersion)) - xp.log((2 - power) * dispersion)
    return count * each - gammaln(count + 1) - gammaln(count * shape) + xp.log(step / y)


def _log_factor(y: np.ndarray, dispersion: np.ndarray, power: np.ndarray) -> np.ndarray:
    if dispersion.ndim > 1:
        return np.array([_log_factor(y, *row) for row in zip(dispersion, power, strict=True)])
    out, rows = np.zeros(len(y)), y > 0
    terms = series_terms(y[rows], dispersion[rows], power[rows], np, special.gammaln)
    top = terms.max(axis=0)
    out[rows] = top + np.log(np.exp(terms - top).sum(axis=0))
    return out


@dataclass(frozen=True)
class TweedieAmounts(Likelihood):
    """The variance is dispersion * mean**power, with a power between 1 and 2."""

    dispersion: np.ndarray
    power: np.ndarray
    log_factor: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, dispersion: np.ndarray, power: np.ndarray) -> Self:
        with np.errstate(all="ignore"):
            return cls(y, dispersion, power, _log_factor(y, dispersion, power))

    def _pulls(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        up = self.y * np.exp(np.minimum((1 - self.power) * eta, 600))
        return up / self.dispersion, np.exp((2 - self.power) * eta) / self.dispersion

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        up, down = self._pulls(eta)
        return self.log_factor + up / (1 - self.power) - down / (2 - self.power)

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (up, down), a, b = self._pulls(eta), 1 - self.power, 2 - self.power
        return up - down, a * up - b * down, a**2 * up - b**2 * down

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        up, down = self._pulls(eta)
        rate, limit, shape = np.broadcast_arrays(
            np.minimum(down / (2 - self.power), 1e15),
            up / (self.power - 1),
            (2 - self.power) / (self.power - 1),
        )
        # Both the Poisson weights and the gamma CDFs are smooth over this many counts.
        step = np.maximum(np.floor(np.sqrt(rate / np.maximum(shape, 1)) / 3), 1)
        out, rows = np.exp(-rate), limit > 0
        count = np.maximum(np.floor(rate - 5.5 * np.sqrt(rate)), 1)
        while (rows := rows & (count < rate + 5 * np.sqrt(rate) + 4)).any():
            j, own = count[rows], rate[rows]
            weight = step[rows] * np.exp(special.xlogy(j, own) - own - special.gammaln(j + 1))
            below = special.gammainc(j * shape[rows], limit[rows])
            out[rows] += weight * below
            rows[rows] = below > 1e-9
            count = count + step
        return np.minimum(out, 1.0)

    def predictive_cdf(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Each CDF is a series, so the nodes go only where both it and the cavity change."""
        sd = np.sqrt(variance)
        low, high = (
            self._edge(mean + side * 5 * sd, mean - side * 5 * sd, side) for side in (-1, 1)
        )
        nodes, weights = _PIT_NODES
        z = ((high + low) / 2 + (high - low) / 2 * nodes[:, None] - mean) / sd
        inside = weights @ (self.cdf(mean + sd * z) * np.exp(-(z**2) / 2)) / np.sqrt(2 * np.pi)
        return special.ndtr((low - mean) / sd) + inside * (high - low) / (2 * sd)

    def _edge(self, outer: np.ndarray, inner: np.ndarray, side: int) -> np.ndarray:
        """How far in from `outer` the CDF stays at 1, on the side -1, or at 0."""
        peak = np.log(np.maximum(self.y, 1e-300))
        top = np.where(self.y > 0, self.log_density(peak), 0.0)
        for _ in range(12):
            middle = (outer + inner) / 2
            is_far = top - self.log_density(middle) > _FURTHEST**2 / 2
            is_far &= side * (middle - peak) > 0
            outer, inner = np.where(is_far, middle, outer), np.where(is_far, inner, middle)
        return outer

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        # A zero starts where it has probability exp(-1 / 2).
        rarely = np.log(self.dispersion * (2 - self.power) / 2) / (2 - self.power)
        least = np.log(self.y[self.y > 0].min()) if (self.y > 0).any() else -np.inf
        eta = np.where(self.y > 0, np.log(np.maximum(self.y, 1e-300)), np.maximum(rarely, least))
        return eta, -self.derivatives(eta)[1]

    def validate(self, name: str) -> None:
        require(self.y >= 0, self.y, name, "numbers from zero up")
