"""PyMC's random walks and autoregressions, as a density for the start and one for the steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Factor, Scalar, concatenate
from pymc_slm.inference.reader.elementwise import combine
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.normals import Reading, independent, multivariate, normal
from pymc_slm.inference.reader.values import Unsupported, as_affine, positions, take

_PARTS = {pm.Normal.rv_type: normal, pm.MvNormal.rv_type: multivariate}


def has_gaussian_parts(dist: Variable) -> bool:
    op, inputs = dist.owner.op, dist.owner.inputs
    parts = inputs[:2] if type(op) is pm.RandomWalk.rv_type else inputs[2:3]
    return all(type(part.owner.op) in (*_PARTS, pm.Flat.rv_type) for part in parts)


def random_walk(name: str, dist: Variable, x: Affine, reader: GraphReader) -> Reading:
    """Both parts have time as their first axis."""
    index = np.moveaxis(positions(x.shape), -dist.owner.op.ndim_supp, 0)
    start, step = dist.owner.inputs[:2]

    def steps(value: Affine) -> Affine:
        return value.take(index[1:]) - value.take(index[:-1])

    first = _part(name, start, x.take(index[:1]), reader)
    later = _part(name, step, steps(x), reader)
    return _joined([(later, steps), (first, lambda value: value.take(index[:1]))])


def autoregression(name: str, dist: Variable, x: Affine, reader: GraphReader) -> Reading:
    op, index = dist.owner.op, positions(x.shape)
    rho, sigma = map(reader.value, dist.owner.inputs[:2])
    order, role = op.ar_order, f"the mean of {name!r}"

    def coefficient(k: int) -> Affine:
        return as_affine(take(rho, positions(rho.shape)[..., k, None]), role)

    def innovations(value: Affine) -> Affine:
        out = value.take(index[..., order:])
        for lag in range(1, order + 1):
            earlier = value.take(index[..., order - lag : -lag])
            out -= as_affine(
                combine(ps.mul, coefficient(lag - 1 + op.constant_term), earlier), role
            )
        return out

    def filtered(value: Affine) -> Affine:
        if as_affine(rho, role).blocks:
            raise ValueError(
                f"Leaving out one value of {name!r} is not linear in its coefficients, so INLA "
                'gives no criteria. Write the lags as covariates, or use method="nuts".'
            )
        return innovations(value)

    residual = innovations(x) - (coefficient(0) if op.constant_term else 0.0)
    later = independent(name, residual, take(sigma, positions(sigma.shape)[..., None]))
    first = _part(name, dist.owner.inputs[2], x.take(index[..., :order]), reader)
    return _joined([(later, filtered), (first, lambda value: value.take(index[..., :order]))])


def _part(name: str, dist: Variable, x: Affine, reader: GraphReader) -> Factor | None:
    op, ties = dist.owner.op, len(reader.out.ties)
    if type(op) is pm.Flat.rv_type:
        return None
    found = _PARTS[type(op)](name, op, x, reader.parameters(dist), reader.out)
    if any(tie.block in found.factor.residual.blocks for tie in reader.out.ties[ties:]):
        raise Unsupported("its steps have a dense covariance, or each an sd of its own")
    return found.factor


def _joined(parts: list[tuple[Factor | None, Callable[[Affine], Affine]]]) -> Reading:
    """The product of factors, each given with its filter."""
    kept = [(factor, own) for factor, own in parts if factor is not None]
    if not kept:
        raise Unsupported("both its start and its steps are flat: use pm.Flat")
    factors = [factor for factor, _ in kept]
    blanks = [sparse.csr_array((factor.residual.size,) * 2) for factor in factors]
    structures = [
        (weight, sparse.block_diag([*blanks[:i], matrix, *blanks[i + 1 :]], format="csr"))
        for i, factor in enumerate(factors)
        for weight, matrix in factor.structures
    ]
    normaliser = Scalar(
        lambda point: sum(factor.log_normaliser(point) for factor in factors),  # type: ignore[arg-type, return-value]
        frozenset().union(*(factor.log_normaliser.axes for factor in factors)),
    )
    residual = concatenate([factor.residual for factor in factors])
    whole = replace(factors[0], residual=residual, structures=structures, log_normaliser=normaliser)
    return Reading(whole, lambda value: concatenate([own(value) for _, own in kept]))
