"""The spatial lag, spatial error and combined distributions."""

from typing import Unpack

from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_slm.model.distributions.arguments import FieldKeywords, Parameter, WeightsSource
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.model.distributions.reweighted import autoregression
from pymc_slm.weights import Weights, as_weights
from pymc_slm.weights.estimated import Bound


class SpatialLag(FieldDistribution):
    """x = (I - rho W)^-1 (mu + e), with e ~ Normal(0, sigma**2 / case_weights).

    Parameters
    ----------
    mu : scalar or vector
        What enters the spatial filter, usually ``X @ beta``.
    rho : scalar
        Within ``W.rho_bounds``.
    sigma, tau : scalar or vector
        The sd of e, or its precision.
    W : Weights, or anything that `Weights` takes
        A `Blend` or a `Decay` adds its own variable, and its `at(variable)` takes one of yours.
    case_weights : vector, optional
    nu : scalar, optional
        Makes e Student t, with sigma as its scale.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, rho = pm.Normal("b") * data["RM"].to_numpy(), pm.Uniform("rho", -1, 1)
    ...     slm.SpatialLag("y", mu=mu, rho=rho, sigma=5, W=W, observed=data["CMEDV"])
    """

    @classmethod
    def dist(
        cls,
        *,
        rho: Parameter,
        W: WeightsSource,
        case_weights: ArrayLike | None = None,
        nu: Parameter | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        own = autoregression("SpatialLag", {"rho": rho}, {"rho": W}, case_weights)
        return field_variable(*own, nu=nu, **kwargs)


class SpatialError(FieldDistribution):
    """x = mu + (I - lam W)^-1 e, with e ~ Normal(0, sigma**2 / case_weights).

    The arguments are those of `SpatialLag`, with `lam` in place of `rho`.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, lam = pm.Normal("b") * data["RM"].to_numpy(), pm.Uniform("lam", -1, 1)
    ...     slm.SpatialError("y", mu=mu, lam=lam, sigma=5, W=W, observed=data["CMEDV"])
    """

    @classmethod
    def dist(
        cls,
        *,
        lam: Parameter,
        W: WeightsSource,
        case_weights: ArrayLike | None = None,
        nu: Parameter | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        own = autoregression("SpatialError", {"lam": lam}, {"lam": W}, case_weights)
        return field_variable(*own, nu=nu, **kwargs)


class SAC(FieldDistribution):
    """x = (I - rho W)^-1 (mu + (I - lam M)^-1 e), with e ~ Normal(0, sigma**2 / case_weights).

    The arguments are those of `SpatialLag`, with `lam` and its matrix `M` (default `W`).

    Examples
    --------
    >>> with pm.Model():
    ...     rho, lam = pm.Uniform("rho", -1, 1), pm.Uniform("lam", -1, 1)
    ...     slm.SAC("y", mu=pm.Flat("b"), rho=rho, lam=lam, sigma=5, W=W, observed=data["CMEDV"])
    """

    @classmethod
    def dist(
        cls,
        *,
        rho: Parameter,
        lam: Parameter,
        W: WeightsSource,
        M: WeightsSource | None = None,
        case_weights: ArrayLike | None = None,
        nu: Parameter | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        lag = W if isinstance(W, Bound | Weights) else as_weights(W)
        sources = {"rho": lag, "lam": lag if M is None else M}
        own = autoregression("SAC", {"rho": rho, "lam": lam}, sources, case_weights)
        return field_variable(*own, nu=nu, **kwargs)
