"""A Gaussian vector that is known only to lie in intervals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import create_partial_observed_rv
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_slm.model.distributions.arguments import Dims
from pymc_slm.model.distributions.graphs import Interpreter, fixed_value, is_random, parents_of
from pymc_slm.model.distributions.ranges import can_be_ranged, observe_ranges
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.model.distributions.varied import with_extras


class Limits(Transform):
    """Keeps each value between its limits. The density is not renormalised: they are data."""

    name = "limits"
    ndim_supp = 1

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper
        below, above = np.isfinite(lower), np.isfinite(upper)
        self._both, self._one = below & above, below ^ above
        self._origin = np.where(below, lower, np.where(above, upper, 0.0))
        self._extent = np.where(self._both, upper - lower, np.where(above, -1.0, 1.0))

    def _frame(self, inputs: tuple[TensorVariable, ...]) -> tuple[TensorVariable, ...]:
        """The limits, and the origin and extent of the values between them."""
        return self.lower, self.upper, self._origin, self._extent

    def _by_case(
        self, both: TensorVariable, one: TensorVariable, neither: TensorVariable
    ) -> TensorVariable:
        return pt.switch(self._both, both, pt.switch(self._one, one, neither))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        unit = self._by_case(pt.sigmoid(value), pt.exp(value * self._one), value)
        _, _, origin, extent = self._frame(inputs)
        return origin + extent * unit

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        lower, upper, origin, extent = self._frame(inputs)
        unit = (value - origin) / extent
        free = self._by_case(pt.log(unit) - pt.log1p(-unit), pt.log(unit), unit)
        # The support point knows nothing of the limits, so values outside start inside them.
        return pt.switch((value > lower) & (value < upper), free, 0.0)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        both = -pt.softplus(value) - pt.softplus(-value)
        extent = self._frame(inputs)[3]
        return (self._by_case(both, value, 0.0) + pt.log(pt.abs(extent))).sum(axis=-1)


class MovingLimits(Limits):
    """The limits are the variable's last two inputs. Its own numbers say which are finite."""

    def _frame(self, inputs: tuple[TensorVariable, ...]) -> tuple[TensorVariable, ...]:
        (lower, upper), below, above = inputs[-2:], np.isfinite(self.lower), np.isfinite(self.upper)
        return (
            pt.switch(below, lower, -np.inf),
            pt.switch(above, upper, np.inf),
            pt.switch(below, lower, upper),
            pt.switch(self._both, upper - lower, self._extent),
        )


def IntervalObserved(
    name: str, dist: TensorVariable, lower: ArrayLike, upper: ArrayLike, *, dims: Dims = None
) -> TensorVariable:
    """Observe that lower <= x <= upper, for x from a field, or normal, a count or positive.

    Equal limits observe a value exactly, and infinite ones say nothing on that side. A field or a
    normal x is returned as the Deterministic `name`, and its inexact values are the variable
    `{name}_unobserved`. Any other x is summed or integrated over its range.

    Parameters
    ----------
    dist : the `.dist()` of a field, or one such as `pm.Normal.dist`, `pm.Poisson.dist` or
        `pm.Weibull.dist`
    lower, upper : vectors
        For a field they may be variables, such as the cutpoints of each row's category.

    Examples
    --------
    The probit of LeSage and Pace, in which y is the sign of the field:

    >>> dear = data["CMEDV"] > 25
    >>> with pm.Model():
    ...     x = slm.SpatialLag.dist(mu=pm.Normal("b"), rho=pm.Uniform("rho", -1, 1), sigma=1, W=W)
    ...     slm.IntervalObserved("x", x, np.where(dear, 0, -np.inf), np.where(dear, np.inf, 0))
    """
    model = pm.modelcontext(None)
    if not (isinstance(dist, pt.TensorVariable) and is_random(dist)) or dist in model.basic_RVs:
        raise TypeError("dist must be an unnamed distribution, such as slm.SpatialLag.dist(...).")
    op = dist.owner.op
    if not (isinstance(op, FieldRV | NormalRV) or can_be_ranged(dist)):
        raise TypeError(
            f"dist must be a field, normal, a count or positive; for {op.name} use pm.Censored."
        )
    if isinstance(op, FieldRV) and (op.field.constraints is not None or op.benchmark):
        raise ValueError("A field with constraints cannot be observed. Add noise to it first.")
    low, high = fixed_value(lower), fixed_value(upper)
    if low is None or high is None:
        return _within_variables(name, dist, pt.as_tensor(lower), pt.as_tensor(upper), dims)
    lower, upper = _checked_limits(low, high, dist.type.shape)
    if not isinstance(op, FieldRV | NormalRV):
        return observe_ranges(name, dist, lower, upper, dims)
    # Registering a variable renames it, so the user's own object is left alone.
    rv = change_dist_size(dist, () if isinstance(op, FieldRV) else lower.shape)
    inexact = lower < upper
    if not inexact.any():
        return model.register_rv(rv, name, observed=lower, dims=dims)
    unobserved = joined = rv
    if not inexact.all():
        (observed, _), (unobserved, _), joined = create_partial_observed_rv(rv, inexact)
        model.register_rv(observed, f"{name}_observed", observed=lower[~inexact])
    limits = Limits(lower[inexact], upper[inexact])
    model.register_rv(unobserved, f"{name}_unobserved", default_transform=limits)
    return pm.Deterministic(name, joined, dims=dims)


def _within_variables(
    name: str, dist: TensorVariable, lower: TensorVariable, upper: TensorVariable, dims: Dims
) -> TensorVariable:
    if not isinstance(dist.owner.op, FieldRV):
        raise TypeError("Only a field's limits may be variables. Otherwise use pm.OrderedProbit.")
    model = pm.modelcontext(None)
    parents = parents_of([lower, upper], model.basic_RVs)
    # Rising positive numbers suit cutpoints and their steps, and show which limits are finite.
    shapes = [p.type.shape if None not in p.type.shape else p.shape.eval() for p in parents]
    probes = [1.0 + np.arange(np.prod(shape, dtype=int)).reshape(shape) for shape in shapes]
    low, high = Interpreter(parents, [lower, upper])(*probes)
    typical = _checked_limits(low, high, dist.type.shape)
    if (typical[0] == typical[1]).any():
        raise ValueError("Where limits are variables, no value can be known exactly.")
    finite = [
        pt.switch(np.isfinite(numbers), limit, 0.0).astype("float64")
        for numbers, limit in zip(typical, (lower, upper), strict=True)
    ]
    rv = with_extras(change_dist_size(dist, ()), lower=finite[0], upper=finite[1])
    model.register_rv(rv, f"{name}_unobserved", default_transform=MovingLimits(*typical))
    return pm.Deterministic(name, rv, dims=dims)


def _checked_limits(
    lower: ArrayLike, upper: ArrayLike, shape: tuple
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    try:
        full = np.broadcast_shapes(lower.shape, upper.shape, [size or 1 for size in shape])
    except ValueError as error:
        raise ValueError(
            f"The limits have shapes {lower.shape} and {upper.shape}, but dist has {shape}."
        ) from error
    if len(full) != 1:
        raise ValueError(f"IntervalObserved takes one vector, but the shape is {full}.")
    lower, upper = np.broadcast_to(lower, full).copy(), np.broadcast_to(upper, full).copy()
    bad = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if bad.size:
        raise ValueError(
            f"The limits at positions {bad[:5].tolist()} are NaN or enclose nothing. "
            "Give lower <= upper, with -np.inf or np.inf where a side has no limit."
        )
    return lower, upper
