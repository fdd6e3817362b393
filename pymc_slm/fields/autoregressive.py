"""Simultaneous autoregressions: the lag, error and combined fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymc_slm.fields.base import Dot, Field, Math
from pymc_slm.weights import Weights


class Autoregressive(Field):
    """x = (I - rho W)^-1 (mu + (I - lam M)^-1 e), with e ~ Normal(0, sigma**2 / case_weights).

    Either filter may be absent.
    """

    pole_order = 2

    def __init__(
        self, name: str, lag: Weights | None, error: Weights | None, case_weights: Any = None
    ) -> None:
        self.name = name
        self.filters = {key: w for key, w in (("rho", lag), ("lam", error)) if w is not None}
        self.parameters = tuple(self.filters)
        self.curves = tuple(w.curve for w in self.filters.values())
        self.n = next(iter(self.filters.values())).n
        if lag is not None and error is not None:
            _check_same_areas(lag, error)
        weights = _case_weights(case_weights, self.n)
        positions = np.arange(self.n + 1)
        self.structures = (sparse.csr_array((weights, positions[:-1], positions)),)
        self._log_weights = float(np.log(weights).sum())

    def residual(self, x: Any, mu: Any, shape: Sequence[Any], dot: Dot) -> Any:
        if "rho" in self.filters:
            x = x - shape[0] * dot(self.filters["rho"].sparse, x)
        r = x - mu
        if "lam" in self.filters:
            r = r - shape[-1] * dot(self.filters["lam"].sparse, r)
        return r

    def log_determinant(self, shape: Sequence[Any], math: Math) -> Any:
        return self._log_weights + 2 * sum(map(math.logdet, self.curves, shape))

    def bounds(self, parameter: str) -> tuple[float, float]:
        return self.filters[parameter].rho_bounds

    def allows(self, parameter: str, lower: float, upper: float) -> bool:
        return bool(self.filters[parameter].curve.contains(lower, upper))

    def rough_mean(self, mu: Any, shape: Sequence[Any], dot: Dot, steps: int) -> Any:
        if "rho" not in self.filters:
            return mu
        lag, rho = self.filters["rho"], shape[0]
        # Closing the series as a geometric one makes it exact for the leading eigenvector.
        mean = mu / (1 - rho * float(lag.curve.radius))
        for _ in range(steps):
            mean = mu + rho * dot(lag.sparse, mean)
        return mean

    def content(self) -> Sequence[Any]:
        return (*self.structures, *(w.sparse for w in self.filters.values()))

    def draw(
        self,
        rng: np.random.Generator,
        mu: np.ndarray,
        sigma: float,
        shape: Sequence[float],
        known: tuple[sparse.csr_array, np.ndarray] | None = None,
    ) -> np.ndarray:
        if known is not None:
            return super().draw(rng, mu, sigma, shape, known)
        x = rng.standard_normal(mu.shape) * (sigma / np.sqrt(self.structures[0].data))[:, None]
        if "lam" in self.filters:
            x = self.filters["lam"].curve.filter.at(shape[-1]).solve(x)
        x = x + mu
        if "rho" in self.filters:
            x = self.filters["rho"].curve.filter.at(shape[0]).solve(x)
        return x


def _check_same_areas(lag: Weights, error: Weights) -> None:
    if lag.n != error.n:
        raise ValueError(f"W has {lag.n} areas but M has {error.n}. They must be the same areas.")
    if lag.has_ids and error.has_ids and not lag.ids.equals(error.ids):
        raise ValueError(
            "W and M list different ids, or the same ids in another order. "
            "Pass M.subset(W.ids) to put M in the order of W."
        )


def _case_weights(given: Any, n: int) -> np.ndarray:
    if given is None:
        return np.ones(n)
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "case_weights must be an array of numbers, not a model variable."
        ) from error
    if weights.shape != (n,):
        raise ValueError(f"case_weights has shape {weights.shape}, but W has {n} areas.")
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))
    if bad.size:
        raise ValueError(
            f"case_weights must be positive and finite; positions {bad[:5].tolist()} are not. "
            "To leave a response out, set it to NaN."
        )
    return weights
