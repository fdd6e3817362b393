"""Rows in which no case is expected: they say nothing, and their areas stay on the map."""

from dataclasses import replace

import numpy as np

from pymc_slm.model.families import Family, Response

# Stands for log(0), which would turn differences into NaN. No count can be told from it.
NO_EXPOSURE = -100.0
# Those whose response is then surely zero. A hurdle is crossed whatever the offset.
_FAMILIES = ("poisson", "negative_binomial", "zero_inflated", "tweedie")


def with_finite_offset(per_row: dict[str, np.ndarray], family: Family) -> dict[str, np.ndarray]:
    if "offset" not in per_row or not family.name.startswith(_FAMILIES):
        return per_row
    return per_row | {
        "offset": np.where(per_row["offset"] == -np.inf, NO_EXPOSURE, per_row["offset"])
    }


def without_exposure(response: Response) -> np.ndarray:
    return response.shift == NO_EXPOSURE


def unobserved_without_exposure(response: Response, family: Family) -> Response:
    """Such rows count as missing, so that they add nothing to the criteria or to the sample."""
    if not family.name.startswith(_FAMILIES) or not (empty := without_exposure(response)).any():
        return response
    least = response.y if response.censoring is None else response.censoring[0]
    response.refuse(
        empty & (least > 0),
        f"{response.name} is positive, though the offset is log(0),",
        "Correct the exposure, or set the response to NaN.",
    )
    if response.censoring is not None:
        lower, upper = response.censoring
        limits = np.where(empty, -np.inf, lower), np.where(empty, np.inf, upper)
        response = replace(response, censoring=limits)
    return replace(response, y=np.where(empty, np.nan, response.y))
