"""Impacts at the estimates, with their derivatives for the delta method."""

import numpy as np

from pymc_slm.classical.information import curve_slope
from pymc_slm.common import warn
from pymc_slm.formula import Design
from pymc_slm.joint import multiplier_of
from pymc_slm.terms import INTERCEPT

# An impact, and its derivatives by parameter.
type Row = tuple[float, dict[str, float]]


def impact_rows(design: Design, values: dict[str, float], room: float | None) -> dict[str, Row]:
    """`room` is the distance of rho from its bound, or None if it is not estimated."""
    rho = values["rho"]
    rows = _at(design, values, None if design.lag is None else rho, room)
    if design.dynamic is None:
        return rows
    if design.dynamic.largest_root(values) >= 1:
        warn("Long-run impacts are left out, because the estimated process is explosive.")
        return rows
    factor = 1 / (1 - values.get("rho_time", 0.0))
    lasting = factor * (rho + values.get("rho_space_time", 0.0))
    room = 1 / design.dynamic.radius - abs(lasting)
    for name, (value, slopes) in _at(design, values, lasting, room).items():
        pull = factor * slopes["rho"]
        slopes |= {"rho": pull, "rho_space_time": pull, "rho_time": pull * lasting + factor * value}
        rows[f"long_{name}"] = (
            factor * value,
            {key: factor * slope for key, slope in slopes.items()},
        )
    return rows


def _at(
    design: Design, values: dict[str, float], lag: float | None, room: float | None
) -> dict[str, Row]:
    """Each impact is beta + (rho beta + gamma) times the mean of part of (I - rho W)^-1 W."""
    rho, linear = lag or 0.0, design.linear

    def means(at: np.ndarray) -> np.ndarray:
        return multiplier_of(design.rows, None if lag is None else at, len(at)).means()

    parts = means(np.array([rho]))[0]
    changes = np.zeros(2) if room is None else curve_slope(means, rho, room)
    rows = {}
    for impact, mix in {"direct": (1, 0), "indirect": (-1, 1), "total": (0, 1)}.items():
        own, part, change = sum(mix), parts @ mix, changes @ mix
        for term in (term for term in linear.names if term not in (INTERCEPT, *linear.controls)):
            beta, gamma = f"beta[{term}]", f"gamma[{term}]"
            spread = rho * values[beta] + values.get(gamma, 0.0)
            rows[f"{impact}[{term}]"] = (
                own * values[beta] + spread * part,
                {beta: own + rho * part, gamma: part, "rho": values[beta] * part + spread * change},
            )
    return rows
