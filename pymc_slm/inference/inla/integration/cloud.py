"""Importance sampling of a density that is cheap to evaluate, at Sobol points.

Proposals are mixtures of multivariate t's in the normal scores of each axis. Those scores take up
skewness and long tails, and straighten the bent ridge along which two variances trade places.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.integration.target import Space

_SCORES = np.linspace(-limit.OUTERMOST_SCORE, limit.OUTERMOST_SCORE, limit.SCORE_KNOTS)


def sobol(count: int, dimension: int) -> np.ndarray:
    """Fixed points, so that marginals do not depend on the user's seed."""
    from scipy.stats import qmc

    half_cell = 2.0**-31
    return qmc.Sobol(dimension, rng=0).random_base2((count - 1).bit_length())[:count] + half_cell


def quantiles(x: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(x)
    return np.interp(
        levels, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), x[order]
    )


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def tabulated(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The quantiles at `CDF_LEVELS`, without the sampling noise that would ripple a density.

    They are smoothed over their normal scores, but none moves by more than its own error, which
    keeps the gap between two modes.
    """
    levels, (finer, smoother) = limit.CDF_LEVELS, _smoother()
    error = limit.SMOOTHED_ERRORS * np.sqrt(levels * (1 - levels) / effective_size(weights))
    found = quantiles(x, weights, np.concatenate([levels - error, levels + error, finer]))
    low, high, raw = np.split(found, [len(levels), 2 * len(levels)])
    return np.sort(np.clip(smoother @ raw, low, high))


@cache
def _smoother() -> tuple[np.ndarray, np.ndarray]:
    """Finer levels, and the map from their quantiles to a local parabola's at `CDF_LEVELS`."""
    scores = special.ndtri(limit.CDF_LEVELS)
    finer = np.linspace(scores[0], scores[-1], 3 * len(scores))
    gaps = (finer - scores[:, None]) / limit.SMOOTHING_WIDTH
    root = np.exp(-(gaps**2) / 4)
    fits = np.linalg.pinv(root[..., None] * gaps[..., None] ** np.arange(3))
    return special.ndtr(finer), fits[:, 0] * root


def _degrees(dimension: int) -> float:
    # In many dimensions, heavy tails would put most points in shells that hold no mass.
    return limit.PROPOSAL_DEGREES + dimension


@cache
def _standard_t(count: int, dimension: int) -> np.ndarray:
    uniform, degrees = sobol(count, dimension + 1), _degrees(dimension)
    spread = np.sqrt(degrees / special.chdtri(degrees, uniform[:, -1:]))
    return spread * special.ndtri(uniform[:, :-1])


def _log_t(z: np.ndarray, means: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The log densities of several multivariate t's, as (components, points)."""
    size, degrees = z.shape[1], _degrees(z.shape[1])
    white = np.linalg.inv(roots) @ (z.T - means[:, :, None])
    constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
    constant -= size * np.log(degrees * np.pi) / 2 + np.linalg.slogdet(roots)[1][:, None]
    return constant - (degrees + size) / 2 * np.log1p(
        np.einsum("kij,kij->kj", white, white) / degrees
    )


def _stretched(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piecewise linear map of each axis from old knots to new, and its log Jacobian."""
    out, log_jacobian = np.empty(x.shape), np.zeros(len(x))
    for axis, slopes in enumerate(np.diff(new) / np.diff(old)):
        piece = np.searchsorted(old[axis, 1:-1], x[:, axis])
        out[:, axis] = new[axis, piece] + slopes[piece] * (x[:, axis] - old[axis, piece])
        log_jacobian += np.log(slopes)[piece]
    return out, log_jacobian


@dataclass(frozen=True)
class _Proposal:
    # For each axis, the values of t at `_SCORES`.
    knots: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def around(cls, modes: list[Mode], space: Space) -> "_Proposal":
        covariances = np.linalg.inv([mode.precision for mode in modes])
        sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        shrink = np.where(space.real, 1, np.minimum(1, limit.WIDEST_START / sds))
        roots = limit.START_INFLATION * shrink[:, :, None] * np.linalg.cholesky(covariances)
        shares = np.full(len(modes), 1 / len(modes))
        return cls(np.tile(_SCORES, (len(space), 1)), shares, np.array([m.t for m in modes]), roots)

    @classmethod
    def fitted(cls, t: np.ndarray, weights: np.ndarray) -> "_Proposal":
        """By a few steps of expectation-maximisation, from slices along the longest direction."""
        size, enough = t.shape[1], limit.POINTS_PER_AXIS * t.shape[1]
        # Flattening the largest weights keeps a few lucky points from collapsing the proposal.
        weights = weights + np.finfo(float).tiny
        weights = np.minimum(weights / np.sort(weights)[-size - 2], 1)
        while effective_size(weights) < min(enough, np.count_nonzero(weights) / 2):
            weights = weights**limit.FLATTENING
        weights = weights / weights.sum()
        knots = np.array([quantiles(x, weights, special.ndtr(_SCORES)) for x in t.T])
        # A tail that the points have not reached looks short, and would never be visited again.
        below, above = np.split(np.diff(knots), 2, axis=1)
        knots[:, 0], knots[:, -1] = (
            knots[:, 1] - below.max(axis=1),
            knots[:, -2] + above.max(axis=1),
        )
        z = _stretched(t, knots, np.tile(_SCORES, (size, 1)))[0]
        count = int(np.clip(effective_size(weights) / enough, 1, limit.MOST_COMPONENTS))
        along = z @ np.linalg.eigh(z.T * weights @ z)[1][:, -1]
        edges = quantiles(along, weights, np.arange(1, count) / count)
        members = np.searchsorted(edges, along) == np.arange(count)[:, None]
        for _ in range(limit.MIXTURE_STEPS if count > 1 else 1):
            own = members * weights + np.finfo(float).tiny
            shares = own.sum(axis=1)
            means = own @ z / shares[:, None]
            gaps = z.T - means[:, :, None]
            covariances = gaps * (own / shares[:, None])[:, None] @ gaps.transpose(0, 2, 1)
            roots = np.linalg.cholesky(covariances + limit.LEAST_VARIANCE * np.eye(size))
            members = special.softmax(np.log(shares)[:, None] + _log_t(z, means, roots), axis=0)
        return cls(knots, shares, means, roots)

    def points(self, standard: np.ndarray) -> np.ndarray:
        ends = np.round(np.cumsum(self.shares[:-1]) * len(standard)).astype(int)
        parts = zip(np.split(standard, ends), self.means, self.roots, strict=True)
        z = np.vstack([mean + part @ root.T for part, mean, root in parts])
        return _stretched(z, np.tile(_SCORES, (len(self.knots), 1)), self.knots)[0]

    def log_density(self, t: np.ndarray) -> np.ndarray:
        z, log_jacobian = _stretched(t, self.knots, np.tile(_SCORES, (len(self.knots), 1)))
        return np.log(self.shares @ np.exp(_log_t(z, self.means, self.roots))) + log_jacobian


class Cloud:
    """Points t, with weights for a density that may be exchanged for a better one."""

    def __init__(
        self, space: Space, modes: list[Mode], log_density: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.space, self._log_density = space, log_density
        notable = [mode for mode in modes if mode.log_mass > modes[0].log_mass - limit.NOTABLE_MODE]
        self.poles = poles = np.flatnonzero(space.growth)
        self._nearness = 1 + np.exp(np.max([mode.t[poles] for mode in notable], axis=0))
        # A few points always come from here, so that no mode is forgotten.
        self._first = self._proposal = _Proposal.around(modes, space)
        self.draw(limit.WORKING_CLOUD)

    def draw(self, count: int) -> None:
        standard, kept = _standard_t(count, len(self.space)), int(limit.DEFENSIVE_SHARE * count)
        t = np.vstack([self._first.points(standard[:kept]), self._proposal.points(standard[kept:])])
        self.t = t = t[(np.abs(t) <= self.space.reach).all(axis=1)]
        # The log of the number of points in a unit of volume.
        self.log_intensity = np.logaddexp(
            np.log(kept) + self._first.log_density(t),
            np.log(count - kept) + self._proposal.log_density(t),
        )
        self.reweigh(self._log_density)

    def reweigh(self, log_density: Callable[[np.ndarray], np.ndarray]) -> None:
        self._log_density, self.log_density = log_density, log_density(self.t)
        log_weights = self.log_density - self.log_intensity
        self.weights = np.exp(log_weights - log_weights.max())
        self.log_mass = float(log_weights.max() + np.log(self.weights.sum()))
        self.weights /= self.weights.sum()

    def growth(self, t: np.ndarray, most: float = limit.GROWTHS[-1]) -> np.ndarray:
        """For each axis with a pole, how many times a field's sd exceeds that at any mode.

        It levels off at `most`, as an sd does under a proper prior.
        """
        ratio = (1 + np.exp(t[:, self.poles])) / self._nearness
        return (ratio ** -self.space.growth[self.poles] + most**-2) ** -0.5

    def cuts(self) -> np.ndarray:
        """For each pole, the t beyond which there is too little mass for a surrogate to know."""
        space, level = self.space, np.array(1 - limit.CUT_MASS)
        grown = np.log(self._nearness * limit.CUT_NEARNESS)
        light = [quantiles(self.t[:, axis], self.weights, level) for axis in self.poles]
        return np.minimum(np.maximum(grown, light), space.reach[self.poles] - limit.RUNG)

    def floors(self) -> np.ndarray:
        """For each axis, the least t worth solving at. As an sd vanishes, slopes turn to noise."""
        out, levels = np.full(len(self.space), -np.inf), np.array([limit.FLOOR_MASS, 0.5])
        for axis in np.flatnonzero(self.space.half):
            light, median = quantiles(self.t[:, axis], self.weights, levels)
            out[axis] = min(light, median - limit.FLOOR_DEPTH)
        return out

    def is_within(self, t: np.ndarray) -> np.ndarray:
        return (t[:, self.poles] < self.cuts()).all(axis=1)

    def importance(self, power: float = 1.0) -> np.ndarray:
        """Weights for the density to this power, with a share for where variances are decided."""
        log_weights = power * self.log_density - self.log_intensity
        tilted = self.weights[:, None] * self.growth(self.t) ** 2
        tails = (tilted / tilted.sum(axis=0)).sum(axis=1)
        total = special.softmax(log_weights) + limit.POLE_SHARE * tails
        return total / total.sum()

    def adapt(self, power: float) -> None:
        """Refit the proposal to `importance`, until it suits or stops improving."""
        share = 0.0
        for _ in range(limit.MOST_ADAPTATIONS):
            self._proposal = _Proposal.fitted(self.t, self.importance(power))
            self.draw(limit.WORKING_CLOUD)
            before, share = share, effective_size(self.importance(power)) / limit.WORKING_CLOUD
            is_stalled = limit.FAIR_EFFICIENCY < share < limit.IMPROVEMENT * before
            if share > limit.GOOD_EFFICIENCY or is_stalled:
                return
