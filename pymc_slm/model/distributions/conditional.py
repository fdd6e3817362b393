"""The CAR family. D holds the row sums of the symmetric links of W, and R = D - W."""

from typing import Unpack

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_slm.model.distributions.arguments import (
    Dims,
    FieldKeywords,
    Hint,
    Matrix,
    Parameter,
    WeightsSource,
)
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.model.distributions.generic import FieldVariable
from pymc_slm.model.distributions.graphs import fixed_value, is_random
from pymc_slm.model.distributions.support import support
from pymc_slm.numerics import fields
from pymc_slm.weights import Weights, as_weights


def _links(W: WeightsSource) -> sparse.csr_array:
    return as_weights(W).symmetric_links()


class ICAR(FieldDistribution):
    """The intrinsic CAR (besag) field: x - mu has precision R / sigma**2.

    It sums to zero in each connected component, and an island is Normal(0, sigma**2).

    Parameters
    ----------
    sigma, tau : scalar
    W : Weights with symmetric links
    scale : bool
        Scale each component so that its marginal sds have geometric mean sigma.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.ICAR("u", sigma=pm.HalfNormal("sigma"), W=W)
    """

    @classmethod
    def dist(
        cls, *, W: WeightsSource, scale: bool = False, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        return field_variable(fields.besag(_links(W), scale), **kwargs)


class Leroux(FieldDistribution):
    """x - mu has precision ((1 - lam) I + lam R) / sigma**2, for lam in [0, 1).

    Examples
    --------
    >>> with pm.Model():
    ...     slm.Leroux("u", lam=pm.Uniform("lam", 0, 1), sigma=pm.HalfNormal("sigma"), W=W)
    """

    @classmethod
    def dist(
        cls, *, lam: Parameter, W: WeightsSource, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        return field_variable(fields.LerouxField(_links(W)), (lam,), **kwargs)


class CAR(FieldDistribution):
    """x - mu has precision (D - alpha W) / sigma**2. An island is Normal(0, sigma**2).

    Examples
    --------
    >>> with pm.Model():
    ...     slm.CAR("u", alpha=pm.Uniform("alpha", 0, 1), sigma=pm.HalfNormal("sigma"), W=W)
    """

    @classmethod
    def dist(
        cls, *, alpha: Parameter, W: WeightsSource, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        return field_variable(fields.CARField(_links(W)), (alpha,), **kwargs)


class BesagProper(FieldDistribution):
    """x - mu has precision (d I + R) / sigma**2, for d > 0.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.BesagProper("u", d=pm.Gamma("d", 1, 1), sigma=pm.HalfNormal("sigma"), W=W)
    """

    @classmethod
    def dist(
        cls, *, d: Parameter, W: WeightsSource, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        return field_variable(fields.BesagProperField(_links(W)), (d,), **kwargs)


class Generic1(FieldDistribution):
    """x - mu has precision (I - beta C / c) / sigma**2, where c is C's largest eigenvalue.

    `C` is any symmetric matrix, or a `Weights`, whose symmetric links are then used.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.Generic1("u", beta=pm.Uniform("b", 0, 1), sigma=1.0, C=W.sparse + W.sparse.T)
    """

    @classmethod
    def dist(
        cls, *, beta: Parameter, C: WeightsSource, **kwargs: Unpack[FieldKeywords]
    ) -> TensorVariable:
        matrix = _links(C) if isinstance(C, Weights) else C
        return field_variable(fields.Generic1Field(matrix), (beta,), **kwargs)


class GMRF(FieldDistribution):
    """x - mu has precision `structure` / sigma**2, on the plane ``constraints @ (x - mu) = 0``.

    Parameters
    ----------
    structure : symmetric positive semi-definite matrix, sparse or dense
    constraints : matrix, optional
        Must remove the null space of `structure`. By default they are that null space.

    Examples
    --------
    >>> Q = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    >>> with pm.Model():
    ...     slm.GMRF("u", structure=Q, constraints=np.ones(3), sigma=pm.HalfNormal("sigma"))
    """

    @classmethod
    def dist(
        cls,
        *,
        structure: Matrix,
        constraints: Matrix | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        return field_variable(fields.generic(structure, constraints), **kwargs)


def BYM(
    name: str,
    *,
    W: WeightsSource,
    sigma_spatial: Parameter | None = None,
    sigma_iid: Parameter | None = None,
    tau_spatial: Parameter | None = None,
    tau_iid: Parameter | None = None,
    scale: bool = False,
    mu: TensorVariable | float = 0.0,
    hint: Hint | None = None,
    dims: Dims = None,
) -> TensorVariable:
    """mu + ICAR(sigma_spatial) + Normal(0, sigma_iid): the field of Besag, York and Mollié.

    Registers `{name}_spatial` and `{name}_iid`, and returns their Deterministic sum.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.BYM("u", sigma_spatial=pm.HalfNormal("s"), sigma_iid=pm.HalfNormal("v"), W=W)
    """
    W = as_weights(W)
    spatial = ICAR(
        f"{name}_spatial", sigma=sigma_spatial, tau=tau_spatial, W=W, scale=scale, dims=dims
    )
    iid = FieldVariable(
        f"{name}_iid",
        field=fields.independent(W.n),
        sigma=sigma_iid,
        tau=tau_iid,
        hint=None if hint is None else (hint[0] - mu - spatial, hint[1]),
        dims=dims,
    )
    return pm.Deterministic(name, mu + spatial + iid, dims=dims)


def BYM2(
    name: str,
    *,
    phi: TensorVariable | float,
    W: WeightsSource,
    sigma: TensorVariable | float | None = None,
    tau: TensorVariable | float | None = None,
    mu: TensorVariable | float = 0.0,
    hint: Hint | None = None,
    dims: Dims = None,
) -> TensorVariable:
    """mu + sigma (sqrt(phi) u + sqrt(1 - phi) v), with u a scaled ICAR and v standard normal.

    sigma is the total sd, and phi in (0, 1) the spatial share of the variance. Registers the two
    terms as `{name}_spatial` and `{name}_iid`, and returns their Deterministic sum.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.BYM2("u", sigma=slm.PCSigma("sigma", 1, 0.01), phi=slm.PCMixing("phi", W), W=W)
    """
    if sigma is not None and tau is not None:
        raise ValueError("Pass sigma or tau, not both: tau is 1 / sigma**2.")
    total = tau**-0.5 if tau is not None else 1.0 if sigma is None else sigma
    value = fixed_value(phi)
    if value is not None and not 0 < value < 1:
        raise ValueError(f"phi must lie strictly between 0 and 1; it is {value}.")
    if value is None and is_random(phi) and np.abs(np.array(support(phi)) - 0.5).max() > 0.5:
        raise ValueError("The prior of phi reaches past (0, 1). Use slm.PCMixing or pm.Beta.")
    return BYM(
        name,
        W=W,
        sigma_spatial=total * phi**0.5,
        sigma_iid=total * (1 - phi) ** 0.5,
        scale=True,
        mu=mu,
        hint=hint,
        dims=dims,
    )
