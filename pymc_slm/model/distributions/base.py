"""What all field distributions share: their common arguments and the checks on them."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, convert_shape, convert_size
from pymc.pytensorf import convert_observed_data
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_slm.model.distributions.arguments import Hint, Matrix, Parameter, Size
from pymc_slm.model.distributions.graphs import fixed_value, is_random
from pymc_slm.model.distributions.support import default_limits
from pymc_slm.model.distributions.variable import Benchmark, FieldRV
from pymc_slm.model.distributions.varied import with_extras
from pymc_slm.numerics.fields import Field
from pymc_slm.weights import as_weights
from pymc_slm.weights.alignment import is_reordering_of
from pymc_slm.weights.estimated import Bound, Estimated


class FieldDistribution(Continuous):
    """A Gaussian field, latent or observed. Every field takes these keywords.

    mu : scalar or vector, default 0
    sigma, tau : scalar
        The scale, or the precision 1 / sigma**2. Default 1. The lag, error and SAC fields also
        take one for each area, which is that of its innovation.
    constraint : (A, total), optional
        States that ``A @ x`` is known to equal `total`, and conditions the whole model on it.
        `total` may be an expression, such as a benchmark less the other effects.
    hint : (guess, precision), optional
        Roughly what the data alone say about each value. It steers NUTS between the centred
        and non-centred forms and has no effect on the posterior.
    """

    def __new__(cls, name: str, *args: Parameter, **kwargs: Any) -> TensorVariable:
        observed = kwargs.get("observed")
        is_array = observed is not None and not isinstance(observed, Variable)
        if is_array and np.isinf(convert_observed_data(observed)).any():
            raise ValueError(
                f"The observed values of {name} include infinities, as from log(0). "
                "Correct them, or set them to NaN to have them predicted."
            )
        if "W" in kwargs:
            if not isinstance(W := kwargs["W"], Bound | Estimated):
                W = kwargs["W"] = as_weights(W)
            _check_order(name, kwargs | {"W": W.weights if isinstance(W, Bound) else W})
        return super().__new__(cls, name, *args, **kwargs)


def _check_order(name: str, arguments: dict[str, Any]) -> None:
    """Values are taken in the order of W, so labels that show another order are an error."""
    labels = {
        f"The index of {key}": value.index
        for key, value in arguments.items()
        if isinstance(value, pd.Series)
    }
    model, dims = pm.Model.get_context(error_if_none=False), convert_dims(arguments.get("dims"))
    if model is not None and dims and model.coords.get(dims[-1]) is not None:
        labels[f"The coordinate {dims[-1]!r}"] = model.coords[dims[-1]]
    for what, values in labels.items():
        if is_reordering_of(values, arguments["W"].ids):
            raise ValueError(
                f"{what} holds W's ids in another order, but the values of {name} are taken in "
                "the order of W. Sort the data by W.ids, or pass W.subset(ids in the data's order)."
            )


def field_variable(
    field: Field,
    parameters: tuple[Parameter, ...] = (),
    *,
    mu: Parameter = 0.0,
    sigma: Parameter | None = None,
    tau: Parameter | None = None,
    nu: Parameter | None = None,
    shift: Parameter | None = None,
    constraint: tuple[Matrix, Parameter] | None = None,
    hint: Hint | None = None,
    shape: Size = None,
    size: Size = None,
    rng: Variable | None = None,
    return_next_rng: bool = False,
) -> TensorVariable:
    """The random variable of `field`, given its shape parameters and the common keywords."""
    scale, extras = _scale(sigma, tau, field), {}
    if nu is not None and not _has_innovations(field):
        raise ValueError(f"nu is for SpatialLag, SpatialError and SAC, not {field.name}.")
    if nu is not None or scale.type.shape == (field.n,):
        extras = {"sds": scale + np.zeros(field.n)} | ({} if nu is None else {"nu": _floats(nu)})
        scale = pt.exp(pt.log(scale).mean())
    if shift is not None:
        extras["shift"] = _per_area(shift, "shift", field)
    inputs = [_per_area(mu, "mu", field), scale]
    for name, value in zip(field.parameters, parameters, strict=True):
        inputs.append(_scalar(value, name, field))
        limits = _prior_limits(inputs[-1])
        if limits is not None:
            field.check(name, *limits)
    if hint is not None:
        inputs += [_per_area(part, "hint", field) for part in hint]
    benchmark = None
    if constraint is not None:
        benchmark = _benchmark(constraint[0], field)
        inputs.append(_floats(constraint[1]) + np.zeros(benchmark.matrix.shape[0]))
    if shape is not None:
        if size is not None:
            raise ValueError("Pass shape or size, not both.")
        *size, length = convert_shape(shape) or (1,)
        length = fixed_value(length)
        if length is not None and length != field.n:
            raise ValueError(
                f"{field.name} has {field.n} values (one for each area or location), but its "
                f"observed values, dims or shape have length {length}."
            )
    op = FieldRV(field, hint is not None, benchmark)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    size = None if size is None else (convert_size(size) or None)
    next_rng, rv = op(*inputs, size=size, rng=rng, return_next_rng=True)
    if extras:
        rv = with_extras(rv, **extras)
        next_rng = rv.owner.outputs[0]
    return (next_rng, rv) if return_next_rng else rv


def _floats(value: TensorVariable) -> TensorVariable:
    if not isinstance(value, Variable):
        value = np.array(value, dtype=float)
        if not np.isfinite(value).all():
            raise ValueError("A field's parameters must be finite, but one holds NaN or infinity.")
    return pt.as_tensor_variable(value).astype("float64")


def _per_area(value: TensorVariable, name: str, field: Field) -> TensorVariable:
    if not isinstance(value, Variable) and np.ndim(value) == 0:
        value = np.full(field.n, value)
    value = _floats(value)
    length = value.type.shape[-1] if value.ndim else 1
    if length == 1 and value.ndim < 2:
        return value + np.zeros(field.n)
    message = f"{name} must have one value for each of the {field.n} areas of {field.name}"
    if length is None:
        return CheckAndRaise(ValueError, message)(value, pt.eq(value.shape[-1], field.n))
    if length != field.n:
        raise ValueError(f"{message}, but it has shape {value.type.shape}.")
    return value


def _sized(value: TensorVariable, field: Field) -> TensorVariable:
    """`pm.Data` and dims hide a length, so one value for each area would pass for a batch."""
    value = _floats(value)
    if value.type.shape != (None,) or list(explicit_graph_inputs([value])):
        return value
    length = value.shape[0].eval(mode=Mode(linker="py", optimizer=None))
    return pt.specify_shape(value, field.n) if length == field.n else value


def _scalar(value: TensorVariable, name: str, field: Field) -> TensorVariable:
    value = _sized(value, field)
    if value.ndim and value.type.shape[-1] == field.n:
        raise ValueError(
            f"{name} of {field.name} must be one number, not one for each area. "
            "Only the sigma of SpatialLag, SpatialError and SAC may differ by area."
        )
    return value[0] if value.type.shape == (1,) else value


def _has_innovations(field: Field) -> bool:
    return bool(field.filters) or field.name == "IID"


def _scale(sigma: Parameter, tau: Parameter, field: Field) -> TensorVariable:
    if sigma is not None and tau is not None:
        raise ValueError("Pass sigma or tau, not both: tau is 1 / sigma**2.")
    name, value = ("sigma", 1.0 if sigma is None else sigma) if tau is None else ("tau", tau)
    value = _sized(value, field)
    if not (_has_innovations(field) and value.type.shape == (field.n,)):
        value = _scalar(value, name, field)
    limits = _prior_limits(value)
    if limits is not None and limits[0] < 0:
        raise ValueError(
            f"The prior of {name} reaches below zero. Use a positive one, such as pm.HalfNormal."
        )
    return value if tau is None else value**-0.5


def _prior_limits(value: Variable) -> tuple[float, float] | None:
    """The support of a parameter that is itself a random variable, where PyMC declares it."""
    limits = default_limits(value) if is_random(value) else None
    if limits is None:
        return None
    lower, upper = float(np.min(limits[0])), float(np.max(limits[1]))
    # A custom distribution may be bounded without saying so.
    undeclared = np.isinf(lower) and np.isinf(upper)
    return None if undeclared and not isinstance(value.owner.op, RandomVariable) else (lower, upper)


def _benchmark(matrix: Matrix, field: Field) -> Benchmark:
    matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    matrix = matrix.astype(float)
    if matrix.shape[1] != field.n:
        raise ValueError(f"The constraint has {matrix.shape[1]} columns, not {field.n}.")
    planes = matrix if field.constraints is None else sparse.vstack([field.constraints, matrix])
    if np.linalg.matrix_rank((planes @ planes.T).toarray(), hermitian=True) < planes.shape[0]:
        raise ValueError(
            f"The rows of the constraint repeat each other, or repeat the sums that {field.name} "
            "already holds at zero. Drop the redundant rows, or constrain another field."
        )
    return Benchmark(matrix)
