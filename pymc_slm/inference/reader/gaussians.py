"""Gaussian distributions, latent or observed, as factors of the joint density."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Affine, Factor, LatentModel, Point, Scalar, concatenate
from pymc_slm.inference.lgm.explicit import Explicit
from pymc_slm.inference.lgm.model import Dot
from pymc_slm.inference.reader import neighbours, normals, series
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.normals import ONE, Reading
from pymc_slm.inference.reader.values import Unsupported, Value, as_affine, as_scalar
from pymc_slm.model.distributions.flat import FlatEffectsRV
from pymc_slm.model.distributions.variable import FieldRV, check_fixed
from pymc_slm.model.distributions.varied import VariedFieldRV
from pymc_slm.numerics.fields import EXACT, ROUGH, Field
from pymc_slm.numerics.fields.constrained import log_gram

_SECONDS_A_VALUE = 1e-6  # of an explicit precision, for each point of a gradient's stencil


def is_gaussian(dist: Variable) -> bool:
    kind = type(dist.owner.op)
    return kind in _READERS or (kind in _SERIES and series.has_gaussian_parts(dist))


def read_gaussian(name: str, dist: Variable, x: Affine, reader: GraphReader) -> Reading | None:
    """The density of x under `dist`, or None if it is flat."""
    op = dist.owner.op
    if (kind := type(op)) in _SERIES:
        return _SERIES[kind](name, dist, x, reader)
    return _READERS[kind](name, op, x, reader.parameters(dist), reader.out)


def read_field(
    name: str, op: FieldRV, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading:
    field, arguments = op.field, op.arguments(params)
    if x.size != field.n:
        if x.shape[-1] != field.n:
            raise ValueError(f"{name!r} has length {x.shape[-1]}, but W has {field.n} areas.")
        raise Unsupported("it is a batch of fields; write one variable for each")
    if field.is_vast and x.blocks:
        raise Unsupported("it is too large to estimate the weights of both filters; fix W or M")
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
        for axis in shape[-1].axes if parameter in field.dependences else ():
            model.poles[axis] = max(model.poles.get(axis, 0), field.pole_order)
        if parameter.startswith("range"):
            model.ranges |= shape[-1].axes - sigma.axes
    model.has_costly_determinant |= any(curve.is_costly for curve in field.curves)
    axes = sigma.axes.union(*(scalar.axes for scalar in shape))

    def residual(value: Affine, mu: Affine, dot: Dot = lambda m, v: v.apply(m)) -> Affine:
        parameters = [_in_fewest_terms(parameter) for parameter in arguments.shape]
        return field.residual(value.ravel(), mu, parameters, dot)

    def weight(k: int) -> Scalar:
        return Scalar(lambda p: field.weights([s(p) for s in shape])[k] / sigma(p) ** 2, axes)

    def normaliser(point: Point) -> np.ndarray:
        values = [scalar(point) for scalar in shape]
        return field.log_normaliser(sigma(point), values, ROUGH if point.rough else EXACT)

    mean = as_affine(arguments.mu, f"mu of {name!r}").ravel()
    extras = op.named(params) if isinstance(op, VariedFieldRV) else {}
    shift = as_affine(extras.get("shift", np.zeros(())), f"the innovations' mean in {name!r}")
    r = residual(x, mean) - shift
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
        None if field.is_explicit else lambda dot: residual(x, mean, dot) - shift,
        _explicit(field, sigma, shape, axes) if field.is_explicit else None,
    )
    model.computing_seconds += field.is_explicit * _SECONDS_A_VALUE * field.n + field.seconds
    return Reading(factor, lambda value: residual(value, Affine([], (field.n,))))


def _in_fewest_terms(value: Value) -> Affine:
    """An element of a vector comes with a zero for each of the others."""
    return Affine(((key, own) for key, own in Affine.of(value).terms.items() if own.any()), ())


def _explicit(
    field: Field, sigma: Scalar, shape: Sequence[Scalar], axes: frozenset[int]
) -> Explicit:
    @lru_cache(4)  # for the same point and its energies, in each of two threads
    def at(scale: float, *values: float) -> np.ndarray:
        return field.entries(values, EXACT) / scale**2

    def entries(theta: np.ndarray) -> np.ndarray:
        point = Point(theta[None])
        return at(*(scalar(point)[0] for scalar in (sigma, *shape)))

    return Explicit(*field.pattern, entries, axes)


def _flat_effects(
    name: str, op: FlatEffectsRV, x: Affine, params: Sequence[Value], model: LatentModel
) -> Reading | None:
    inputs = [as_scalar(value, f"a parameter of {name!r}") for value in params]

    def log_height(point: Point) -> np.ndarray:
        return op.log_height([scalar(point) for scalar in inputs], ROUGH if point.rough else EXACT)

    model.computing_seconds += sum(correction.seconds for correction in op.corrections)
    model.potentials.append(Scalar(log_height, {axis for each in inputs for axis in each.axes}))
    return None if op.count else normals.normal(name, op, x, (np.zeros(1), np.ones(1)), model)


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


_READERS: dict[type, Callable[..., Reading | None]] = {
    FieldRV: read_field,
    VariedFieldRV: read_field,
    FlatEffectsRV: _flat_effects,
    pm.Flat.rv_type: lambda *arguments: None,
    pm.MvNormal.rv_type: normals.multivariate,
    pm.Normal.rv_type: normals.normal,
    pm.ZeroSumNormal.rv_type: normals.zero_sum,
    pm.CAR.rv_type: neighbours.car,
    pm.ICAR.rv_type: neighbours.icar,
}
# These are made of other distributions.
_SERIES = {pm.AR.rv_type: series.autoregression, pm.RandomWalk.rv_type: series.random_walk}
