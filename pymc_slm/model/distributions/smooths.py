"""Smooth functions of a covariate, and fields on a lattice."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_slm.model.distributions.arguments import FieldKeywords, Parameter
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.numerics import fields


def locations_of(locations: ArrayLike | None, n: int | None) -> np.ndarray:
    if (locations is None) == (n is None):
        raise ValueError("Pass either locations, or n for that many equally spaced ones.")
    return np.asarray(locations) if n is None else np.arange(n)


def _walk(
    order: int, at: np.ndarray, scale: bool, trend_sigma: float, cyclic: bool, period: float | None
) -> fields.Field:
    if cyclic:
        return fields.cyclic_walk(order, at, scale, period)
    if period is not None:
        raise ValueError("period is the length of a cycle. Pass cyclic=True with it.")
    return fields.random_walk(order, at, scale, trend_sigma)


class RW1(FieldDistribution):
    """A random walk: x[i+1] - x[i] ~ Normal(0, variance sigma**2 * gap). It sums to zero.

    Parameters
    ----------
    sigma, tau : scalar
    locations : increasing vector
        Or pass `n`, for the locations 0 to n - 1.
    scale : bool
        Scale the field so that its marginal sds have geometric mean sigma.
    cyclic : bool
        Join the last location to the first.
    period : float, optional
        The length of that cycle. By default the step that closes it is the median gap.

    Examples
    --------
    >>> years, index = np.unique(panel["year"], return_inverse=True)
    >>> with pm.Model():
    ...     effect = slm.RW1("f", sigma=pm.HalfNormal("sigma"), locations=years)[index]
    """

    @classmethod
    def dist(
        cls,
        *,
        locations: ArrayLike | None = None,
        n: int | None = None,
        scale: bool = False,
        cyclic: bool = False,
        period: float | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        field = _walk(1, locations_of(locations, n), scale, 1.0, cyclic, period)
        return field_variable(field, **kwargs)


class RW2(FieldDistribution):
    """A smooth whose slope changes at each location by Normal(0, variance sigma**2 * mean gap).

    It sums to zero. The slope from its first to its last value, per sd of the locations, is
    Normal(0, trend_sigma). Other arguments are those of `RW1`.

    Examples
    --------
    >>> values, index = np.unique(data["NOX"], return_inverse=True)
    >>> with pm.Model():
    ...     effect = slm.RW2("f", sigma=pm.HalfNormal("sigma"), locations=values, scale=True)[index]
    """

    @classmethod
    def dist(
        cls,
        *,
        locations: ArrayLike | None = None,
        n: int | None = None,
        scale: bool = False,
        trend_sigma: float = 10.0,
        cyclic: bool = False,
        period: float | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        field = _walk(2, locations_of(locations, n), scale, trend_sigma, cyclic, period)
        return field_variable(field, **kwargs)


class RW2D(FieldDistribution):
    """A thin-plate smooth on a lattice, as a vector of nrow * ncol cells taken row by row.

    Its energy is the sum of x_rr**2 + 2 x_rc**2 + x_cc**2 in second differences, over sigma**2.
    It sums to zero, and each of its two slopes between the corners has the prior of `RW2`.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.RW2D("u", sigma=pm.HalfNormal("sigma"), nrow=10, ncol=10)
    """

    @classmethod
    def dist(
        cls,
        *,
        nrow: int,
        ncol: int,
        scale: bool = False,
        trend_sigma: float = 10.0,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        return field_variable(fields.thin_plate(nrow, ncol, scale, trend_sigma), **kwargs)


class Matern2D(FieldDistribution):
    """A Matérn field on a lattice, as a vector of nrow * ncol cells taken row by row.

    The precision is (k**2 I + R)**(nu + 1) / (4 pi nu k**(2 nu) sigma**2), where R is the
    lattice's Laplacian and k = sqrt(8 nu) / range. For scattered points, see `Matern`.

    Parameters
    ----------
    range : scalar
        The distance, in cells, at which the correlation falls to about 0.14.
    sigma, tau : scalar
        The marginal sd far from the edges. Within a range of an edge the sd is larger.
    nu : 1, 2 or 3
        The smoothness.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.Matern2D("u", range=pm.Gamma("range", 4, 1), sigma=1.0, nrow=10, ncol=10)
    """

    @classmethod
    def dist(
        cls, *, range: Parameter, nrow: int, ncol: int, nu: int = 1, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        return field_variable(fields.MaternField(nrow, ncol, nu), (range,), **kwargs)
