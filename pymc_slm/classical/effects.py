"""The likelihood of a model with fixed effects, random effects or a lagged response.

It is concentrated over the coefficients, the effects and sigma, which leaves at most five
parameters to search.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm.classical.equation import Equation
from pymc_slm.classical.profile import AXES, Maximum, box_of, climb
from pymc_slm.model.design import Design
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.numerics.fields import EXACT, ConstrainedGaussian
from pymc_slm.numerics.panel import Absorption

RATIO = "ratio"  # the sd of the random effects over sigma
# The searches of rho and lam start from this many values, and that of the ratio from these.
_STARTS, _RATIOS = 15, (0.3, 1.0, 3.0, 10.0)
# Derivatives take steps of this many standard errors.
_STEP = 0.02
_NUDGE = 1e-4


class Estimates(NamedTuple):
    values: dict[str, float]
    covariance: np.ndarray  # of `values`
    maxima: list[Maximum]


def effects_given(
    equation: Equation, fixed: Absorption | None, lam: float, ratio: float
) -> tuple[sparse.csr_array, int, ConstrainedGaussian | None]:
    """The filtered columns of these effects, how many are fixed ones, and their conditional."""
    blocks = [sparse.csr_array((len(equation.y), 0)) if fixed is None else fixed.D]
    blocks += [] if equation.random is None else [ratio * equation.random.projector]
    G, flat = equation.filtered(sparse.hstack(blocks, format="csr"), lam), blocks[0].shape[1]
    if not G.shape[1]:
        return G, flat, None
    gram = sparse.csr_array(G.T @ G + sparse.diags_array(1.0 * (np.arange(G.shape[1]) >= flat)))
    return G, flat, ConstrainedGaussian(gram, None, np.zeros(0, dtype=int))


class Concentrated:
    """Any effects that are `corrected` are integrated out, and `fit`'s corrections are added."""

    def __init__(self, design: Design, equation: Equation, corrected: Absorption | None) -> None:
        self.equation, self._corrected, self._dynamic = equation, corrected, design.dynamic
        self._lags, self.random = list(equation.past), equation.random
        self.names = [*equation.free, *(name for name in self._lags if name not in design.fixed)]
        self.names += [RATIO] * (self.random is not None)
        self.k, self.n = len(equation.names), len(equation.y)
        sides = [equation.y - equation.known, equation.lag("rho", equation.y)]
        columns = np.column_stack([equation.Z, *sides, *equation.past.values()])
        self._columns = design.within(columns)  # the effects absorb any large mean exactly
        self._box = dict(zip(AXES, box_of(equation, whole=True), strict=True))
        self._corrections = []
        if corrected is not None:
            self.n -= corrected.rank
            limits = None if design.lag is None else tuple(self._box["rho"])
            self._corrections = corrections_of(design, corrected, limits)
        self._triangle = lru_cache(64)(self._factored)

    def project(
        self, filtered: np.ndarray, lam: float, ratio: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """What the effects leave of filtered columns, and what they add to the log-likelihood."""
        G, flat, gaussian = effects_given(self.equation, self.equation.absorption, lam, ratio)
        if gaussian is not None:
            effects = gaussian.solve(G.T @ filtered)
            filtered = np.vstack([filtered - G @ effects, effects[flat:]])
        if self._corrected is not self.equation.absorption:
            gaussian = effects_given(self.equation, self._corrected, lam, ratio)[2]
        return filtered, 0.0 if gaussian is None else -gaussian.log_determinant / 2

    def _factored(self, lam: float, ratio: float) -> tuple[np.ndarray, float]:
        rest, volume = self.project(self.equation.filtered(self._columns, lam), lam, ratio)
        return np.linalg.qr(rest, mode="r"), volume

    def _settings(self, point: np.ndarray) -> dict[str, float]:
        settings = dict.fromkeys((*AXES, RATIO), 0.0) | self.equation.fixed
        return settings | dict(zip(self.names, point.tolist(), strict=True))

    def _side(self, at: dict[str, float]) -> tuple[np.ndarray, np.ndarray, float]:
        """R of the columns, the left side in its terms, and what the effects add."""
        triangle, volume = self._triangle(at["lam"], at[RATIO])
        side = triangle[:, self.k :] @ [1, -at["rho"], *(-at[name] for name in self._lags)]
        return triangle, side, volume

    def _variance(self, side: np.ndarray) -> float:
        left = side[self.k :]
        return self.equation.fixed.get("sigma", 0.0) ** 2 or left @ left / self.n

    def __call__(self, point: np.ndarray) -> float:
        at, equation = self._settings(point), self.equation
        if not all(self._box[n][0] < at[n] < self._box[n][1] for n in equation.free):
            return -np.inf
        _, side, total = self._side(at)
        variance, squares = self._variance(side), side[self.k :] @ side[self.k :]
        total += (np.log(equation.weights).sum() - self.n * np.log(2 * np.pi * variance)) / 2
        total += sum(W.curve(at[name]) for name, W in equation.matrices.items())
        return float(total + self._correction(at) - squares / variance / 2)

    def _correction(self, at: dict[str, float]) -> float:
        def shrunk(factor: float) -> float:
            values = {n: np.array(v * factor if n in self._lags else v) for n, v in at.items()}
            return sum(correction(values, EXACT) for correction in self._corrections)

        root = 0.0 if self._dynamic is None else float(self._dynamic.largest_root(at))
        if root <= 1:
            return shrunk(1.0)
        # It is a polynomial in the roots, and past 1 would outgrow the likelihood. So it goes on
        # as a straight line from there.
        edge, inside = shrunk(1 / root), shrunk((1 - _NUDGE) / root)
        return edge + (root - 1) * (edge - inside) / _NUDGE

    def _values(self, point: np.ndarray) -> dict[str, float]:
        """Every estimate, given these."""
        at, k = self._settings(point), self.k
        triangle, side, _ = self._side(at)
        coefficients = np.linalg.solve(triangle[:k, :k], side[:k])
        found = dict(zip(self.equation.names, coefficients, strict=True))
        found |= {name: at[name] for name in self.names if name != RATIO}
        sigma = np.sqrt(self._variance(side))
        found |= {} if "sigma" in self.equation.fixed else {"sigma": sigma}
        if self.random is not None:
            found[f"sigma_{self.random.name}"] = sigma * abs(at[RATIO])
        return found

    def _start(self, rho: float, lam: float, ratio: float) -> np.ndarray:
        """A point whose coefficients of the lagged response are those of least squares."""
        at = self._settings(np.zeros(len(self.names))) | {"rho": rho, "lam": lam, RATIO: ratio}
        triangle, side, _ = self._side(at)
        free = [j for j, name in enumerate(self._lags) if name in self.names]
        slopes = np.linalg.lstsq(triangle[self.k :, self.k + 2 :][:, free], side[self.k :])[0]
        at |= {self._lags[j]: slope for j, slope in zip(free, slopes, strict=True)}
        return np.array([at[name] for name in self.names])

    def starts(self) -> list[np.ndarray]:
        """The best point of a grid at each lam that is better than its neighbours."""
        share = (1 + np.sin(np.linspace(-1.4, 1.4, _STARTS))) / 2
        rhos, lams = (np.unique(low + (high - low) * share) for low, high in self._box.values())
        ratios = _RATIOS if self.random is not None else (0.0,)
        best = [
            max((self._start(rho, lam, r) for r in ratios for rho in rhos), key=self)
            for lam in lams
        ]
        heights = np.pad([self(point) for point in best], 1, constant_values=-np.inf)
        return [p for i, p in enumerate(best) if heights[i + 1] >= heights[i : i + 3].max()]

    def _derivatives(self, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves, middle = np.diag(steps), self(point)
        up, down = (np.array([self(point + sign * move) for move in moves]) for sign in (1, -1))
        second = np.diag(up + down - 2 * middle)
        for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
            ahead, behind = point + moves[i] + moves[j], point - moves[i] - moves[j]
            both = self(ahead) + self(behind) - 2 * middle
            second[i, j] = second[j, i] = (both - second[i, i] - second[j, j]) / 2
        return (up - down) / (2 * steps), second / np.outer(steps, steps)

    def climb(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        steps = np.full(len(point), 1e-4)

        def derivatives(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slope, second = self._derivatives(at, steps)
            steps[:] = _STEP / np.sqrt(np.fmax(abs(np.diag(second)), 1e-2))
            return slope, second

        return climb(self, derivatives, point)

    def estimates(self, starts: list[np.ndarray]) -> Estimates:
        """Their covariance is the inverse of the observed information."""
        found = sorted(map(self.climb, starts), key=lambda each: (each[1] is None, -self(each[0])))
        maxima: list[Maximum] = []
        for own, covariance in found:
            place = np.array([self._settings(own)[name] for name in AXES])
            room = abs(np.array(list(self._box.values())) - place[:, None]).min(axis=1)
            if not any(abs(place - other.point).max() < 1e-3 for other in maxima):
                maxima.append(Maximum(place, self(own), room, covariance is not None))
        (point, spread), k = found[0], self.k
        values = self._values(point)
        if spread is None:
            return Estimates(values, np.full((len(values),) * 2, np.nan), maxima)
        moves = _STEP * np.linalg.cholesky(spread).T
        up, down = ([[*self._values(point + s * m).values()] for m in moves] for s in (1, -1))
        slopes = np.subtract(up, down).reshape(-1, len(values))
        covariance = slopes.T @ slopes / (2 * _STEP) ** 2
        # To that is added what remains unknown given the point.
        triangle, side, _ = self._side(self._settings(point))
        inverse = np.linalg.inv(triangle[:k, :k])
        covariance[:k, :k] += self._variance(side) * inverse @ inverse.T
        if "sigma" in values:
            sds = np.array([value * name.startswith("sigma") for name, value in values.items()])
            covariance += np.outer(sds, sds) / (2 * self.n)
        return Estimates(values, covariance, maxima)
