"""Weights that fall with the distance between points."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_slm.weights.geometry import Cloud, check_positive
from pymc_slm.weights.ids import show

# Of the distance in bandwidths, with libpysal's constants.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "triangular": lambda u: (1 - u).clip(0),
    "uniform": lambda u: np.full(len(u), 0.5),
    "epanechnikov": lambda u: 0.75 * (1 - u**2).clip(0),
    "bisquare": lambda u: 15 / 16 * (1 - u**2).clip(0) ** 2,
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
    "exponential": lambda u: np.exp(-u),
}
_UNBOUNDED = ("gaussian", "exponential")
_OTHER_NAMES = {"parabolic": "epanechnikov", "quadratic": "epanechnikov", "quartic": "bisquare"}
# A distance this close to the bandwidth differs from it by rounding, as on a regular grid.
_EDGE = 1e-9


def band(cloud: Cloud, radius: float) -> sparse.csr_array:
    check_positive("radius", radius)
    pairs, _ = cloud.pairs_within(radius)
    return cloud.both_ways(pairs, np.ones(len(pairs)))


def inverse(cloud: Cloud, power: float, radius: float | None) -> sparse.csr_array:
    check_positive("power", power)
    pairs, distances = cloud.pairs_within(radius)
    if (same := distances == 0).any():
        raise ValueError(
            f"The points at positions {show([*map(tuple, pairs[same].tolist())], 3)} coincide, so "
            "their inverse distance is infinite. Merge or move them, or use Weights.kernel."
        )
    with np.errstate(over="ignore"):
        values = distances ** -float(power)
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"Distances to the power -{power} are out of range. Change their units.")
    return cloud.both_ways(pairs, values)


def kernel(cloud: Cloud, bandwidth: float, function: str, radius: float | None) -> sparse.csr_array:
    check_positive("bandwidth", bandwidth)
    if (name := _OTHER_NAMES.get(str(function), str(function))) not in KERNELS:
        raise ValueError(f"function must be one of {', '.join(KERNELS)}, not {function!r}.")
    if radius is not None and name not in _UNBOUNDED:
        raise ValueError(
            f"The {function} kernel ends at its bandwidth. radius= is for gaussian and exponential."
        )
    pairs, distances = cloud.pairs_within(bandwidth if radius is None else radius)
    u = distances / bandwidth
    values = KERNELS[name](np.where(abs(u - 1) < _EDGE, 1.0, u))
    if not values.any():
        raise ValueError(f"The {function} kernel gives no pair a weight. Widen the bandwidth.")
    return cloud.both_ways(pairs[values > 0], values[values > 0])
