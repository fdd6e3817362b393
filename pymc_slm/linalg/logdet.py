"""The curve log|I - rho W|, and its relatives."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from .filter import SMALL, Filter
from .interpolation import Axis, Operand, Piecewise, Sampled, Table
from .krylov import spectral_density
from .spectrum import Spectrum
from .threads import Guarded, lazy, single_threaded_blas

# How far, relatively, an interval may pass a bound and still count as inside.
_SLACK = 1e-9


def _log_terms(rho: Operand, values: np.ndarray, xp: ModuleType = np) -> Operand:
    """sum log|1 - rho value| over eigenvalues that are real or come in conjugate pairs."""
    rho, pairs = rho[..., None], values[values.imag > 0]
    total = xp.log1p(xp.maximum(rho * -values.real[values.imag == 0], 2**-53 - 1)).sum(axis=-1)
    if len(pairs):
        total += xp.log((1 - rho * pairs.real) ** 2 + (rho * pairs.imag) ** 2).sum(axis=-1)
    return total


def _log_products(rho: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`_log_terms` with one logarithm to eight eigenvalues, whose count is a multiple of 8."""
    terms = rho[:, None] * values
    np.subtract(1, terms, out=terms)
    products = abs(terms.reshape(len(rho), 8, len(values) // 8).prod(axis=1))
    return np.log(np.maximum(products, 1e-300)).sum(axis=1)


def _slope_terms(rho: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (values / (rho[:, None] * values - 1)).real.sum(axis=1)


def _in_blocks(terms: Callable[..., np.ndarray], rho: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum over eigenvalues for a few rho at a time, which stays in the processor's cache."""
    size = 1 + 15_000 // (len(values) + 1)
    return np.concatenate([terms(rho[i : i + size], values) for i in range(0, len(rho), size)])


def _reduced(filter: Filter, traces: tuple[float, float], rho: float) -> float:
    """(log|A| + rho tr W) / rho^2: interpolating this keeps relative accuracy around 0."""
    return (filter.logdet(rho) + rho * traces[0]) / rho**2 if rho else -traces[1] / 2


class LogDet(Guarded):
    """log|I - rho W| for a square sparse `matrix` W, to about eight digits.

    Nothing is computed until it is needed. A small matrix uses its eigenvalues, and a large one
    interpolates between exact factorisations near the rho asked for. `bounds` is an open interval
    around 0 on which I - rho W is known to be non-singular; it saves searching for one.

    >>> curve = LogDet([[0, 1], [1, 0]])
    >>> curve.bounds, float(np.exp(curve(0.5)).round(12))
    ((-1.0, 1.0), 0.75)
    """

    def __init__(self, matrix: object, bounds: tuple[float, float] | None = None) -> None:
        super().__init__()
        if bounds is not None and not bounds[0] < 0 < bounds[1]:
            raise ValueError(f"bounds must be an interval around 0, not {bounds}")
        self.filter = matrix if isinstance(matrix, Filter) else Filter(matrix)
        self._given = None if bounds is None else (float(bounds[0]), float(bounds[1]))
        self._spectrum = Spectrum(self.filter, self._given or ())
        self._tables: dict[tuple[str, Axis], Table] = {}

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            return super().__getstate__() | {"_tables": dict(self._tables)}

    @property
    def radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return self._spectrum.radius

    @property
    def bounds(self) -> tuple[float, float]:
        """The reciprocals of the extreme real eigenvalues, infinite on a side that has none."""
        return self._bound(-1), self._bound(1)

    @property
    def is_costly(self) -> bool:
        """Whether exact values need factorisations, so that `rough` differs from them."""
        return not self._spectrum.is_quick

    def contains(self, low: float, high: float) -> bool:
        """Whether this interval lies inside the bounds, up to rounding."""
        ends = np.array([low, high], float) * (1 - _SLACK)
        return all(
            end in self.bounds if np.isinf(end) else self._inside(np.array([end]))[0]
            for end in ends
        )

    def __call__(self, rho: ArrayLike) -> Operand:
        """log|I - rho W|, or -inf outside the bounds."""
        return self._apply(self._value, rho, -np.inf)

    def slope(self, rho: ArrayLike) -> Operand:
        """The derivative -tr((I - rho W)^-1 W), or NaN outside the bounds."""
        return self._apply(self._slope, rho, np.nan)

    def total(self, rho: ArrayLike) -> Operand:
        """1' (I - rho W)^-1 W 1 / n, or NaN outside the bounds."""
        return self._apply(self._total, rho, np.nan)

    def rough(self, rho: ArrayLike) -> Operand:
        """A smooth approximation that needs no factorisation, good only for locating modes."""
        return self._apply(self._rough if self.is_costly else self._value, rho, -np.inf)

    def expression(self, rho: Operand, xp: ModuleType) -> Operand:
        """The curve in the operations of `xp` (numpy or pytensor.tensor); finite out of bounds."""
        rho = np.float64(1) * rho * xp.ones_like(rho)
        spectrum = self._spectrum
        if spectrum.is_quick or (self.filter.n <= SMALL and self._given is None):
            return _log_terms(rho, spectrum.eigenvalues, xp)
        return rho * (rho * self._piecewise.expression(rho, xp) - self._traces[0])

    def _bound(self, side: int) -> float:
        if self._given is not None:
            return self._given[side > 0]
        extreme = self._spectrum.highest if side > 0 else self._spectrum.lowest
        return 1 / extreme if extreme else side * np.inf

    def _inside(self, rho: np.ndarray) -> np.ndarray:
        """Try the cheap tests first, and find only the bounds that matter."""
        if self._given is not None:
            return (self._given[0] < rho) & (rho < self._given[1])
        finite = np.isfinite(rho)
        size = np.where(finite, abs(rho), 0)
        doubtful = size * self._spectrum.norm >= 1 - 1e-12
        if doubtful.any():
            doubtful &= size * self.radius >= 1 - 1e-15
        for side in (-1, 1):
            if (doubtful & (side * rho > 0)).any():
                finite &= side * rho < side * self._bound(side)
        return finite

    def _apply(
        self, function: Callable[..., np.ndarray], rho: ArrayLike, outside: float
    ) -> Operand:
        rho = np.asarray(rho, dtype=float)
        flat = rho.ravel()
        result, inside = np.where(np.isnan(flat), np.nan, outside), self._inside(flat)
        if inside.any():
            result[inside] = function(flat[inside])
        return result.reshape(rho.shape)[()]

    @lazy
    def _traces(self) -> tuple[float, float]:
        """tr W and tr W^2."""
        W, S = self.filter.matrix, self.filter.symmetric
        return float(W.trace()), float((W.multiply(W.T) if S is None else S.data**2).sum())

    @lazy
    def _unit(self) -> float:
        """The root mean square length of a row, which makes rho free of W's units."""
        return float(np.sqrt((self.filter.matrix.data**2).sum() / self.filter.n))

    @lazy
    def _whole_axis(self) -> Axis:
        low, high = (1 / bound for bound in self.bounds)
        if self._given is not None:  # needlessly tight bounds would crowd the nodes around 0
            low, high = max(low, -self._spectrum.norm), min(high, self._spectrum.norm)
        return Axis(low, high, self._unit)

    def _axes(self, rho: np.ndarray) -> list[tuple[Axis, np.ndarray]]:
        """Share the points between the interval +-1 / radius and, only if needed, the bounds."""
        if self._given is not None:
            return [(self._whole_axis, np.ones(len(rho), bool))]
        inner = abs(rho) * self.radius < 1
        axes = [(Axis(-self.radius, self.radius, self._unit), inner)]
        return axes if inner.all() else [*axes, (self._whole_axis, ~inner)]

    def _sampled(self, name: str, axis: Axis) -> Sampled:
        n, unit = self.filter.n, self._unit
        functions: dict[str, tuple[Callable[[float], float], float]] = {
            "reduced": (partial(_reduced, self.filter, self._traces), n * unit**2),
            "slope": (self.filter.slope, n * unit),
            "total": (self.filter.total, unit),
        }
        function, typical = functions[name]
        return Sampled(function, axis, n, 1e-3 * typical)

    def _table(self, name: str, axis: Axis) -> Table:
        with self._lock:
            return self._tables.setdefault((name, axis), Table(self._sampled(name, axis)))

    def _look_up(self, name: str, rho: np.ndarray) -> np.ndarray:
        result = np.empty(len(rho))
        for axis, part in self._axes(rho):
            result[part] = self._table(name, axis)(rho[part])
        return result

    @lazy
    def _piecewise(self) -> Piecewise:
        return Piecewise(self._sampled("reduced", self._whole_axis))

    def _value(self, rho: np.ndarray) -> np.ndarray:
        if not self._spectrum.is_quick:
            return rho * (rho * self._look_up("reduced", rho) - self._traces[0])
        result, values = np.empty(len(rho)), self._spectrum.eigenvalues
        values = np.concatenate([values, np.zeros(-len(values) % 8)])
        # Products are quicker, but would round away a tiny rho and overflow with a huge one.
        size = abs(rho) * self._unit
        moderate = (size > 1e-3) & (size < 1e9)
        for terms, part in ((_log_products, moderate), (_log_terms, ~moderate)):
            if part.any():
                result[part] = _in_blocks(terms, rho[part], values)
        return result

    def _slope(self, rho: np.ndarray) -> np.ndarray:
        if self._spectrum.is_quick:
            return _in_blocks(_slope_terms, rho, self._spectrum.eigenvalues)
        slope = np.full(len(rho), np.nan)
        for axis, part in self._axes(rho):
            # Near an end, differentiating would magnify rounding, so exact traces take over.
            part = part & (axis.gap(rho) > 1e-5)
            value, derivative = self._table("reduced", axis).interpolate(rho[part])
            slope[part] = rho[part] * (2 * value + rho[part] * derivative) - self._traces[0]
        if (left := np.isnan(slope)).any():
            slope[left] = self._look_up("slope", rho[left])
        return slope

    def _total(self, rho: np.ndarray) -> np.ndarray:
        if (growth := self._spectrum.row_growth) is None:
            return self._look_up("total", rho)
        return self.filter.matrix.data.sum() / self.filter.n / (1 - growth * rho)

    @lazy
    def _density(self) -> tuple[np.ndarray, np.ndarray]:
        S = self.filter.symmetric
        with single_threaded_blas():
            points, weights = spectral_density(
                self.filter.matrix if S is None else S, S is not None
            )
        if S is None:  # Arnoldi's points can stray outside the spectrum
            limit = self._spectrum.norm if self._given else self.radius
            points = points * np.minimum(1, limit / np.maximum(abs(points), 1e-300))
        return points, weights

    def _rough(self, rho: np.ndarray) -> np.ndarray:
        points, weights = self._density
        # Most of the error is in the first two moments, which are known exactly.
        first, second = (self._traces[k] - (weights * points ** (k + 1)).sum().real for k in (0, 1))
        terms = 1 - rho[:, None] * points
        value = (np.log(np.maximum(abs(terms), 1e-16)) * weights.real).sum(axis=1)
        if np.iscomplexobj(points):
            value -= (np.angle(terms) * weights.imag).sum(axis=1)
        return value - rho * (first + rho * second / 2)
