"""Gaussian distributions, latent or observed, as factors of the joint density."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Op
from scipy import sparse

from pymc_slm.distributions.flat import FlatEffectsRV
from pymc_slm.distributions.variable import FieldRV, check_fixed
from pymc_slm.fields import EXACT, ROUGH
from pymc_slm.fields.constrained import log_gram
from pymc_slm.lgm import Affine, Factor, LatentModel, Point, Scalar, concatenate
from pymc_slm.lgm.model import Dot
from pymc_slm.likelihoods.base import LOG_2PI
from pymc_slm.reader.elementwise import combine
from pymc_slm.reader.operations import scaled_matrix
from pymc_slm.reader.values import Unsupported, Value, as_affine, as_scalar, given_theta

ONE = Scalar(lambda point: np.ones(len(point)), ())


class Reading(NamedTuple):
    """A factor, and its residual as a function of the variable with the mean left out."""

    factor: Factor
    filter: Callable[[Affine], Affine] = lambda x: x


def is_gaussian(op: Op) -> bool:
    return type(op).__name__ in _READERS


def read_gaussian(
    name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading | None:
    """The density of x under `op`, or None if it is flat."""
    return _READERS[type(op).__name__](name, op, x, params, model)


def _total(value: Affine) -> Scalar:
    return as_scalar(value.apply(np.ones((1, value.size))), "a log-determinant")


def _independent(
    name: str, residual: Affine, sigma: Value, kept: float = 1.0, **extra: Any
) -> Factor:
    """Independent normal residuals, of which a share `kept` remains after constraints."""
    role = f"sigma of {name!r}"
    given_theta(sigma, role)
    if isinstance(sigma, np.ndarray) and not (sigma > 0).all():
        raise ValueError(f"{role} must be positive.")
    precision = as_affine(combine(ps.pow, sigma, np.array(-2.0)), role)
    log_sigma = as_affine(combine(ps.log, sigma), role) + LOG_2PI / 2
    pointers = np.arange(residual.size + 1)
    structures = [
        (
            Scalar(lambda point, key=key: point.product(key), precision.axes),  # type: ignore[misc]
            sparse.csr_array((column[:, 0], pointers[:-1], pointers), (residual.size,) * 2),
        )
        for (key, _), column in precision.broadcast_to(residual.shape).terms.items()
    ]
    normaliser = _total(log_sigma * (-kept * residual.size / max(log_sigma.size, 1)))
    return Factor(name, residual.ravel(), structures, normaliser, **extra)


def _normal(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    mu, sigma = params
    given_theta(sigma, f"sigma of {name!r}")
    return Reading(_independent(name, x - as_affine(mu, f"the mean of {name!r}"), sigma))


def _zero_sum(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    if op.ndim_supp != 1:
        raise Unsupported("it sums to zero along several axes")
    length = x.shape[-1]
    sums = sparse.kron(sparse.eye_array(x.size // length), np.ones((1, length)), format="csr")
    plane = {"constraints": x.apply(sums), "log_plane": log_gram(sums) / 2}
    return Reading(_independent(name, x, params[0], 1 - 1 / length, **plane))


def _multivariate(
    name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading:
    role = f"the covariance of {name!r}"
    given_theta(params[1], role)
    scale, covariance = scaled_matrix(as_affine(params[1], role))
    length = x.shape[-1]
    if covariance.size != length**2:
        raise Unsupported("it has a batch of covariance matrices")
    covariance, copies = covariance.reshape(length, length), x.size // length
    try:
        log_determinant = 2 * np.log(np.diag(np.linalg.cholesky(covariance))).sum()
    except np.linalg.LinAlgError as error:
        raise ValueError(f"{role} is not positive definite.") from error
    precision = np.linalg.inv(covariance)
    matrix = sparse.kron(sparse.eye_array(copies), (precision + precision.T) / 2, format="csr")
    log_scale = Affine.of(combine(ps.log, scale)) + LOG_2PI
    normaliser = _total((log_scale * length + log_determinant) * (-copies / 2))
    residual = (x - as_affine(params[0], f"the mean of {name!r}")).ravel()
    weight = as_scalar(combine(ps.reciprocal, scale), role)
    return Reading(Factor(name, residual, [(weight, matrix)], normaliser))


def _field(
    name: str, op: FieldRV, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading:
    field, arguments = op.field, op.arguments(params)
    if x.size != field.n:
        if x.shape[-1] != field.n:
            raise ValueError(f"{name!r} has length {x.shape[-1]}, but W has {field.n} areas.")
        raise Unsupported("it is a batch of fields; write one variable for each")
    sigma = as_scalar(arguments.sigma, f"sigma of {name!r}")
    if not sigma.axes and not sigma(Point(np.zeros((1, 0))))[0] > 0:
        raise ValueError(f"sigma of {name!r} must be positive.")
    shape = []
    for parameter, value in zip(field.parameters, arguments.shape, strict=True):
        shape.append(as_scalar(value, f"{parameter} of {name!r}"))
        lowest, highest = _range(shape[-1], model)
        field.check(parameter, lowest, highest)
        if lowest == highest:
            check_fixed(field, parameter, lowest)
        for axis in shape[-1].axes:
            model.poles[axis] = max(model.poles.get(axis, 0), field.pole_order)
        if parameter.startswith("range"):
            model.ranges |= shape[-1].axes - sigma.axes
    model.has_costly_determinant |= any(curve.is_costly for curve in field.curves)
    axes = sigma.axes.union(*(scalar.axes for scalar in shape))

    def residual(value: Affine, mu: Affine, dot: Dot = lambda m, v: v.apply(m)) -> Affine:
        parameters = [Affine.of(parameter).reshape() for parameter in arguments.shape]
        return field.residual(value.ravel(), mu, parameters, dot)

    def weight(k: int) -> Scalar:
        return Scalar(lambda p: field.weights([s(p) for s in shape])[k] / sigma(p) ** 2, axes)

    def normaliser(point: Point) -> np.ndarray:
        values = [scalar(point) for scalar in shape]
        return field.log_normaliser(sigma(point), values, ROUGH if point.rough else EXACT)

    mean = as_affine(arguments.mu, f"mu of {name!r}").ravel()
    r = residual(x, mean)
    structures = [(weight(k), matrix) for k, matrix in enumerate(field.structures)]
    if field.fixed is not None:
        structures.append((ONE, field.fixed))
    planes = [] if field.constraints is None else [r.apply(field.constraints)]
    if op.benchmark:
        total = as_affine(arguments.total, f"the constraint on {name!r}")
        planes.append(x.apply(op.benchmark.matrix) - total.ravel())
    if planes and not x.blocks:
        raise ValueError(f"{name!r} has constraints, so it cannot be observed without noise.")
    factor = Factor(
        name,
        r,
        structures,
        Scalar(normaliser, axes),
        concatenate(planes) if planes else None,
        0.0 if field.constraints is None else log_gram(field.constraints) / 2,
        field.pins,
        lambda dot: residual(x, mean, dot),
    )
    return Reading(factor, lambda value: residual(value, Affine([], (field.n,))))


def _flat_effects(
    name: str, op: FlatEffectsRV, x: Affine, params: Sequence[Value], model: LatentModel
) -> None:
    inputs = [as_scalar(value, f"a parameter of {name!r}") for value in params]

    def log_height(point: Point) -> np.ndarray:
        return op.log_height([scalar(point) for scalar in inputs], ROUGH if point.rough else EXACT)

    model.potentials.append(Scalar(log_height, {axis for each in inputs for axis in each.axes}))


def _range(scalar: Scalar, model: LatentModel) -> tuple[float, float]:
    """The least and greatest value that the priors let a function of theta take."""
    limits = [pair for hyper in model.hypers for pair in zip(hyper.lower, hyper.upper, strict=True)]
    axes, probes = sorted(scalar.axes), []
    for axis in axes:
        lower, upper = np.clip(limits[axis], -1e12, 1e12)
        probes.append(np.linspace(lower, upper, 9 if len(axes) <= 3 else 2))
    corners = np.array(list(product(*probes)))
    theta = np.zeros((len(corners), len(limits)))
    theta[:, axes] = corners
    values = scalar(Point(theta))
    return float(np.nanmin(values)), float(np.nanmax(values))


_READERS: dict[str, Callable[..., Reading | None]] = {
    "FieldRV": _field,
    "VariedFieldRV": _field,
    "FlatEffectsRV": _flat_effects,
    "FlatRV": lambda *arguments: None,
    "MvNormalRV": _multivariate,
    "NormalRV": _normal,
    "ZeroSumNormalRV": _zero_sum,
}
