"""Penalised-complexity priors: exponential in the distance from a simpler model."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.polynomial import Chebyshev, Polynomial
from pymc.distributions.continuous import UnitContinuous
from pymc.distributions.transforms import logodds
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_slm.linalg import analyse
from pymc_slm.model.distributions.arguments import Size, WeightsSource
from pymc_slm.model.distributions.internals import (
    print_as,
    register_logp,
    register_support_point,
    register_transform,
)
from pymc_slm.numerics.fields import besag
from pymc_slm.weights import as_weights


class PCSigma:
    """The exponential prior on an sd for which P(sigma > upper) = alpha.

    Examples
    --------
    >>> prior = slm.PCSigma.dist(upper=1, alpha=0.01)
    """

    def __new__(
        cls, name: str, upper: float = 1.0, alpha: float = 0.01, **kwargs: object
    ) -> TensorVariable:
        return pm.Exponential(name, cls._rate(upper, alpha), **kwargs)

    @classmethod
    def dist(cls, upper: float = 1.0, alpha: float = 0.01, **kwargs: object) -> TensorVariable:
        return pm.Exponential.dist(cls._rate(upper, alpha), **kwargs)

    @staticmethod
    def _rate(upper: float, alpha: float) -> float:
        if not (0 < upper < np.inf and 0 < alpha < 1):
            raise ValueError("P(sigma > upper) = alpha needs upper > 0 and 0 < alpha < 1.")
        return float(-np.log(alpha) / upper)


class PCRange:
    """The prior on a Matérn field's range for which P(range < lower) = alpha.

    1 / range is exponential, which shrinks towards a constant field (Fuglstad et al., 2019).

    Examples
    --------
    >>> prior = slm.PCRange.dist(lower=100, alpha=0.05)
    """

    def __new__(
        cls, name: str, lower: float, alpha: float = 0.05, **kwargs: object
    ) -> TensorVariable:
        return pm.InverseGamma(name, 1.0, cls._scale(lower, alpha), **kwargs)

    @classmethod
    def dist(cls, lower: float, alpha: float = 0.05, **kwargs: object) -> TensorVariable:
        return pm.InverseGamma.dist(1.0, cls._scale(lower, alpha), **kwargs)

    @staticmethod
    def _scale(lower: float, alpha: float) -> np.float64:
        if not (0 < lower < np.inf and 0 < alpha < 1):
            raise ValueError("P(range < lower) = alpha needs lower > 0 and 0 < alpha < 1.")
        return np.float64(-np.log(alpha) * lower)


class MixingCurve(NamedTuple):
    """The distance d(phi) / d(1) = phi * exp(polynomial), and the rate of its exponential."""

    shift: float
    coefficients: tuple[float, ...]
    rate: float = 0.0

    def distance_and_slope(
        self, phi: TensorVariable | np.ndarray, xp: ModuleType
    ) -> tuple[TensorVariable, TensorVariable]:
        span = float(np.log1p(1 / self.shift))
        s = 2 * xp.log1p(phi / self.shift) / span - 1
        value, derivative = 0.0, 0.0
        for coefficient in reversed(self.coefficients):
            value, derivative = value * s + coefficient, derivative * s + value
        ratio = xp.exp(value)
        return phi * ratio, ratio * (1 + phi * derivative * 2 / span / (phi + self.shift))

    def log_density(self, phi: TensorVariable | np.ndarray, xp: ModuleType) -> TensorVariable:
        distance, slope = self.distance_and_slope(phi, xp)
        return xp.log(slope) - self.rate * distance + np.log(self.rate / -np.expm1(-self.rate))


class PCMixingRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "curve")

    def __init__(self, curve: MixingCurve, **props: object) -> None:
        self.curve = curve
        print_as(self, "PCMixing")
        super().__init__(**{"name": "pc_mixing", "signature": "->()", "dtype": "float64"} | props)

    def prior(self, size: Size) -> TensorVariable:
        return self(size=size, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    def rng_fn(self, rng: np.random.Generator, size: tuple[int, ...] | None) -> np.ndarray:
        rate, phi = self.curve.rate, np.linspace(0, 1, 4001) ** 2
        distance = -np.log1p(rng.random(size) * np.expm1(-rate)) / rate
        return np.interp(distance, self.curve.distance_and_slope(phi, np)[0], phi)


class PCMixing(UnitContinuous):
    """The prior on phi of `BYM2` for which P(phi < upper) = alpha.

    It is exponential in d(phi) = sqrt(2 KLD) from the model without spatial structure,
    truncated at phi = 1. The divergence is taken on the plane of the sum-to-zero constraints,
    where d(1) is finite, so no mass piles up against one.

    Examples
    --------
    >>> prior = slm.PCMixing.dist(W, upper=0.5, alpha=2 / 3)
    """

    @classmethod
    def dist(
        cls,
        W: WeightsSource,
        upper: float = 0.5,
        alpha: float = 2 / 3,
        *,
        shape: Size = None,
        size: Size = None,
    ) -> TensorVariable:
        from scipy.optimize import brentq

        if not (0 < upper < 1 and 0 < alpha < 1):
            raise ValueError("P(phi < upper) = alpha needs upper and alpha between 0 and 1.")
        curve = _distance_curve(as_weights(W).symmetric_links())
        share = curve.distance_and_slope(upper, np)[0]
        rate = brentq(lambda r: np.expm1(-r * share) / np.expm1(-r) - alpha, -500.1, 1e9)
        return PCMixingRV(curve._replace(rate=float(rate))).prior(size if shape is None else shape)


@register_logp(PCMixingRV)
def _mixing_logp(
    op: PCMixingRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **kwargs: object
) -> TensorVariable:
    (phi,) = values
    return pt.switch((phi >= 0) & (phi <= 1), op.curve.log_density(phi, pt), -np.inf)


@register_support_point(PCMixingRV)
def _mixing_support_point(
    op: PCMixingRV, rv: TensorVariable, *inputs: TensorVariable
) -> TensorVariable:
    return pt.full(rv.shape, 0.5)


@register_transform(PCMixingRV)
def _mixing_transform(op: PCMixingRV, rv: TensorVariable) -> Transform:
    return logodds


def _distance_curve(links: sparse.csr_array) -> MixingCurve:
    """Interpolate d(phi) / phi, which is smooth in log(phi + shift), through exact values."""
    field = besag(links, scale=True)
    if field.constraints is None:
        raise ValueError("W has no links, so there is no spatial share to put a prior on.")
    excess_trace = field.unit_gaussian().variances().sum() - field.rank
    entries = sparse.tril(field.structures[0], format="coo")
    symbolic = analyse(field.n, entries.row, entries.col)
    shift = min(10 / field.n, 1.0)

    def log_ratio(s: float) -> float:
        phi = shift * np.expm1((s + 1) / 2 * np.log1p(1 / shift))
        mixed = symbolic.factor((1 - phi) * entries.data + phi * (entries.row == entries.col))
        on_plane = mixed.logdet - (field.n - field.rank) * np.log(phi)
        divergence = phi * excess_trace - (on_plane - field.unit_log_determinant)
        return float(np.log(divergence) / 2 - np.log(phi))

    series = Chebyshev.interpolate(np.vectorize(log_ratio, otypes=[float]), 13)
    coefficients = (series - series(1.0)).convert(kind=Polynomial).coef
    return MixingCurve(shift, tuple(coefficients.tolist()))
