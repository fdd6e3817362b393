"""Random walks of first and second order, on irregular locations."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_slm.numerics.fields.structured import Structured, intrinsic

# Smallest gap between locations, as a share of their range. The precision grows as
# gap ** (1 - 2 * order), and past these limits rounding swamps the long waves.
SMALLEST_GAP = {1: 1e-9, 2: 2e-4}


def random_walk(order: int, locations: ArrayLike, scale: bool, trend_sigma: float) -> Structured:
    """A walk whose steps in value (order 1) or slope (order 2) have variance sigma**2 * gap."""
    at = _checked(order, locations)
    n, structure = len(at), walk_structure(order, at)
    if order == 1:
        return intrinsic("RW1", structure, np.ones((n, 1)), None, scale)
    null_space = np.column_stack([np.ones(n), (at - at.mean()) / at.std()])
    return intrinsic("RW2", structure, null_space, end_to_end(at, trend_sigma), scale)


def cyclic_walk(order: int, locations: ArrayLike, scale: bool, period: float | None) -> Structured:
    """A walk that steps from its last location to its first, a `period` later. It has no trend."""
    at = _checked(order, locations)
    period = usual_period(at) if period is None else period
    if not period * (1 - SMALLEST_GAP[order]) > at[-1] - at[0]:
        raise ValueError(
            f"The period of a cyclic walk, {period:g}, must exceed the range of its locations, "
            f"{at[-1] - at[0]:g}. Give the end of the cycle the location of its start."
        )
    structure = walk_structure(order, at, period)
    return intrinsic(f"RW{order}", structure, np.ones((len(at), 1)), None, scale)


def usual_period(at: np.ndarray) -> float:
    """The length of a cycle whose last location is followed by the first after the usual gap."""
    return float(at[-1] - at[0] + np.sort(np.diff(at))[(len(at) - 2) // 2])


def walk_structure(order: int, at: np.ndarray, period: float | None = None) -> sparse.csr_array:
    """The precision of a walk at sigma = 1, before any scaling."""
    n = len(at)
    if period is None:
        gaps, steps, turns = np.diff(at), difference(n), difference(n - 1)
    else:
        gaps = np.diff(at, append=at[0] + period)
        steps = turns = (
            sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
        )
    if order == 1:
        return sparse.csr_array(steps.T @ sparse.diags_array(1 / gaps) @ steps)
    bends = turns @ sparse.diags_array(1 / gaps) @ steps
    return sparse.csr_array(bends.T @ sparse.diags_array(2 / (abs(turns) @ gaps)) @ bends)


def _checked(order: int, locations: ArrayLike) -> np.ndarray:
    at = np.asarray(locations, dtype=float)
    if at.ndim != 1 or len(at) <= order or not np.isfinite(at).all():
        raise ValueError(f"RW{order} needs a vector of at least {order + 1} finite locations.")
    gaps, span = np.diff(at), at[-1] - at[0]
    if (gaps <= 0).any():
        raise ValueError(
            "locations must increase strictly. Use `locations, index = np.unique(x, "
            "return_inverse=True)` and index the field."
        )
    if gaps.min() < SMALLEST_GAP[order] * span:
        raise ValueError(
            f"Two locations are only {gaps.min():.3g} apart in a range of {span:.3g}, too close "
            f"for RW{order} to be computed accurately. Round or bin them."
        )
    return at


def difference(n: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n))


def end_to_end(at: np.ndarray, trend_sigma: float) -> sparse.csr_array:
    """The slope from first to last location, per sd of the locations, over its prior sd."""
    if not (np.isfinite(trend_sigma) and trend_sigma > 0):
        raise ValueError(f"trend_sigma must be a positive number; it is {trend_sigma}.")
    weight = at.std() / (at[-1] - at[0]) / trend_sigma
    return sparse.csr_array(([-weight, weight], ([0, 0], [0, len(at) - 1])))
