"""The likelihood profiled over coefficients and sigma, and the search for its maxima."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_slm.classical.equation import Equation, compress

AXES = ("rho", "lam")
_FARTHEST = 20  # in units of 1 / radius, on a side where the filter never becomes singular
_DEEPEST = 50  # rough peaks this far below the highest in log-likelihood are not followed


class Maximum(NamedTuple):
    point: np.ndarray  # rho and lam, which are zero where the kind lacks them
    log_likelihood: float
    room: np.ndarray  # the distance of each from the nearest end of its interval
    converged: bool


class Profile:
    """After one QR decomposition, no evaluation depends on the number of areas."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.n = equation, len(equation.y)
        y, self.k = equation.y, len(equation.names)
        sides = np.column_stack([y - equation.known, equation.lag("rho", y)])
        # What Z explains of y and Wy is taken out first. A large mean would otherwise leave
        # rounding in every sum of squares, which differs from one rho and lam to the next.
        lengths = np.linalg.norm(equation.Z, axis=0) + 1e-300
        self._removed = np.linalg.lstsq(equation.Z / lengths, sides)[0] / lengths[:, None]
        columns = np.hstack([equation.Z, sides - equation.Z @ self._removed])
        self._plain, self._lagged = compress(equation, columns)
        self._constant = (np.log(equation.weights).sum() - self.n * np.log(2 * np.pi)) / 2

    def triangle(self, lam: float) -> np.ndarray:
        """R of the filtered [Z, y, Wy]."""
        return np.linalg.qr(self._plain - lam * self._lagged, mode="r")

    def check_rank(self) -> None:
        triangle = self.triangle(0.0)[:, : self.k]
        if (lost := abs(np.diag(triangle)) <= 1e-12 * np.linalg.norm(triangle, axis=0)).any():
            raise ValueError(
                f"In the rows that have a response, {self.equation.names[lost.argmax()]} is zero "
                "or collinear with other columns, so it has no estimate. Remove that term."
            )

    def _squares(self, rho: float | np.ndarray, triangle: np.ndarray) -> np.ndarray:
        left = triangle[self.k :, self.k :]
        return ((left[:, 0] - np.multiply.outer(rho, left[:, 1])) ** 2).sum(axis=-1)

    def _variance(self, squares: np.ndarray) -> np.ndarray | float:
        fixed = self.equation.fixed
        return fixed["sigma"] ** 2 if "sigma" in fixed else squares / self.n

    def estimates(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The best coefficients and variance at this rho and lam."""
        rest, variance = self._remainder(point)
        return rest + self._removed @ [1, -point[0]], variance

    def _remainder(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        triangle, k = self.triangle(point[1]), self.k
        coefficients = np.linalg.solve(triangle[:k, :k], triangle[:k, k:] @ [1, -point[0]])
        return coefficients, float(self._variance(self._squares(point[0], triangle)))

    def surface(self, rho: np.ndarray, lam: np.ndarray, rough: bool = False) -> np.ndarray:
        """The profile log-likelihood at every pair of these values."""
        squares = np.column_stack([self._squares(rho, self.triangle(value)) for value in lam])
        variance = self._variance(squares)
        total = self._constant - (self.n * np.log(variance) + squares / variance) / 2
        for name, W in self.equation.matrices.items():
            curve = W.curve.rough if rough else W.curve
            total = total + (curve(rho)[:, None] if name == "rho" else curve(lam))
        return total

    def value(self, point: np.ndarray) -> float:
        return self.surface(point[:1], point[1:]).item()

    def gradient(self, point: np.ndarray) -> np.ndarray:
        coefficients, variance = self._remainder(point)
        filtered = self._plain - point[1] * self._lagged
        combination = np.r_[-coefficients, 1, -point[0]]
        pulls = np.array([filtered[:, -1], self._lagged @ combination])
        gradient = pulls @ (filtered @ combination) / variance
        for name in self.equation.free:
            axis = AXES.index(name)
            gradient[axis] += self.equation.matrices[name].curve.slope(point[axis])
        return gradient


def find_modes(profile: Profile) -> list[Maximum]:
    """The local maxima over the whole range of rho and lam, highest first."""
    equation = profile.equation
    # The true bounds of a large matrix take time to find, and seldom matter to one parameter.
    curves = [equation.matrices[name].curve for name in equation.free]
    if len(curves) == 1 and curves[0].is_costly:
        modes = _search(profile, box_of(equation, whole=False))
        if modes[0].converged:
            return modes
    return _search(profile, box_of(equation, whole=True))


def box_of(equation: Equation, whole: bool) -> np.ndarray:
    box = np.array([[equation.fixed.get(name, 0.0)] * 2 for name in AXES])
    for name in equation.free:
        curve = equation.matrices[name].curve
        unit = 1 / (curve.radius or abs(equation.matrices[name].sparse).max() or 1.0)
        limit = _FARTHEST * unit
        box[AXES.index(name)] = np.clip(curve.bounds, -limit, limit) if whole else (-unit, unit)
    return box


def _search(profile: Profile, box: np.ndarray) -> list[Maximum]:
    share = (1 + np.tanh(np.sinh(np.linspace(-2.6, 2.6, 161)))) / 2
    rho, lam = (np.unique(low + (high - low) * share) for low, high in box)
    surface = profile.surface(rho, lam, rough=True)
    padded = np.pad(surface, 1, constant_values=-np.inf)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).max(axis=(2, 3))
    # At large n the grid may miss the top of a peak by far more than a fixed margin.
    high = surface > surface.max() - _DEEPEST - profile.n / 100
    modes: list[Maximum] = []
    for i, j in np.argwhere((surface == around) & high):
        mode = _climb(profile, np.array([rho[i], lam[j]]), box)
        if not any((abs(mode.point - other.point) <= 1e-4 * np.ptp(box)).all() for other in modes):
            modes.append(mode)
    # Mirror images tie (SAC with only an intercept); the one with the larger rho comes first.
    top = max(mode.log_likelihood for mode in modes) - 1e-6
    return sorted(modes, key=lambda m: (-min(m.log_likelihood, top), *-m.point.round(6)))


def _climb(profile: Profile, start: np.ndarray, box: np.ndarray) -> Maximum:
    free = box[:, 0] < box[:, 1]

    def room(point: np.ndarray) -> np.ndarray:
        return np.minimum(point - box[:, 0], box[:, 1] - point)

    def value(point: np.ndarray) -> float:
        return profile.value(point) if (room(point)[free] > 0).all() else -np.inf

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, second = profile.gradient(point) * free, -np.eye(2)  # a fixed axis is at its top
        nudges = np.diag(1e-4 * room(point))[free]
        for axis, h in zip(np.flatnonzero(free), nudges, strict=True):
            second[axis] = (profile.gradient(point + h) * free - slope) / h.sum()
        return slope, second

    point, spread = climb(value, derivatives, start)
    return Maximum(point, value(point), room(point), spread is not None)


def climb(
    value: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    point: np.ndarray,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The nearest maximum, and the covariance there. That is None if there is no maximum."""
    at = cache(lambda *x: [-part for part in derivatives(np.array(x))])
    if len(point) and at(*point)[0].any():
        slopes = lambda x: at(*x)[0], lambda x: at(*x)[1]
        options = {"initial_trust_radius": 0.1, "gtol": 1e-4, "maxiter": 100}
        point = minimize(lambda x: -value(x), point, (), "trust-ncg", *slopes, options=options).x
    fall, curvature = at(*point)
    if not (np.isfinite(curvature).all() and (np.linalg.eigvalsh(curvature) > 0).all()):
        return point, None
    # Close to the top, differences in value are rounding, and the slope is the guide.
    spread = np.linalg.inv(curvature)
    return (point - spread @ fall, spread) if fall @ spread @ fall < 1e-6 else (point, None)
