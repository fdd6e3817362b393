"""The interval on which a prior lives, read from its transform without compiling."""

from typing import Any

import numpy as np
from pymc.distributions import transforms
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable

from pymc_slm.distributions.graphs import fixed_value

_custom_transform = _default_transform.dispatch(CustomSymbolicDistRV)


@_default_transform.register(CustomSymbolicDistRV)
def _logit_normal_transform(op: Any, rv: Variable) -> Any:
    # PyMC's LogitNormal has no default transform, and NUTS diverges at its edges without one.
    return transforms.logodds if type(op).__name__ == "LogitNormal" else _custom_transform(op, rv)


def transform_limits(transform: Any, rv: Variable) -> tuple[Any, Any] | None:
    """The limits that a transform keeps `rv` within, or None if they are not fixed numbers."""
    if transform is None:
        return (-np.inf, np.inf)
    if isinstance(transform, LogTransform | transforms.LogExpM1):
        return (0.0, np.inf)
    if isinstance(transform, LogOddsTransform):
        return (0.0, 1.0)
    if not isinstance(transform, IntervalTransform):
        return None
    lower, upper = transform.args_fn(*rv.owner.inputs)
    lower = fixed_value(-np.inf if lower is None else lower)
    upper = fixed_value(np.inf if upper is None else upper)
    return None if lower is None or upper is None else (lower.astype(float), upper.astype(float))


def default_limits(rv: Variable) -> tuple[Any, Any] | None:
    op = rv.owner.op
    limits = transform_limits(_default_transform(op, rv), rv)
    if limits is not None and isinstance(op, TruncatedRV):
        # Its transform knows only the cuts, and not that a gamma, say, is positive.
        base = _default_transform(op.base_rv_op, rv)
        if isinstance(base, LogTransform | LogOddsTransform):
            lower, upper = transform_limits(base, rv) or limits
            return np.maximum(limits[0], lower), np.minimum(limits[1], upper)
    return limits


def support(dist: Variable) -> tuple[float, float]:
    """The smallest and largest value of a prior such as `pm.Uniform.dist(-1, 1)`."""
    limits = default_limits(dist)
    if limits is None:
        raise ValueError(f"The bounds of the prior {dist} must be fixed numbers.")
    return float(np.min(limits[0])), float(np.max(limits[1]))
