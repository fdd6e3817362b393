"""Normal densities with independent elements, or with a covariance matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Op
from scipy import linalg, sparse

from pymc_slm.inference.lgm import Affine, Factor, LatentModel, Point, Scalar
from pymc_slm.inference.reader.computed import MOST_SCALARS, at_each_theta, remembered, tie
from pymc_slm.inference.reader.elementwise import combine
from pymc_slm.inference.reader.operations import scaled_matrix
from pymc_slm.inference.reader.values import (
    Pointwise,
    Unsupported,
    Value,
    as_affine,
    as_scalar,
    axes_of,
    broadcast,
    given_theta,
)
from pymc_slm.numerics.fields.constrained import log_gram
from pymc_slm.numerics.likelihoods.base import LOG_2PI

ONE = Scalar(lambda point: np.ones(len(point)), ())


class Reading(NamedTuple):
    """A factor, and its residual as a function of the variable with the mean left out."""

    factor: Factor
    filter: Callable[[Affine], Affine] = lambda x: x


def total(value: Affine) -> Scalar:
    return as_scalar(value.apply(np.ones((1, value.size))), "a log-determinant")


def independent(name: str, residual: Affine, sigma: Value, kept: float = 1.0) -> Factor:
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
    normaliser = total(log_sigma * (-kept * residual.size / max(log_sigma.size, 1)))
    return Factor(name, residual.ravel(), structures, normaliser)


def normal(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    mu, sigma = params
    given_theta(sigma, f"sigma of {name!r}")
    residual = x - as_affine(mu, f"the mean of {name!r}")
    if not (isinstance(sigma, Pointwise) and x.blocks):
        return Reading(independent(name, residual, sigma))
    sds = remembered(broadcast(sigma, residual.shape))
    return _whitened(
        name,
        residual,
        lambda theta, columns: columns / sds(theta).reshape(-1, 1),
        lambda theta: np.log(sds(theta)).sum(),
        axes_of(sigma),
        model,
    )


def zero_sum(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    first, planes = len(x.shape) - op.ndim_supp, []
    for axis in range(first, len(x.shape)):
        # The sums along earlier axes imply those at their last level.
        rows = [n - (first <= other < axis) for other, n in enumerate(x.shape)]
        parts = [sparse.eye_array(count, n) for count, n in zip(rows, x.shape, strict=True)]
        parts[axis] = np.ones((1, x.shape[axis]))
        planes.append(reduce(sparse.kron, parts, sparse.eye_array(1)))
    sums = sparse.csr_array(sparse.vstack(planes))
    factor = independent(name, x, params[0], 1 - sums.shape[0] / x.size)
    return Reading(replace(factor, constraints=x.apply(sums), log_plane=log_gram(sums) / 2))


def multivariate(
    name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading:
    role, covariance, length = f"the covariance of {name!r}", params[1], x.shape[-1]
    given_theta(covariance, role)
    if np.prod(covariance.shape) != length**2:
        raise Unsupported("it has a batch of covariance matrices: write one variable for each")
    residual = x - as_affine(params[0], f"the mean of {name!r}")
    if not isinstance(covariance, Pointwise) and len(Affine.of(covariance).terms) == 1:
        return _scaled(name, residual, *scaled_matrix(as_affine(covariance, role)))
    root = at_each_theta(lambda own: _root(own.reshape(length, length)), [covariance], model)
    if length**2 <= MOST_SCALARS:
        return _entry_by_entry(name, residual, Affine.of(root))
    roots, copies = remembered(root), x.size // length

    def whiten(theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        parts, lower = np.split(columns, copies), roots(theta)
        solve = linalg.solve_triangular
        return np.vstack([solve(lower, part, lower=True, check_finite=False) for part in parts])

    def log_scale(theta: np.ndarray) -> float:
        return copies * np.log(np.diag(roots(theta))).sum()

    return _whitened(name, residual, whiten, log_scale, axes_of(covariance), model)


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.full(covariance.shape, np.nan)


def _scaled(name: str, residual: Affine, scale: Affine, covariance: np.ndarray) -> Reading:
    length = residual.shape[-1]
    covariance, copies = covariance.reshape(length, length), residual.size // length
    if np.isnan(log_determinant := 2 * np.log(np.diag(_root(covariance))).sum()):
        raise ValueError(f"the covariance of {name!r} is not positive definite.")
    precision = np.linalg.inv(covariance)
    matrix = sparse.kron(sparse.eye_array(copies), (precision + precision.T) / 2, format="csr")
    log_scale = Affine.of(combine(ps.log, scale)) + LOG_2PI
    normaliser = total((log_scale * length + log_determinant) * (-copies / 2))
    weight = as_scalar(combine(ps.reciprocal, scale), f"the covariance of {name!r}")
    return Reading(Factor(name, residual.ravel(), [(weight, matrix)], normaliser))


def _entry_by_entry(name: str, residual: Affine, root: Affine) -> Reading:
    """Many copies of a short vector, as correlated slopes are, stay sparse."""
    length, axes = residual.shape[-1], root.axes
    copies = residual.size // length

    def invert(point: Point) -> np.ndarray:
        inverse = np.linalg.inv(root.value(point).reshape(-1, length, length))
        return inverse.mT @ inverse

    def normaliser(point: Point) -> np.ndarray:
        logs = np.log(root.value(point)[:, :: length + 1]) + LOG_2PI / 2
        return -copies * logs.sum(axis=1)

    precision, structures = Scalar(invert, axes), []
    for i, j in zip(*np.tril_indices(length), strict=True):
        unit = np.zeros((length, length))
        unit[i, j] = unit[j, i] = 1
        weight = Scalar(lambda point, i=i, j=j: precision(point)[:, i, j], axes)  # type: ignore[misc]
        structures.append((weight, sparse.kron(sparse.eye_array(copies), unit, format="csr")))
    return Reading(Factor(name, residual.ravel(), structures, Scalar(normaliser, axes)))


def _whitened(
    name: str,
    residual: Affine,
    whiten: Callable[[np.ndarray, np.ndarray], np.ndarray],
    log_scale: Callable[[np.ndarray], float],
    axes: frozenset[int],
    model: LatentModel,
) -> Reading:
    """Standard normals that are tied to the residual."""

    def normaliser(point: Point) -> np.ndarray:
        return -np.array(list(map(log_scale, point.theta))) - residual.size * LOG_2PI / 2

    def no_filter(x: Affine) -> Affine:
        raise ValueError(
            f"{name!r} has a dense covariance, for which INLA gives no leave-one-out criteria. "
            "Compare such models by their marginal likelihoods, without criteria=True."
        )

    white = tie(residual, whiten, (residual.size,), axes, model)
    unit = sparse.eye_array(residual.size, format="csr")
    return Reading(Factor(name, white, [(ONE, unit)], Scalar(normaliser, axes)), no_filter)
