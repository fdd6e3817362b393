"""Simultaneous autoregressions: the lag, error and combined fields."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.common import Values
from pymc_slm.linalg import NotPositiveDefinite
from pymc_slm.numerics.fields.base import Dot, Field, Math, Operand, poles_of
from pymc_slm.numerics.fields.lifting import Lifting
from pymc_slm.numerics.fields.precision import Precision, Shape
from pymc_slm.weights import Weights

# Beyond this condition number, rounding spoils the inverse of the precision.
_WORST_CONDITION = 1e12
_SOLVED_AT_ONCE = 64


class Filtered(Field):
    """Independent innovations that pass through a filter of the errors, of the whole, or both."""

    pole_order = 2

    def __init__(
        self,
        name: str,
        lag: Weights | None,
        error: Weights | None,
        case_weights: ArrayLike | None = None,
    ) -> None:
        self.name = name
        self.filters = {key: w for key, w in (("rho", lag), ("lam", error)) if w is not None}
        self.parameters = tuple(self.filters)
        self.n = next(iter(self.filters.values())).n
        if lag is not None and error is not None:
            _check_same_areas(lag, error)
        weights = _case_weights(case_weights, self.n)
        positions = np.arange(self.n + 1)
        self.structures = (sparse.csr_array((weights, positions[:-1], positions)),)
        self._log_weights = float(np.log(weights).sum())

    def shape_of(self, values: Values) -> tuple[Operand, ...]:
        """From the variables of a model, or from their draws."""
        return tuple(values[name] for name in self.parameters)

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
        e = rng.standard_normal(mu.shape) * (sigma / np.sqrt(self.structures[0].data))[:, None]
        return self.from_innovations(mu, e, shape)


class Autoregressive(Filtered):
    """x = (I - rho W)^-1 (mu + (I - lam M)^-1 e), with e ~ Normal(0, sigma**2 / case_weights).

    Either filter may be absent.
    """

    def __init__(
        self,
        name: str,
        lag: Weights | None,
        error: Weights | None,
        case_weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(name, lag, error, case_weights)
        self.curves = tuple(w.curve for w in self.filters.values())

    def residual(self, x: Operand, mu: Operand, shape: Sequence[Operand], dot: Dot) -> Operand:
        if "rho" in self.filters:
            x = x - shape[0] * dot(self.filters["rho"].sparse, x)
        r = x - mu
        if "lam" in self.filters:
            r = r - shape[-1] * dot(self.filters["lam"].sparse, r)
        return r

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return self._log_weights + 2 * sum(map(math.logdet, self.curves, shape))

    def bounds(self, parameter: str) -> tuple[float, float]:
        return self.filters[parameter].rho_bounds

    def allows(self, parameter: str, lower: float, upper: float) -> bool:
        return bool(self.filters[parameter].curve.contains(lower, upper))

    def poles(self, parameter: str, values: np.ndarray) -> tuple[float, float]:
        return poles_of(self.filters[parameter].curve, values)

    def variances(self, precision: Precision, shape: Shape) -> np.ndarray:
        with suppress(NotPositiveDefinite):
            lifting = Lifting(self.n, (w.sparse for w in self.filters.values()))
            if lifting.size == self.n:
                variances = super().variances(precision, shape)
            else:
                slope = self.residual(lifting.identity, 0, shape, lifting.dot)
                gaussian = lifting.gaussian(slope.T @ self.structures[0] @ slope)
                variances = gaussian.variances()[: self.n]
            if variances @ precision.diagonal(shape) < _WORST_CONDITION:
                return variances
        # Slow, but right next to a bound.
        systems = [curve.filter.at(rho) for curve, rho in zip(self.curves, shape, strict=True)]
        sd, variances = self.structures[0].diagonal() ** -0.5, np.zeros(self.n)
        for start in range(0, self.n, _SOLVED_AT_ONCE):
            columns = np.eye(self.n, min(_SOLVED_AT_ONCE, self.n - start), -start) * sd[:, None]
            for system in reversed(systems):
                columns = system.solve(columns)
            variances += (columns**2).sum(axis=1)
        return variances

    def rough_mean(self, mu: Operand, shape: Sequence[Operand], dot: Dot, steps: int) -> Operand:
        if "rho" not in self.filters:
            return mu
        lag, rho = self.filters["rho"], shape[0]
        # Closing the series as a geometric one makes it exact for the leading eigenvector.
        mean = mu / (1 - rho * float(lag.curve.radius))
        for _ in range(steps):
            mean = mu + rho * dot(lag.sparse, mean)
        return mean

    def content(self) -> Sequence[Operand]:
        return (*self.structures, *(w.sparse for w in self.filters.values()))

    def from_innovations(self, mu: np.ndarray, e: np.ndarray, shape: Sequence[float]) -> np.ndarray:
        if "lam" in self.filters:
            e = self.filters["lam"].curve.filter.at(shape[-1]).solve(e)
        lag = self.filters.get("rho")
        return mu + e if lag is None else lag.curve.filter.at(shape[0]).solve(mu + e)


def _check_same_areas(lag: Weights, error: Weights) -> None:
    if lag.n != error.n:
        raise ValueError(f"W has {lag.n} areas but M has {error.n}. They must be the same areas.")
    if lag.has_ids and error.has_ids and not lag.ids.equals(error.ids):
        raise ValueError(
            "W and M list different ids, or the same ids in another order. "
            "Pass M.subset(W.ids) to put M in the order of W."
        )


def _case_weights(given: ArrayLike | None, n: int) -> np.ndarray:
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
