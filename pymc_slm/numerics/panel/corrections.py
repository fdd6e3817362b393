"""The Jacobian that fixed effects take from a spatial lag.

Integrating the effects out removes their dimensions from the data, and so they must leave
log|A| too, where A = I - rho W. With P the projection on their dummies, that adds -tr(P log A) to
the log posterior (Lee and Yu, 2010; Martellosio and Hillier, 2020).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_slm.common import Value, Values
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.fields.base import poles_of
from pymc_slm.numerics.panel.absorption import Absorption
from pymc_slm.weights import Weights

# The slope is tabulated to within exp(-_REACH) of each bound, where it has all but reached its
# limit. That many nodes then give about seven digits.
_REACH, _NODES = 12.0, 56
_NUMBERS_AT_ONCE = 4_000_000
# A basis that is larger than that, and than a few times this, is mixed by random signs into this
# many columns. Their error moves rho by less than a fifth of its sd times sqrt(columns / rows).
_PROBES = 32


class Correction(ABC):
    """A term of the log posterior in some scalar `parameters`, for NumPy and PyTensor alike."""

    parameters: tuple[str, ...] = ("rho",)
    seconds = 0.0  # at one point, roughly, if no table gives it

    @abstractmethod
    def __call__(self, values: Values, math: Math) -> Value: ...


class Balanced(Correction):
    """The closed form, where the effects are of areas and of periods, and W maps them to such.

    Area effects take one period's log|A|. Each other effect takes log(1 - rho r), for row sums r.
    """

    def __init__(self, W: Weights | None, others: int, row_sum: float) -> None:
        self.W, self.others, self.row_sum = W, others, row_sum

    def __call__(self, values: Values, math: Math) -> Value:
        rho = values["rho"]
        total = -self.others * math.xp.log1p(-self.row_sum * rho) if self.others else 0 * rho
        return total if self.W is None else total - math.logdet(self.W.curve, rho)


class TabulatedCorrection(Correction):
    """One that is known by its slope, which is integrated over rho in `limits`."""

    def __init__(self, W: Weights, limits: tuple[float, float]) -> None:
        self._W = W
        inside = np.clip(limits, -1e12, 1e12) * (1 - 1e-9)
        self._low, self._high = poles_of(W.curve, inside)

    @abstractmethod
    def _slope(self, rho: float) -> float: ...

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev coefficients in t = log((1 - low rho) / (1 - high rho)), and the end slopes."""
        low, high = self._low, self._high

        def slopes(unit: np.ndarray) -> np.ndarray:
            t = _REACH * unit
            rho = np.expm1(t) / (high * np.exp(t) - low)
            stretch = (1 - low * rho) * (1 - high * rho) / (high - low)
            return _REACH * stretch * np.array([self._slope(value) for value in rho])

        nodes = chebyshev.chebpts1(_NODES)  # an even count, so none is at zero
        series = chebyshev.chebfit(nodes, slopes(nodes), _NODES - 1)
        return chebyshev.chebint(series), chebyshev.chebval([-1, 1], series)

    def __call__(self, values: Values, math: Math) -> Value:
        xp, rho, (series, (below, above)) = math.xp, values["rho"], self._series
        unit = (xp.log1p(-self._low * rho) - xp.log1p(-self._high * rho)) / _REACH
        inner = xp.clip(unit, -1 + 1e-12, 1 - 1e-12)
        total = (xp.cos(xp.arccos(inner)[..., None] * np.arange(len(series))) * series).sum(axis=-1)
        return total + below * xp.minimum(unit - inner, 0) + above * xp.maximum(unit - inner, 0)


class Unbalanced(TabulatedCorrection):
    """Any other effects, by the slope tr(P W A^-1)."""

    def __init__(self, absorption: Absorption, W: Weights, limits: tuple[float, float]) -> None:
        super().__init__(W, limits)
        self._absorption = absorption

    @cached_property
    def _main_is_unlinked(self) -> bool:
        """Whether no chain of links joins two rows of a level, as none joins an area's periods."""
        count, component = connected_components(self._W.sparse.copy(), directed=False)
        pairs = self._absorption.largest.indices.astype(np.int64) * count + component
        return len(np.unique(pairs)) == len(pairs)

    def _basis(self) -> Iterator[np.ndarray]:
        size = max(_NUMBERS_AT_ONCE // self._absorption.n, 1)
        return self._absorption.basis(not self._main_is_unlinked, size)

    @cached_property
    def _probes(self) -> list[np.ndarray]:
        absorption, rng = self._absorption, np.random.default_rng(0)
        count = absorption.rank - absorption.main.shape[1]
        if not self._main_is_unlinked or count <= max(
            3 * _PROBES, _NUMBERS_AT_ONCE // absorption.n
        ):
            return []
        mixed = (own @ rng.choice([-1.0, 1.0], (own.shape[1], _PROBES)) for own in self._basis())
        return [sum(mixed) / np.sqrt(_PROBES)]

    @property
    def solved(self) -> int:
        """How many columns a slope solves for."""
        own = self._absorption
        return _PROBES if self._probes else own.rank - own.main.shape[1] * self._main_is_unlinked

    def _slope(self, rho: float) -> float:
        return self.slope_of(self._W, rho)

    def slope_of(self, weights: Weights, rho: float) -> float:
        """Under any weights that have the same links."""
        absorption, W, system = self._absorption, weights.sparse, weights.curve.filter.at(rho)
        total = 0.0
        if self._main_is_unlinked:  # only the diagonal of W A^-1 = (A^-1 - I) / rho counts
            total += absorption.leverage @ (system.inverse_diagonal() - 1) / rho
        for columns in self._probes or self._basis():
            total += absorption.weights @ np.einsum("ij,ij->i", columns, W @ system.solve(columns))
        return float(total)


def jacobian_correction(
    absorption: Absorption,
    W: Weights,
    limits: tuple[float, float],
    areas: tuple[Weights, sparse.csr_array] | None,
) -> Correction:
    """`areas` are the one matrix of a balanced panel, and the indicator of each row's area."""
    of_areas = areas is not None and absorption.spans(areas[1])
    others = absorption.rank - (areas[0].n if areas is not None and of_areas else 0)
    row_sum = float(W.sparse.sum() / W.n)
    # Beyond any area effects, W must only scale the dummies, as it does those of periods.
    mixed = absorption.D @ np.random.default_rng(0).standard_normal(absorption.rank)
    moved = W.sparse @ mixed - row_sum * mixed
    if areas is not None and of_areas:
        moved -= areas[1] @ (areas[1].T @ moved) * (areas[0].n / W.n)
    if abs(moved).max() > 1e-10 * abs(row_sum):
        return Unbalanced(absorption, W, limits)
    return Balanced(areas[0] if areas is not None and of_areas else None, others, row_sum)
