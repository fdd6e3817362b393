"""The interval on which a prior lives, read from its transform without compiling."""

import numpy as np
from pymc.distributions import transforms
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform, Transform
from pytensor.graph.basic import Variable

from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.internals import default_transform

type Range = tuple[float | np.ndarray, float | np.ndarray]


def transform_limits(transform: Transform | None, rv: Variable) -> Range | None:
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


def default_limits(rv: Variable) -> Range | None:
    op = rv.owner.op
    limits = transform_limits(default_transform(op, rv), rv)
    if limits is not None and isinstance(op, TruncatedRV):
        # Its transform knows only the cuts, and not that a gamma, say, is positive.
        base = default_transform(op.base_rv_op, rv)
        if isinstance(base, LogTransform | LogOddsTransform):
            lower, upper = transform_limits(base, rv) or limits
            return np.maximum(limits[0], lower), np.minimum(limits[1], upper)
    return limits


def restricts(transform: Transform | None, rv: Variable) -> bool:
    """Whether a transform keeps a variable from some values that its distribution allows."""
    if transform is None:
        return False
    default = default_transform(rv.owner.op, rv)
    imposed, natural = transform_limits(transform, rv), transform_limits(default, rv)
    if imposed is None or natural is None:
        return type(transform) is not type(default)
    return bool(np.any(imposed[0] > natural[0]) or np.any(imposed[1] < natural[1]))


def support(dist: Variable) -> tuple[float, float]:
    """The smallest and largest value of a prior such as `pm.Uniform.dist(-1, 1)`."""
    limits = default_limits(dist)
    if limits is None:
        raise ValueError(f"The bounds of the prior {dist} must be fixed numbers.")
    return float(np.min(limits[0])), float(np.max(limits[1]))
