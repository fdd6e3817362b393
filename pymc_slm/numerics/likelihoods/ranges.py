"""Counts or durations that are known only to lie in a range."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pymc_slm.numerics.likelihoods.base import Likelihood

# A range of up to this many counts is summed, which is exact however far out it lies.
_MOST_SUMMED = 16
# The step of the finite differences, as a share of the distance over which the density bends.
_STEP = 4e-3


@dataclass(frozen=True)
class Ranged(Likelihood):
    """P(y <= Y <= upper) under `whole`, whose Y cannot be negative. Equal limits are a value."""

    upper: np.ndarray
    whole: Likelihood
    discrete: bool

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.whole.log_concave

    def after(self, exact: Likelihood) -> Self:
        """With the values that are known of the same family, in front."""
        return _end_to_end(type(self)(exact.y, exact.y, exact, self.discrete), self)

    def subset(self, index: np.ndarray) -> Self:
        return type(self)(self.y[index], self.upper[index], self.whole.subset(index), self.discrete)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        out = np.empty(eta.shape)
        short = self.upper - self.y < _MOST_SUMMED if self.discrete else self.upper == self.y
        for rows, method in ((short, Ranged._summed), (~short, Ranged._from_tails)):
            if rows.any():
                out[..., rows] = method(self.subset(rows), eta[..., rows])
        return out

    def _summed(self, eta: np.ndarray) -> np.ndarray:
        total = self.whole.at(self.y).log_density(eta)
        for step in range(1, int((self.upper - self.y).max()) + 1):
            term = self.whole.at(self.y + step).log_density(eta)
            total = np.logaddexp(total, np.where(self.y + step <= self.upper, term, -np.inf))
        return total

    def _from_tails(self, eta: np.ndarray) -> np.ndarray:
        first, bounded = self.whole.at(np.maximum(self.y - self.discrete, 0)), self.upper < np.inf
        out = start = np.where(self.y > 0, first.log_survival(eta), 0.0)
        if bounded.any():
            last = self.whole.at(np.where(bounded, self.upper, 1.0))
            from_above = start + np.log(-np.expm1(last.log_survival(eta) - start))
            from_below = np.log(last.cdf(eta) - np.where(self.y > 0, first.cdf(eta), 0.0))
            out = np.where(bounded, np.where(start < -0.7, from_above, from_below), start)
        if self.discrete:  # where both tails underflow, the nearer end has nearly all the mass
            for end in (self.y, np.where(bounded, self.upper, self.y)):
                out = np.fmax(out, self.whole.at(end).log_density(eta))
        return out

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = _STEP * np.minimum(self._typical().start()[1] ** -0.5, 1.0)
        a, b, c, d, e = (self.log_density(eta + k * step) for k in range(-2, 3))
        return (
            (a - 8 * b + 8 * d - e) / (12 * step),
            (16 * (b + d) - a - e - 30 * c) / (12 * step**2),
            (e - a - 2 * (d - b)) / (2 * step**3),
        )

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        bounded = self.upper < np.inf
        return np.where(bounded, self.whole.at(np.where(bounded, self.upper, 1.0)).cdf(eta), 1.0)

    def _typical(self) -> Likelihood:
        middle = np.where(self.upper < np.inf, (self.y + self.upper) / 2, self.y)
        return self.whole.at(np.round(middle) if self.discrete else middle)

    def bend(self) -> np.ndarray:
        # A limit is a wall as steep as the likelihood of a value there is narrow.
        return np.minimum(self._typical().start()[1] ** -0.5, 1.0)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        eta, precision = self._typical().start()
        return eta, np.where(self.y == self.upper, precision, precision / 2)

    def validate(self, name: str) -> None:
        self._typical().validate(name)


def _end_to_end[T: Likelihood](first: T, second: T) -> T:
    def joined(a: Any, b: Any) -> Any:
        if isinstance(a, Likelihood):
            return _end_to_end(a, b)
        return np.concatenate([a, b], axis=-1) if np.ndim(a) else a

    return type(first)(
        *(joined(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    )
