"""Counts or positive numbers that are observed only as ranges."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import LogTransform

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.arguments import Dims
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.internals import default_transform, register_logp

# NUTS sums the probabilities of every count in a range, or below one that has no end.
_MOST_TERMS = 20_000_000


class RangedRV(SymbolicRandomVariable):
    """Its draws are those of its first input. Its density is the probability of its limits."""

    extended_signature = "(),(),()->()"


def is_count(dist: Tensor) -> bool:
    return not dist.dtype.startswith("float")


def can_be_ranged(dist: Tensor) -> bool:
    op = dist.owner.op
    if getattr(op, "ndim_supp", 0):
        return False
    return is_count(dist) or isinstance(default_transform(op, dist), LogTransform)


def observe_ranges(
    name: str, dist: Tensor, lower: np.ndarray, upper: np.ndarray, dims: Dims
) -> Tensor:
    """Add the observed variable, whose values are the lower limits."""
    lower = np.maximum(lower, 0)
    bad = (upper < lower) | ((lower == 0) & (upper == np.inf))
    bad |= (np.floor(lower) != lower) | (np.floor(upper) != upper) if is_count(dist) else upper == 0
    if bad.any():
        raise ValueError(
            f"The limits at positions {np.flatnonzero(bad)[:5].tolist()} enclose every value or "
            "none, or are fractions of a count. Leave those rows out, or correct them."
        )
    inputs = [change_dist_size(dist, lower.shape), pt.constant(lower), pt.constant(upper)]
    inner = [each.type() for each in inputs]
    rv = RangedRV(inputs=inner, outputs=[inner[0] + 0], on_unused_input="ignore")(*inputs)
    return pm.modelcontext(None).register_rv(rv, name, observed=lower, dims=dims)


@register_logp(RangedRV)
def _ranged_logp(
    op: RangedRV, values: Sequence[Tensor], dist: Tensor, *limits: Tensor, **kwargs: object
) -> Tensor:
    lower, upper = (np.asarray(fixed_value(limit)) for limit in limits)
    return (_of_counts if is_count(dist) else _of_amounts)(dist, lower, upper)


def _of_counts(dist: Tensor, lower: np.ndarray, upper: np.ndarray) -> Tensor:
    bounded = upper < np.inf
    first, last = np.where(bounded, lower, 0), np.where(bounded, upper, lower - 1)
    if (width := (last - first).max() + 1) * len(first) > _MOST_TERMS:
        raise ValueError('These ranges hold too many counts to sum. Use method="inla".')
    counts = first + np.arange(width)[:, None]
    terms = pm.logp(dist, np.minimum(counts, last).astype(np.int64), warn_rvs=False)
    total = pt.logsumexp(terms + np.where(counts <= last, 0, -1e300), axis=0)
    return pt.switch(bounded, total, pt.log1mexp(pt.minimum(total, -1e-15)))


def _of_amounts(dist: Tensor, lower: np.ndarray, upper: np.ndarray) -> Tensor:
    # Each branch is given harmless values in the others' rows, or it would spoil the gradient.
    exact, bounded = lower == upper, (upper < np.inf) & (lower < upper)
    start = np.where(lower > 0, lower, upper)
    out = beyond = pt.switch(lower > 0, _log_survival(dist, start), 0.0)
    if bounded.any():
        drop = _log_survival(dist, np.where(bounded, upper, 2 * start)) - beyond
        out = pt.switch(bounded, beyond + pt.log1mexp(pt.minimum(drop, -1e-300)), out)
    return pt.switch(exact, pm.logp(dist, start, warn_rvs=False), out) if exact.any() else out


def _log_survival(dist: Tensor, value: np.ndarray) -> Tensor:
    if isinstance(dist.owner.op, pm.Weibull.rv_type):
        alpha, beta = dist.owner.op.dist_params(dist.owner)
        return -((value / beta) ** alpha)
    return pt.log1mexp(pm.logcdf(dist, value, warn_rvs=False))
