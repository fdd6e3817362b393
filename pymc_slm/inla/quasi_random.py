"""Importance sampling of many hyperparameters at Sobol points, with an adaptive proposal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_slm.inla.rule import Scattered
from pymc_slm.inla.search import Mode
from pymc_slm.inla.target import Target
from pymc_slm.inla.warp import Warp, quantiles, sobol

_DEGREES = 8
# An interpolant stands in for the solver once its cross-validated error in log density, averaged
# over the effective number of points, is below this.
_TRUSTED = 0.012
_MOST_INTERPOLATED = 2100
_CLOUD = 1 << 15


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t, skewed along each axis."""

    warp: Warp
    root: np.ndarray
    count: int

    def points(self, seed: int) -> np.ndarray:
        uniform = sobol(self.count, len(self.root) + 1, seed)
        spread = np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, -1:]))
        return self.warp.forward(spread * special.ndtri(uniform[:, :-1]) @ self.root.T)

    def log_intensity(self, t: np.ndarray) -> np.ndarray:
        z, size = self.warp.inverse(t), len(self.root)
        radius2 = (np.linalg.solve(self.root, z.T) ** 2).sum(axis=0)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant -= size * np.log(_DEGREES * np.pi) / 2 + np.log(np.diag(self.root)).sum()
        tail = (_DEGREES + size) / 2 * np.log1p(radius2 / _DEGREES)
        return np.log(self.count) + constant - tail - self.warp.log_jacobian(z)


