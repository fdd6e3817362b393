"""Observations that share one latent value, as a single term.

Expectation propagation counts each of several like walls, such as an area's zeros, as if the others
were Gaussian. It then understates the value's sd, and the evidence. So the predictors of a group
are written z + d_i, where z is their mean and the departures d_i are far better known. The whole
group's likelihood tilts z, and each d_i is fitted variationally.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_slm.numerics.likelihoods.base import LOG_2PI, Likelihood, Tilted, stretched

# Hermite's rule of three points over a departure. Closer points would difference only rounding.
_SIDES, _CLOSEST = np.array([-1.0, 0.0, 1.0])[:, None, None], 1e-3
# The grid over z reaches this many sds, with enough points to resolve a bend of one unit.
_REACH, _POINTS_PER_UNIT, _POINTS = 12.0, 16, (25, 161)
_MOST_TRIES = 12
# A lower term would leave only rounding of the others, when it is taken out again for its CPO.
_LOWEST = -1e8


@dataclass(frozen=True)
class Together(Likelihood):
    """Each group's likelihood as a function of z, given the moments of the departures."""

    rows: Likelihood
    group: np.ndarray  # of each row, sorted
    mean: np.ndarray
    variance: np.ndarray

    @cached_property
    def _gap(self) -> np.ndarray:
        return np.maximum(np.sqrt(3 * self.variance), _CLOSEST)

    @cached_property
    def side_weights(self) -> np.ndarray:
        outer = self.variance / self._gap**2 / 2
        return np.array([outer, 1 - 2 * outer, outer])[:, None]

    def predictors(self, z: np.ndarray) -> np.ndarray:
        """(3, points, rows), for (points, groups) values of z."""
        return z[:, self.group] + (self.mean + _SIDES * self._gap)

    def summed(self, by_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_row, np.searchsorted(self.group, range(len(self.y))), axis=-1)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        terms = self.rows.log_density(self.predictors(np.atleast_2d(eta)))
        return self.summed((terms * self.side_weights).sum(axis=0)).reshape(eta.shape)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        near, precision = self.rows.start()
        total = self.summed(precision)
        return self.summed(precision * (near - self.mean)) / total, total

    def subset(self, index: np.ndarray) -> Self:
        """Of groups in rising order."""
        own = np.flatnonzero(np.isin(self.group, index))
        rows, group = self.rows.subset(own), np.searchsorted(index, self.group[own])
        return type(self)(self.y[index], rows, group, self.mean[own], self.variance[own])

    def quadrature(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        near: np.ndarray,
        spread: np.ndarray,
        reach: float = _REACH,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points z, the log mass that each has of cavity times likelihood, and the rows' terms."""
        for _ in range(_MOST_TRIES):
            count = np.clip(_POINTS_PER_UNIT * np.nanmax(spread / self._bend), *_POINTS)
            nodes, log_widths = stretched(int(count * (reach / _REACH) ** 0.5), reach)
            z = near + spread * nodes[:, None]
            terms = np.fmax(self.rows.log_density(self.predictors(z)), _LOWEST)
            log_mass = self.summed((terms * self.side_weights).sum(axis=0)) + log_widths[:, None]
            log_mass += (
                np.log(spread) - ((z - mean) ** 2 / variance + np.log(variance) + LOG_2PI) / 2
            )
            weights = np.exp(log_mass - log_mass.max(axis=0))
            first, second = np.array([nodes, nodes**2]) @ weights / weights.sum(axis=0)
            width = np.sqrt(np.maximum(second - first**2, 0.1))
            if (np.abs(first) < 0.6).all() and (np.abs(np.log(width)) < 0.4).all():
                break
            near, spread = near + spread * first, spread * np.where(np.abs(first) > 3, 2, width)
        return z, log_mass, terms

    @cached_property
    def _bend(self) -> float:
        return float(np.min(self.rows.bend()))

    def cumulants_and_slopes(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> tuple[Tilted, np.ndarray]:
        """The tilted moments of z, and under them two mean derivatives of each row's term."""
        z, log_mass, terms = self.quadrature(mean, variance, near, spread)
        top = log_mass.max(axis=0)
        weights = np.exp(log_mass - top)
        mass = weights.sum(axis=0)
        weights /= mass
        mean = (weights * z).sum(axis=0)
        gap = z - mean
        second, third = (weights * gap * gap).sum(axis=0), (weights * gap * gap * gap).sum(axis=0)
        below, middle, above = np.einsum("skr,kr->sr", terms, weights[:, self.group])
        slopes = (above - below) / (2 * self._gap), (above - 2 * middle + below) / self._gap**2
        return Tilted(top + np.log(mass), mean, second, third), np.array(slopes)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        return self.cumulants_and_slopes(mean, variance, near, spread)[0]


@dataclass(frozen=True)
class Pooled(Likelihood):
    """The likelihood of `rows`, as a function of their departures followed by the groups' z.

    A row's term stands in the place of its departure. Second derivatives omit the cross terms,
    which vanish if z is weighted by the rows' information.
    """

    rows: Likelihood
    group: np.ndarray

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.rows.log_concave

    @property
    def has_floor(self) -> bool:  # type: ignore[override]
        return self.rows.has_floor

    @cached_property
    def _groups(self) -> Together:
        none = np.zeros(len(self.group))
        return Together(self.y[len(none) :], self.rows, self.group, none, none)

    def together(self, mean: np.ndarray, variance: np.ndarray) -> Together:
        """Given moments that start with those of the departures."""
        size = len(self.group)
        return replace(self._groups, mean=mean[:size], variance=variance[:size])

    def subset(self, index: np.ndarray) -> Self:
        """Of whole groups, in rising order."""
        rows = index[index < len(self.group)]
        group = np.unique(self.group[rows], return_inverse=True)[1]
        return type(self)(self.y[index], self.rows.subset(rows), group)

    def _predictors(self, eta: np.ndarray) -> np.ndarray:
        return eta[..., : len(self.group)] + eta[..., len(self.group) + self.group]

    def _with_sums(self, by_row: np.ndarray) -> np.ndarray:
        return np.concatenate([by_row, self._groups.summed(by_row)], axis=-1)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        out = np.zeros_like(eta)
        out[..., : len(self.group)] = self.rows.log_density(self._predictors(eta))
        return out

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self._with_sums(self.rows.slope(self._predictors(eta)))

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second, third = map(self._with_sums, self.rows.derivatives(self._predictors(eta)))
        return first, second, third

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        (near, precision), (level, total) = self.rows.start(), self._groups.start()
        return np.append(near - level[self.group], level), np.append(precision, total)

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        """`near` and `spread` must be the approximation's own moments."""
        size = len(self.group)
        of_groups, (slope, bend) = self.together(near, spread**2).cumulants_and_slopes(
            mean[size:], variance[size:], near[size:], spread[size:]
        )
        # For a departure: the moments that lead to the site with that slope and bend, and the mass
        # with which the evidence becomes the variational one.
        gap, cavity, share = (near - mean)[:size], variance[:size], (spread**2 / variance)[:size]
        wanted = 1 / (1 / cavity - bend)
        third = self.rows.derivatives(near[:size] + of_groups.mean[self.group])[2]
        of_rows = (
            (1 - share + np.log(share) - gap**2 / cavity) / 2,
            near[:size] + wanted * (slope - gap / cavity),
            wanted,
            third * wanted**3,
        )
        return Tilted(*np.hstack([of_rows, of_groups]))
