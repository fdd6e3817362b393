"""Impacts at the estimates, with their derivatives for the delta method."""

import numpy as np

from pymc_slm.analysis.impacts.channels import Channels, loadings, mean_channels, reported
from pymc_slm.analysis.joint import multiplier_of
from pymc_slm.classical.information import curve_slope
from pymc_slm.common import warn
from pymc_slm.model.design import Design
from pymc_slm.results import IMPACTS

# An impact, and its derivatives by parameter.
type Row = tuple[float, dict[str, float]]


def impact_rows(design: Design, values: dict[str, float], room: float | None) -> dict[str, Row]:
    """`room` is the distance of rho from its bound, or None if it is not estimated."""
    rho, channels = values["rho"], mean_channels(design, reported(design))
    rows = _at(design, channels, values, None if design.lag is None else rho, room)
    if design.dynamic is None:
        return rows
    if design.dynamic.largest_root(values) >= 1:
        warn("Long-run impacts are left out, because the estimated process is explosive.")
        return rows
    factor = 1 / (1 - values.get("rho_time", 0.0))
    lasting = factor * (rho + values.get("rho_space_time", 0.0))
    room = 1 / design.dynamic.radius - abs(lasting)
    for name, (value, slopes) in _at(design, channels, values, lasting, room).items():
        pull = factor * slopes["rho"]
        slopes |= {"rho": pull, "rho_space_time": pull, "rho_time": pull * lasting + factor * value}
        rows[f"long_{name}"] = factor * value, {key: factor * own for key, own in slopes.items()}
    return rows


def _at(
    design: Design,
    channels: Channels,
    values: dict[str, float],
    lag: float | None,
    room: float | None,
) -> dict[str, Row]:
    """Each impact is linear in the coefficients, with weights that depend on rho."""
    names = design.linear.coefficients

    def weights(at: np.ndarray) -> np.ndarray:
        multiplier = multiplier_of(design.rows, None if lag is None else at, len(at))
        return loadings(multiplier, channels, exact=True)

    now, coefficients = weights(np.array([lag or 0.0]))[0], [values[name] for name in names]
    changes = 0 * now if room is None else curve_slope(weights, lag or 0.0, room)
    rows = {}
    for impact, own, change in zip(IMPACTS, now, changes @ coefficients, strict=True):
        for term, row, slope in zip(channels.terms, own, change, strict=True):
            slopes = {names[j]: row[j] for j in np.flatnonzero(row)}
            rows[f"{impact}[{term}]"] = (row @ coefficients, slopes | {"rho": slope})
    return rows