class _Interpolant:
    """The log density, from a cubic radial basis through the solver's log evidence."""

    def __init__(self, target: Target, index: np.ndarray, weights: np.ndarray) -> None:
        self._target, self._warp = target, _fitted(target.t[index], weights, 0).warp
        usable = target.log_density[index] > target.log_density[index].max() - 25
        index, weights = index[usable], weights[usable]
        x = self._compressed(target.t[index])
        self._centre = np.average(x, axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0))
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._z = (x - self._centre) @ self._whiten
        basis, count = self._basis(target.t[index]), len(index)
        trend = basis[:, count:]
        system = np.vstack([basis, np.hstack([trend.T, np.zeros((trend.shape[1],) * 2)])])
        inverse = np.linalg.inv(system)
        self._level = target.log_evidence[index].max()
        self._coefficients = inverse[:, :count] @ (target.log_evidence[index] - self._level)
        # Each point's error when it is left out (Rippa, 1999).
        errors = (self._coefficients / np.diag(inverse))[:count]
        self.error = float(np.sqrt(np.average(errors**2, weights=weights)))

    def _compressed(self, t: np.ndarray) -> np.ndarray:
        """Shorten each axis's long tail, along which the evidence levels off (as sigma -> 0)."""
        warp = self._warp
        power = -np.sign(warp.lean) * np.minimum(1, 2 * np.abs(warp.lean) / warp.scale)
        return (t - warp.median) * special.exprel(np.minimum(power * (t - warp.median), 30))

    def _basis(self, t: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        z = (self._compressed(t) - self._centre) @ self._whiten
        distance, (left, right) = cdist(z, self._z), np.triu_indices(z.shape[1])
        cubes = distance * distance * distance
        return np.column_stack([cubes, np.ones(len(z)), z, z[:, left] * z[:, right]])

    def __call__(self, t: np.ndarray) -> np.ndarray:
        chunks = np.array_split(t, 1 + len(t) // 256)
        evidence = np.concatenate([self._basis(chunk) @ self._coefficients for chunk in chunks])
        # Where the trend turns upwards far from any data, it is not to be believed.
        evidence[evidence > 3] = -np.inf
        density = self._level + evidence + self._target.log_prior(t).sum(axis=1)
        return np.nan_to_num(density, nan=-np.inf)


class QuasiRandom(Scattered):
    """Unlike a CCD it assumes nothing about the shape, and it can tell when it has failed.

    Points are added until they are worth `wanted` independent ones, or until an interpolant
    through them predicts the density well. That interpolant is then integrated at many more
    points, which gives the tails of the hyperparameters and recalibrates the weights.
    """

    name = "qmc"

    def __init__(self, target: Target, modes: list[Mode], wanted: int, most: int) -> None:
        proposals = [_around(mode, target) for mode in modes]
        index = np.concatenate([_visit(target, p, seed) for seed, p in enumerate(proposals)])
        interpolant = None
        while True:
            t, log_density = target.t[index], target.log_density[index]
            log_weights = log_density - _log_intensity(proposals, t)
            weights = special.softmax(log_weights)
            effective = 1 / (weights @ weights)
            if (
                700 < len(t) < _MOST_INTERPOLATED
                and effective > 0.3 * len(t)
                and not target.solver.batched
            ):
                interpolant = _Interpolant(target, index, weights)
                interpolant = interpolant if interpolant.error < _TRUSTED * effective**0.5 else None
            if interpolant or effective > wanted or len(t) > most:
                break
            size = 1 << max(7, len(t).bit_length() - 3)
            tails = [
                _tail(t, weights, axis, size // 2)
                for axis in np.flatnonzero(target.space.half).tolist()
            ]
            for proposal in [
                _fitted(t, weights, size),
                *_least_covered(tails, proposals, t, weights),
            ]:
                proposals.append(proposal)
                index = np.append(index, _visit(target, proposal, len(proposals)))
        kept = log_weights > log_weights.max() - 12
        super().__init__(target, index[kept], log_weights[kept])
        self._cloud, self.is_refined = (self.t, self.weights), interpolant is not None
        if interpolant is not None:
            self._refine(interpolant, proposals, log_weights.max())
        elif effective < wanted / 2:
            self.doubts.append(f"The hyperparameters rest on only {effective:.0f} effective points")

    def _refine(self, interpolant: _Interpolant, proposals: list[_Proposal], most: float) -> None:
        factor = _CLOUD // (1 << (sum(p.count for p in proposals) - 1).bit_length())
        denser = [replace(proposal, count=proposal.count * factor) for proposal in proposals]
        t = np.vstack([proposal.points(100 + seed) for seed, proposal in enumerate(denser)])
        t = t[(np.abs(t) <= self.space.reach).all(axis=1)]
        # Beyond its data an interpolant may say anything, so no weight may be far above any seen.
        log_weights = np.minimum(interpolant(t) - _log_intensity(proposals, t), most + 1)
        self.log_marginal_likelihood = float(special.logsumexp(log_weights) - np.log(factor))
        self._cloud = t, special.softmax(log_weights)

        centre, sd = self.weights @ self.t, t.std(axis=0)
        left, right = np.triu_indices(t.shape[1])
        own, wanted = (
            np.column_stack([np.ones(len(z)), z, z[:, left] * z[:, right]])
            for z in ((self.t - centre) / sd, (t - centre) / sd)
        )
        for _ in range(6):
            gap = self._cloud[1] @ wanted - self.weights @ own
            tilt = own @ np.linalg.solve(own.T * self.weights @ own, gap)
            self.weights = special.softmax(np.log(self.weights) + np.clip(tilt, -1, 1))

    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud


def _around(mode: Mode, target: Target) -> _Proposal:
    covariance = np.linalg.inv(mode.precision)
    sd = np.sqrt(np.diag(covariance))
    scale = 1.2 * np.where(target.space.real, sd, np.minimum(sd, 2))
    root = np.linalg.cholesky(covariance / np.outer(sd, sd))
    return _Proposal(Warp(mode.t, scale, 0 * sd), root, 256)


def _fitted(t: np.ndarray, weights: np.ndarray, count: int) -> _Proposal:
    # Clipping the largest weights keeps one lucky point from collapsing the proposal.
    weights = np.minimum(weights, np.sort(weights)[-8])
    warp = Warp.through(*np.transpose([quantiles(x, weights) for x in t.T]))
    covariance = np.atleast_2d(np.cov(warp.inverse(t).T, aweights=weights, ddof=0))
    return _Proposal(warp, np.linalg.cholesky(0.95 * covariance + 0.05 * np.eye(t.shape[1])), count)


def _tail(t: np.ndarray, weights: np.ndarray, axis: int, count: int) -> _Proposal:
    """A proposal for where one scale is small.

    Variances that compete give an L-shaped posterior, and a single ellipse misses one arm of it.
    """
    order = np.argsort(t[:, axis])
    low = order[: max(np.searchsorted(np.cumsum(weights[order]), 0.06), 12 * t.shape[1])]
    # Flattened, since few of these points carry weight until the arm has been found.
    inner = _fitted(t[low], np.sqrt(weights[low]) + 1e-12, count)
    scale, lean = inner.warp.scale.copy(), inner.warp.lean.copy()
    scale[axis], lean[axis] = 1.5 * scale[axis], -0.6
    return replace(inner, warp=replace(inner.warp, scale=scale, lean=lean))


def _least_covered(
    candidates: list[_Proposal], proposals: list[_Proposal], t: np.ndarray, weights: np.ndarray
) -> list[_Proposal]:
    """The three candidates that would most reduce the variance of the weights."""
    present = _log_intensity(proposals, t)
    gains = [weights**2 @ special.expit(each.log_intensity(t) - present) for each in candidates]
    return [candidates[number] for number in np.argsort(gains)[::-1][:3]]


def _visit(target: Target, proposal: _Proposal, seed: int) -> np.ndarray:
    # In small batches, so that later points get warm starts from earlier ones.
    points = proposal.points(seed)
    batches = [points] if target.solver.exact else np.array_split(points, len(points) // 32)
    return np.concatenate([target.evaluate(batch) for batch in batches])


def _log_intensity(proposals: list[_Proposal], t: np.ndarray) -> np.ndarray:
    return special.logsumexp([proposal.log_intensity(t) for proposal in proposals], axis=0)
