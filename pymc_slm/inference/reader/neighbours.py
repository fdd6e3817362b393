"""`pm.ICAR` and `pm.CAR`, with the densities that PyMC gives them, on sparse matrices."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from pytensor.graph import Op
from scipy import sparse
from scipy.sparse import csgraph

from pymc_slm.inference.lgm import Affine, Factor, LatentModel, Point, Scalar, concatenate
from pymc_slm.inference.lgm.model import Dot
from pymc_slm.inference.reader.normals import Reading
from pymc_slm.inference.reader.values import Unsupported, Value, as_affine, as_scalar, is_constant
from pymc_slm.numerics.likelihoods.base import LOG_2PI
from pymc_slm.weights import Weights


def _adjacency(name: str, W: Value, x: Affine) -> sparse.csr_array:
    if not is_constant(W):
        raise Unsupported("its W is not a constant")
    if x.size != W.shape[-1]:
        raise Unsupported("it is a batch of fields: write one variable for each")
    matrix = sparse.csr_array(W.reshape(x.size, x.size), dtype=float)
    if (abs(matrix - matrix.T) > 1e-8 * abs(matrix).max()).nnz or matrix.min() < 0:
        raise ValueError(f"W of {name!r} must be symmetric, with no negative entry.")
    return matrix


def icar(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    """PyMC holds the sum near zero softly, and has no power of sigma to normalise."""
    W, n = _adjacency(name, params[0], x), x.size
    sigma = as_scalar(params[1], f"sigma of {name!r}")
    looseness = as_scalar(params[2], f"zero_sum_stdev of {name!r}")
    if sigma.axes:
        model.doubts.append(
            f"pm.ICAR's density lacks the power of sigma that would normalise it, so the sigma of "
            f"{name!r} is not estimated as an sd, by INLA or by NUTS. Write sigma * pm.ICAR(W=W)"
        )
    if not x.blocks:
        raise Unsupported("it is an observed pm.ICAR, which is no distribution for data")

    def residual(dot: Dot) -> Affine:
        return concatenate([x.ravel(), dot(sparse.csr_array(np.ones((1, n))), x.ravel())])

    laplacian = sparse.block_diag([csgraph.laplacian(W), [[0.0]]], format="csr")
    structures = [
        (Scalar(lambda point: sigma(point) ** -2.0, sigma.axes), sparse.csr_array(laplacian)),
        (
            Scalar(lambda point: (n * looseness(point)) ** -2.0, looseness.axes),
            sparse.csr_array(([1.0], ([n], [n])), (n + 1, n + 1)),
        ),
    ]
    normaliser = Scalar(lambda point: -np.log(n * looseness(point)) - LOG_2PI / 2, looseness.axes)
    pins = np.unique(csgraph.connected_components(W)[1], return_index=True)[1]
    whole = residual(lambda matrix, value: value.apply(matrix))
    return Reading(Factor(name, whole, structures, normaliser, pins=pins, residual_by=residual))


def car(name: str, op: Op, x: Affine, params: Sequence[Value], model: LatentModel) -> Reading:
    """Precision tau (D - alpha W). The constant that PyMC drops is kept, for the evidence."""
    W = _adjacency(name, params[1], x)
    alpha, tau = (
        as_scalar(params[2], f"alpha of {name!r}"),
        as_scalar(params[3], f"tau of {name!r}"),
    )
    degrees, axes = W.sum(axis=0), alpha.axes | tau.axes
    if not degrees.all() or W.diagonal().any():
        raise ValueError(
            f"In the W of {name!r}, every area needs a neighbour, and none may be its own. For a "
            "map with islands, use slm.Leroux or slm.BYM2."
        )
    weights = cache(lambda: Weights(W, style="row"))
    for axis in alpha.axes:
        model.poles[axis] = max(model.poles.get(axis, 0), 1)

    def normaliser(point: Point) -> np.ndarray:
        inside = np.abs(alpha(point)) < 1
        log_determinant = np.where(inside, weights().curve(alpha(point) * inside), -np.inf)
        return (
            log_determinant + np.log(degrees).sum() + x.size * (np.log(tau(point)) - LOG_2PI)
        ) / 2

    structures = [
        (tau, sparse.diags_array(degrees, format="csr")),
        (Scalar(lambda point: -tau(point) * alpha(point), axes), W),
    ]
    residual = (x - as_affine(params[0], f"mu of {name!r}")).ravel()
    return Reading(Factor(name, residual, structures, Scalar(normaliser, axes)))
