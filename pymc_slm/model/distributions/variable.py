"""The one random variable behind every field: its draws, density and support point."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_slm.model.distributions.algebra import SYMBOLIC, quadratic_forms, sparse_dot
from pymc_slm.model.distributions.internals import print_as, register_logp, register_support_point
from pymc_slm.numerics.fields import EXACT, Field

# A bound that comes from an eigenvalue is known to about this relative accuracy.
_ROUNDING = 1e-12


class Benchmark:
    """The matrix A of a known total A @ x, compared by content so that an Op can hold it."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self._key = (matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Benchmark) and self._key == other._key

    def __repr__(self) -> str:
        return f"Benchmark{self.matrix.shape}"


class FieldArguments(NamedTuple):
    """The inputs of a `FieldRV`, by role."""

    mu: TensorVariable
    sigma: TensorVariable
    shape: Sequence[TensorVariable]
    hint: Sequence[TensorVariable]
    total: TensorVariable


class FieldRV(RandomVariable):
    """A field as a PyTensor operation.

    The matrices live in the operation, because PyTensor would make a sparse input dense.
    """

    __props__ = (*RandomVariable.__props__, "field", "hinted", "benchmark")

    def __init__(
        self,
        field: Field,
        hinted: bool = False,
        benchmark: Benchmark | None = None,
        **props: object,
    ) -> None:
        self.field, self.hinted, self.benchmark = field, hinted, benchmark
        print_as(self, field.name)
        inputs = ["(n)", "()"] + ["()"] * len(field.parameters)
        inputs += ["(n)", "(n)"] * hinted + ["(c)"] * (benchmark is not None)
        signature = f"{','.join(inputs)}->({field.n})"
        super().__init__(**{"name": field.name, "signature": signature, "dtype": "float64"} | props)

    def arguments(self, params: Sequence[TensorVariable]) -> FieldArguments:
        end = 2 + len(self.field.parameters)
        hint = params[end : end + 2] if self.hinted else ()
        total = params[-1] if self.benchmark else None
        return FieldArguments(params[0], params[1], params[2:end], hint, total)

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        *params, size = inputs
        field, (mu, sigma, shape, _, total) = self.field, self.arguments(params)
        scalars = np.stack(np.broadcast_arrays(sigma, *shape), axis=-1)
        batch = np.broadcast_shapes(mu.shape[:-1], scalars.shape[:-1]) if size is None else size

        def rows(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (*batch, array.shape[-1])).reshape(-1, array.shape[-1])

        mu, out = rows(mu), np.empty((int(np.prod(batch)), field.n))
        distinct, group = np.unique(rows(scalars), axis=0, return_inverse=True)
        for number, (scale, *values) in enumerate(distinct):
            for name, value in zip(field.parameters, values, strict=True):
                field.check(name, value, value)
                check_fixed(field, name, value)
            if not scale > 0:
                raise ValueError(f"sigma of {field.name} must be positive; it is {scale}.")
            chosen = group.ravel() == number
            known = (self.benchmark.matrix, rows(total)[chosen].T) if self.benchmark else None
            out[chosen] = field.draw(rng, mu[chosen].T, scale, values, known).T
        return out.reshape(*batch, field.n)


def arguments_of(variable: Variable) -> FieldArguments:
    return variable.owner.op.arguments(variable.owner.inputs[2:])


def fields_of(model: pm.Model) -> list[tuple[Field, FieldArguments]]:
    """Each field and its arguments, including fields that are only partly observed."""
    found = (v for v in ancestors(model.basic_RVs) if v.owner and isinstance(v.owner.op, FieldRV))
    return [(variable.owner.op.field, arguments_of(variable)) for variable in found]


def filter_parameters(model: pm.Model) -> Iterator[tuple[Field, dict[str, Variable]]]:
    """Each autoregressive field, and its rho and lam where they are scalars."""
    for field, given in fields_of(model):
        if field.has_poles:
            pairs = zip(field.parameters, given.shape, strict=True)
            yield field, {role: v for role, v in pairs if v.ndim == 0 and role in field.dependences}


def _is_singular(field: Field, parameter: str, value: float) -> bool:
    """Whether the precision is singular at this value, to within rounding."""
    shape = [np.float64(value * (1 + _ROUNDING) * (name == parameter)) for name in field.parameters]
    with np.errstate(all="ignore"):
        return not np.isfinite(field.log_determinant(shape, EXACT))


def check_fixed(field: Field, parameter: str, value: float) -> None:
    """A prior may reach a bound, but a fixed value may not be one at which there is no density."""
    beyond = value * (1 + 1e-8) if value else -1e-8
    at_bound = field.allows(parameter, value, value) and not field.allows(parameter, beyond, beyond)
    if at_bound and _is_singular(field, parameter, value):
        raise ValueError(
            f"{field.name} has no density at {parameter} = {value:g}, where its precision is "
            "singular. Use a value inside its bounds, or slm.ICAR for an intrinsic field."
        )


@register_logp(FieldRV)
def field_logp(
    op: FieldRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *params: TensorVariable,
    **kwargs: object,
) -> TensorVariable:
    field, (value,), (mu, sigma, shape, _, total) = op.field, values, op.arguments(params)
    if value.type.shape[-1] not in (None, field.n):
        raise ValueError(f"The value has length {value.type.shape[-1]}, but W has {field.n} areas.")
    weights = [weight / sigma**2 for weight in field.weights(shape)]
    matrices = list(field.structures)
    if field.fixed is not None:
        weights, matrices = [*weights, 1.0], [*matrices, field.fixed]
    forms = quadratic_forms(field, matrices, value, mu, shape)
    energy = sum(weight * form for weight, form in zip(weights, forms, strict=True))
    if field.is_explicit:
        (rows, cols), residual = field.pattern, value - mu
        pairs = pt.take(residual, rows, axis=-1) * pt.take(residual, cols, axis=-1)
        energy = (field.entries(shape, SYMBOLIC) * pairs * (2.0 - (rows == cols))).sum(
            -1
        ) / sigma**2
    logp = field.log_normaliser(sigma, shape, SYMBOLIC) - energy / 2

    planes = [(op.benchmark.matrix, total)] if op.benchmark else []
    if field.constraints is not None:
        planes.append((field.constraints, sparse_dot(field.constraints, mu)))
    for matrix, target in planes:
        rounding = 1e-6 * sparse_dot(abs(matrix), pt.abs(value) + pt.abs(mu)) + 1e-12
        on_plane = pt.all(pt.abs(sparse_dot(matrix, value) - target) <= rounding, axis=-1)
        logp = pt.switch(on_plane, logp, -np.inf)

    conditions = [sigma > 0]
    for name, parameter in zip(field.parameters, shape, strict=True):
        lower, upper = field.bounds(name)
        for bound, side in ((lower, 1), (upper, -1)):
            inside = side * (parameter - np.float64(bound))
            singular = np.isfinite(bound) and _is_singular(field, name, bound)
            conditions.append(inside > _ROUNDING * abs(bound) if singular else inside >= 0)
    return check_parameters(logp, *conditions, msg=f"sigma > 0, {field.parameters} within bounds")


@register_support_point(FieldRV)
def _field_support_point(
    op: FieldRV, rv: TensorVariable, rng: Variable, size: TensorVariable, *params: TensorVariable
) -> TensorVariable:
    mu, _, shape, _, _ = op.arguments(params)
    mean = op.field.rough_mean(mu, [value[..., None] for value in shape], sparse_dot, 2)
    return pt.broadcast_to(mean, rv.shape)
