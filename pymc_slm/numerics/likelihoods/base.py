"""The contract of a pointwise likelihood, and the quadrature that serves any of them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

LOG_2PI = float(np.log(2 * np.pi))


class Tilted(NamedTuple):
    """Normal(eta | cavity) * p(y | eta): its log integral and its first three cumulants."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray


def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2


def stretched(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule that is fine near zero and extends to +-reach."""
    u, step = np.linspace(-np.arcsinh(reach / 2), np.arcsinh(reach / 2), count, retstep=True)
    return 2 * np.sinh(u), np.log(2 * np.cosh(u) * step)


# A log link or a logit bends over about one unit, so the width of the cavity picks the rule.
_RULES = ((0.3, _hermite(9)), (0.9, _hermite(17)), (3.0, stretched(49, 16)))
_WIDEST = stretched(161, 40)
_CHUNK = 60_000


@dataclass(frozen=True)
class Likelihood:
    """p(y_i | eta_i), for given values of any further parameters.

    Every attribute is a vector with one value for each observation, or an array that ends in
    such an axis. `eta` may have leading axes too.
    """

    y: np.ndarray

    # Whether the log density has derivatives, which Newton's method and Laplace need.
    smooth: ClassVar[bool] = True
    log_concave: ClassVar[bool] = True
    # Whether it levels off at a floor, which can give a posterior a far shoulder.
    has_floor: ClassVar[bool] = False
    # Whether one unit of eta is the scale on which the log density bends.
    unit_scale: ClassVar[bool] = True
    # Whether this package wrote it, and so has checked INLA's accuracy for its shape.
    is_known: ClassVar[bool] = True

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three derivatives of the log density in eta."""
        raise NotImplementedError

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The first of them, for steps that a Metropolis test checks. Three digits will do."""
        return self.derivatives(eta)[0]

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        """P(Y <= y | eta)."""
        raise NotImplementedError

    def log_survival(self, eta: np.ndarray) -> np.ndarray:
        """log P(Y > y | eta)."""
        return np.log1p(-self.cdf(eta))

    def at(self, y: np.ndarray) -> Self:
        """The same distribution, observed at other values."""
        return replace(self, y=y)

    def bend(self) -> np.ndarray | float:
        """The distance in eta over which the log density leaves a parabola, if that is below 1."""
        return 1.0

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A value of eta that suits each observation, and a precision to go with it."""
        return np.zeros(len(self.y)), np.full(len(self.y), 0.5)

    def validate(self, name: str) -> None:
        """Raise if the observations are impossible under this family."""

    def subset(self, index: np.ndarray) -> Self:
        return type(self)(*(getattr(self, item.name)[..., index] for item in fields(self)))

    def tilted(
        self, mean: np.ndarray, variance: np.ndarray, near: np.ndarray, spread: np.ndarray
    ) -> Tilted:
        """Moments under the cavity Normal(mean, variance), expected at about near +- spread."""
        out = np.empty((4, len(mean)))
        tier = np.searchsorted([limit for limit, _ in _RULES], np.sqrt(variance) / self.bend())
        if not self.unit_scale:
            tier = np.maximum(tier, len(_RULES) - 1)
        rules = [rule for _, rule in _RULES] + [_WIDEST]
        for number in np.flatnonzero(np.bincount(tier)):
            members = np.flatnonzero(tier == number)
            pieces = -(-len(members) * len(rules[number][0]) // _CHUNK)
            if pieces == 1 and len(members) == len(mean):
                return Tilted(*self._adapt(rules[number], mean, variance, near, spread))
            for index in np.array_split(members, pieces):
                out[:, index] = self.subset(index)._adapt(
                    rules[number], mean[index], variance[index], near[index], spread[index]
                )
        return Tilted(*out)

    def _adapt(
        self,
        rule: tuple[np.ndarray, np.ndarray],
        mean: np.ndarray,
        variance: np.ndarray,
        near: np.ndarray,
        spread: np.ndarray,
        tries: int = 12,
    ) -> np.ndarray:
        """Integrate, then again wherever the nodes turn out to have been in the wrong place."""
        nodes, log_weights = rule
        eta = near + spread * nodes[:, None]
        terms = self.log_density(eta) - (eta - mean) ** 2 / (2 * variance) + log_weights[:, None]
        top = np.fmax.reduce(terms, axis=0)
        sums = np.vander(nodes, 4, increasing=True).T @ np.exp(np.fmax(terms - top, -700))
        first, second, third = sums[1:] / sums[0]
        width2 = np.maximum(second - first**2, 1e-3)
        out = np.array(
            [
                top + np.log(sums[0] * spread) - (LOG_2PI + np.log(variance)) / 2,
                near + spread * first,
                spread**2 * width2,
                spread**3 * (third - 3 * first * second + 2 * first**3),
            ]
        )
        off = np.flatnonzero((np.abs(first) > 0.4) | (np.abs(np.log(width2)) > 0.35))
        if off.size and tries:
            width = spread[off] * np.sqrt(np.maximum(width2[off], 0.1))
            width = np.where(np.abs(first[off]) > 3, 2 * spread[off], width)
            out[:, off] = self.subset(off)._adapt(
                rule, mean[off], variance[off], out[1, off], width, tries - 1
            )
        return out

    def predictive_cdf(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """P(Y <= y) when eta is Normal(mean, variance): the PIT under a cavity."""
        out, sd = np.empty(len(mean)), np.sqrt(variance)
        # Hermite's rule does where the CDF falls no faster than the cavity is wide.
        gentle = (variance * self.start()[1] < 2) & (sd < 1) & self.unit_scale & self.log_concave
        if gentle.any():
            nodes, weights = hermegauss(15)
            values = self.subset(gentle).cdf(mean[gentle] + sd[gentle] * nodes[:, None])
            out[gentle] = weights @ values / weights.sum()
        if not gentle.all():
            out[~gentle] = _expected_step(self.subset(~gentle).cdf, mean[~gentle], sd[~gentle])
        return out


def _expected_step(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """E[f(eta)] for a falling f, with nodes gathered where it falls, however sharp that is."""
    low, high = np.full_like(mean, -8.0), np.full_like(mean, 8.0)
    for _ in range(14):
        middle = (low + high) / 2
        above = function(mean + sd * middle) > 0.5
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    # Two-point Gauss rules on cells of equal steps in asinh of the distance from the fall.
    edges = np.linspace(np.arcsinh((-7 - low) / 0.2), np.arcsinh((7 - low) / 0.2), 61)
    edges = ndtr(low + 0.2 * np.sinh(edges))
    mass, centre = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
    points = [np.clip(ndtri(centre + side * mass / np.sqrt(12)), -8, 8) for side in (-1, 1)]
    return (mass * np.mean([function(mean + sd * z) for z in points], axis=0)).sum(axis=0)


def require(valid: np.ndarray, values: np.ndarray, name: str, rule: str) -> None:
    bad = np.flatnonzero(~valid)
    if bad.size:
        raise ValueError(
            f"{name} must hold {rule}, but positions {bad[:5].tolist()} hold "
            f"{values[bad[:5]].tolist()}. Correct them, or choose another likelihood."
        )
