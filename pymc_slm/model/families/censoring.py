"""Counts and durations that are known only to lie in a range."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_slm.common import Value
from pymc_slm.model.distributions import IntervalObserved
from pymc_slm.model.families.response import Response


def with_ranges(response: Response, whole_numbers: bool) -> Response:
    """The response of a family that cannot be negative, with no limit that says nothing."""
    if response.censoring is None:
        return response
    (lower, upper), unknown = response.censoring, ~response.known
    fractional = (np.floor(lower) != lower) | (np.floor(upper) != upper)
    response.refuse(
        unknown & fractional & whole_numbers,
        "censoring has limits that are not whole numbers",
        "Both ends are in the range: for counts below 5 that are not zero, give (1, 4).",
    )
    response.refuse(
        unknown & ((upper < 0) if whole_numbers else (upper <= 0)),
        f"censoring has an upper limit that {response.name} cannot reach",
        "Give limits on the scale of the response itself.",
    )
    return replace(response, censoring=(np.where(unknown & (lower <= 0), -np.inf, lower), upper))


def observe_in_ranges(
    distribution: type[pm.Distribution],
    parameters: Callable[[np.ndarray | slice], tuple[Value, ...]],
    response: Response,
    dims: str,
) -> None:
    """Add "y" for the rows that are known, and "y_ranges" for any that have limits.

    Counts go in as floats, since PyMC would store integers in 32 bits.
    """
    if response.censoring is None:
        distribution("y", *parameters(slice(None)), observed=response.y, dims=dims)
        return
    if len(rows := np.flatnonzero(response.known)):
        distribution("y", *parameters(rows), observed=response.y[rows], dims=dims)
    rows = np.flatnonzero(response.limited)
    dist = distribution.dist(*parameters(rows), shape=len(rows))
    IntervalObserved("y_ranges", dist, *(limit[rows] for limit in response.censoring))


def counts_within(
    survival: Callable[[np.ndarray], np.ndarray],
    limits: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """Counts between their limits, found by halving, given the function P(Y > count)."""
    low, high = (np.broadcast_to(limit, shape) for limit in (limits[0].clip(0), limits[1]))
    top = np.where(low > 0, survival(np.maximum(low - 1, 0)), 1.0)
    bottom = np.where(high < np.inf, survival(np.where(high < np.inf, high, low)), 0.0)
    level, origin = top - rng.random(shape) * (top - bottom), low
    while (low < high).any():
        middle = np.where(high < np.inf, np.floor((low + high) / 2), 2 * low - origin + 1)
        # Doubling ends at the latest where floats stop holding every whole number.
        beyond = (survival(middle) > level) & (middle < high) & (middle < 2.0**51)
        low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
    return low
