"""Marginal likelihoods of many Gaussian sub-models at once.

Coefficients are integrated exactly. What that leaves is quadratic in rho and so smooth in sigma
that a few values fix it; only lam needs new factors at each node. The trapezoid rules over all
three are refined until they resolve every model's posterior.
"""

from functools import cache

import numpy as np

from pymc_slm.inference.reader import read_model
from pymc_slm.selection.axes import AxisNodes, AxisRange, interval_of, log_sigma_interval
from pymc_slm.selection.candidates import Candidates
from pymc_slm.selection.ridge import Ridge, as_ridge

_BATCH = 2**14
# A Gaussian gives one node this share when the step is 1.05 sd, and the rule's error is 4e-8.
_LARGEST_SHARE = 0.42
_NEGLIGIBLE = 18.0  # in the log
_MOST_NODES = 2_000_000


class SubsetEvidence:
    """Call it with rows of booleans for their log marginal likelihoods."""

    def __init__(self, candidates: Candidates, ridge: Ridge) -> None:
        design, latent = candidates.design, read_model(candidates.full)
        self._ridge, self._matrices = ridge, design.noise.matrices
        self._axes = {
            name: interval_of(latent, name) or AxisRange.at(design.fixed.get(name, 0.0))
            for name in ("rho", "lam")
        }
        if "sigma" in design.fixed:
            self._axes["sigma"] = AxisRange.at(np.log(design.fixed["sigma"]))
        else:
            self._axes["sigma"] = log_sigma_interval(latent, self._limits())
        width = self._axes["sigma"].high - self._axes["sigma"].low
        self._steps = dict.fromkeys(("rho", "lam"), min(0.1, 2 / np.sqrt(ridge.n)))
        self._steps["sigma"] = min(0.1, min(0.1, 0.7 / np.sqrt(ridge.n)) * 2 / (width or 1))
        # Two spatial parameters, or a prior in conflict with the data, can make several modes.
        given = set(design.arguments.priors or ())
        self._scan_sigma = bool({"sigma", "tau"} & given) or any(candidates.priors)
        self._scan_lam = self._scan_sigma or "lam" in given or "rho" in self._matrices
        self._best_lam = (self._axes["lam"].low + self._axes["lam"].high) / 2
        self._nodes = cache(self._make_nodes)
        self._slice = cache(self._make_slice)

    @classmethod
    def of(cls, candidates: Candidates) -> "SubsetEvidence | None":
        """None where each model must be fitted by itself."""
        if (ridge := as_ridge(candidates)) is None:
            return None
        evidence = cls(candidates, ridge)
        # The sum over rho walks out from a single peak, which a concave log weight assures.
        values, log_weights = evidence._axes["rho"].nodes(0.02)
        inner = abs(values - values.mean()) <= 0.4999 * np.ptp(values)
        slopes = np.diff(log_weights[inner]) / np.diff(values[inner])
        return evidence if (np.diff(slopes) < 1e-6).all() else None

    def _limits(self) -> list[tuple[int, float]]:
        """Bounds on the residual sum of squares of any model, with degrees of freedom."""
        ridge, rho, k = self._ridge, self._axes["rho"], len(self._ridge.penalty)
        least, most = np.inf, 0.0
        for lam in self._axes["lam"].nodes(0.1).values:
            triangle = np.linalg.qr(ridge.plain - lam * ridge.lagged, mode="r")
            y, z = triangle[k:, k:].T
            best = np.clip(y @ z / (z @ z or 1), rho.low, rho.high)
            least = min(least, ((y - best * z) ** 2).sum())
            ends = triangle[:, k:] @ [[1, 1], [-rho.low, -rho.high]]
            most = max(most, (ends**2).sum(axis=0).max())
        return [(ridge.n, 0.8 * least), (ridge.n - k, 1.1 * most)]

    def _make_nodes(self, name: str, step: float) -> AxisNodes:
        if 6 / step > _MOST_NODES:
            raise ValueError(
                f"The posterior of {name} is too narrow to integrate. If its prior is meant to pin "
                "it down, fix it with a number instead."
            )
        values, log_weights = self._axes[name].nodes(step)
        if name in self._matrices:
            log_weights = log_weights + self._matrices[name].curve(values)
        return AxisNodes(values[np.isfinite(log_weights)], log_weights[np.isfinite(log_weights)])

    def _make_slice(self, lam: float, sigma_step: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrices to factor at this lam, and the kernel's table for the nodes of sigma."""
        ridge, k = self._ridge, len(self._ridge.penalty)
        columns = ridge.plain - lam * ridge.lagged
        products = columns.T @ columns
        u, log_weights = self._nodes("sigma", sigma_step)
        variance = np.exp(2 * u)
        # By interlacing, no sub-model has a pole in sigma**2 above minus this eigenvalue.
        pole = np.linalg.svd(columns[:, :k], compute_uv=False)[-1] ** 2 if k else 1.0
        size = k + (products[k, k] + products[-1, -1]) / variance[0]
        chosen, weights = _interpolation(variance, min(pole, 1e6 * variance[-1]), size)
        matrices = np.zeros((k + 3, k + 3, len(chosen)))
        matrices[1:, 1:] = products[:, :, None]
        matrices[range(1, k + 1), range(1, k + 1)] += np.outer(ridge.penalty, chosen)
        return matrices, np.column_stack([log_weights - ridge.n * u, u, 1 / variance, weights])

    def __call__(self, models: np.ndarray, related: bool = False) -> np.ndarray:
        """`related` says that consecutive models mostly differ in their last terms alone."""
        out = np.empty(len(models))
        for start in range(0, len(models), _BATCH):
            batch = self._ridge.groups_of(models[start : start + _BATCH])
            while True:
                out[start : start + _BATCH], shares = self._over_lam(batch, related)
                coarse = [n for n, s in shares.items() if s > _LARGEST_SHARE]
                if not (coarse := [name for name in coarse if not self._axes[name].is_fixed]):
                    break
                for name in coarse:
                    self._steps[name] *= 0.88 * _LARGEST_SHARE / shares[name]
                self._slice.cache_clear()
        if not np.isfinite(out).all():
            raise ValueError(
                "Some models have columns too nearly collinear to factor. Centre the covariates, "
                "or remove those that others determine."
            )
        return out + self._ridge.log_constant

    def _over_lam(self, models: np.ndarray, related: bool) -> tuple[np.ndarray, dict[str, float]]:
        lams, log_weights = self._nodes("lam", self._steps["lam"])
        total, peak = np.full((2, len(models)), -np.inf)
        columns = (models @ np.diff(self._ridge.edges)).astype(np.int32)
        start, shares, highest = int(abs(lams - self._best_lam).argmin()), np.zeros(2), -np.inf
        for side in (range(start, len(lams)), range(start - 1, -1, -1)):
            for i in side:
                floor = total - _NEGLIGIBLE - log_weights[i] - 4
                part = self._at_lam(lams[i], models, columns, related, floor, shares)
                part += log_weights[i]
                total, peak = np.logaddexp(total, part), np.maximum(peak, part)
                if part.mean() > highest:
                    highest, self._best_lam = part.mean(), lams[i]
                if not self._scan_lam and (part < total - _NEGLIGIBLE).all():
                    break
        return total, {"sigma": shares[0], "rho": shares[1], "lam": np.exp((peak - total).max())}

    def _at_lam(
        self,
        lam: float,
        models: np.ndarray,
        columns: np.ndarray,
        related: bool,
        floor: np.ndarray,
        shares: np.ndarray,
    ) -> np.ndarray:
        from pymc_slm.selection import kernels

        matrices, sigmas = self._slice(lam, self._steps["sigma"])
        (count, groups), (size, width) = models.shape, matrices.shape[1:]
        stack = np.empty((groups + 1 if related else 2, *matrices.shape))
        stack[0] = matrices
        sums, edges = np.empty((count, width, 4)), (self._ridge.edges + 1).astype(np.int32)
        factor = kernels.update_factors if related else kernels.fresh_factors
        work = np.zeros(max(size, groups + 1), dtype=np.int32)
        factor(models, count, groups, edges, size, width, stack, work, sums)

        rhos, out = np.column_stack(self._nodes("rho", self._steps["rho"])), np.empty(count)
        rules = (sigmas, len(sigmas), rhos, len(rhos), np.inf if self._scan_sigma else 0.0)
        kernels.integrate(sums, columns, count, width, *rules, floor, out, shares)
        return out


def _interpolation(x: np.ndarray, pole: float, size: float) -> tuple[np.ndarray, np.ndarray]:
    """A few points, and the weights that carry a function's values from them to each x.

    They are Chebyshev points in log(x + pole), enough for an error of 1e-8 in a function of this
    size that is analytic except at real x below -pole.
    """
    position = np.log1p((x - x[0]) / (x[0] + pole))
    half = position[-1] / 2
    count = np.ceil(np.log(1e8 * max(size, 1)) / np.arcsinh(np.pi / 2 / half)) if half else 1
    if count >= len(x):
        return x, np.eye(len(x))
    points, degree = np.polynomial.chebyshev.chebpts1(int(count)), int(count) - 1
    basis = np.polynomial.chebyshev.chebvander
    weights = basis(position / half - 1, degree) @ np.linalg.inv(basis(points, degree))
    return x[0] + (x[0] + pole) * np.expm1(half * (points + 1)), weights
