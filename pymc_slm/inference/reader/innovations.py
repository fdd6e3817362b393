"""Gaussian vectors with an sd for each value, and fields with Student t innovations.

A factor has only a few distinct weights. Where there are more, each innovation becomes a site,
which expectation propagation matches exactly if it is normal.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Affine, LatentModel, Point, Scalar, Sites
from pymc_slm.inference.reader.elementwise import combine
from pymc_slm.inference.reader.gaussians import read_field, read_gaussian
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.normals import Reading, independent
from pymc_slm.inference.reader.values import Pointwise, Value, as_affine, broadcast, given_theta
from pymc_slm.model.distributions.varied import VariedFieldRV, unit_sds
from pymc_slm.numerics import likelihoods

_SHORT = 100


class Innovations(NamedTuple):
    """The density of x is that of these sites, times the Jacobian of their predictors."""

    sites: Sites
    log_jacobian: Scalar
    filter: Callable[[Affine], Affine]


def read_vector(
    name: str, dist: Variable, x: Affine, reader: GraphReader, is_limited: bool
) -> Reading | Innovations | None:
    """As `read_gaussian`. A short or wholly observed Normal has other ways to an sd for each."""
    op = dist.owner.op
    if isinstance(op, VariedFieldRV) and "sds" in op.extras:
        return _of_field(name, op, x, reader.parameters(dist), reader.out)
    suits = type(op) is pm.Normal.rv_type and x.blocks and (is_limited or x.size > _SHORT)
    params = reader.parameters(dist) if suits else ()
    if params and isinstance(params[1], Pointwise):
        residual = x - as_affine(params[0], f"the mean of {name!r}")
        zero = Scalar(lambda point: np.zeros(len(point)), ())
        return Innovations(_sites(name, residual, params[1:]), zero, lambda value: value)
    return read_gaussian(name, dist, x, reader)


def _of_field(
    name: str, op: VariedFieldRV, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading | Innovations:
    standard = read_field(name, op, x, [params[0], np.ones(()), *params[2:]], model)
    factor, extras, unit = standard.factor, op.named(params), unit_sds(op.field)
    constant = np.log(unit * np.sqrt(2 * np.pi)).sum()
    peak = factor.log_normaliser
    log_jacobian = Scalar(lambda point: peak(point) + constant, peak.axes)
    sds = combine(ps.mul, extras["sds"], unit)
    if "nu" in extras or isinstance(combine(ps.pow, sds, np.array(-2.0)), Pointwise):
        scales = [sds, extras["nu"]] if "nu" in extras else [sds]
        return Innovations(_sites(name, factor.residual, scales), log_jacobian, standard.filter)
    plain = independent(name, factor.residual, sds)
    both = plain.log_normaliser, log_jacobian
    total = Scalar(lambda point: both[0](point) + both[1](point), both[0].axes | peak.axes)
    return Reading(
        replace(factor, structures=plain.structures, log_normaliser=total), standard.filter
    )


def _sites(name: str, residual: Affine, scales: Sequence[Value]) -> Sites:
    """`scales` holds the sds, and any degrees of freedom."""
    family = likelihoods.StudentT if len(scales) > 1 else likelihoods.Normal
    parameters: list[Callable[[Point], np.ndarray]] = [
        given_theta(broadcast(each, residual.shape), f"the scale of {name!r}") for each in scales
    ]
    zeros = partial(family, np.zeros(residual.size))
    return Sites(name, residual.ravel(), zeros, tuple(parameters), is_innovation=True)
