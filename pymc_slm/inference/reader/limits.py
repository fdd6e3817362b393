"""The limits of a Gaussian vector, as sites."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Affine, Point, Sites
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.values import given_theta
from pymc_slm.model.distributions.interval import Limits, MovingLimits
from pymc_slm.numerics.likelihoods import Interval


def limit_sites(
    name: str, x: Affine, limits: Limits, bounded: np.ndarray, dist: Variable, reader: GraphReader
) -> Sites:
    """For x, the entries that are `bounded` on either side."""
    if not isinstance(limits, MovingLimits):
        return Sites(name, x, partial(Interval, limits.lower[bounded], limits.upper[bounded]))

    def limit(variable: Variable, typical: np.ndarray) -> Callable[[Point], np.ndarray]:
        values = given_theta(reader.value(variable), f"a limit of {name!r}")
        return lambda point: np.where(np.isfinite(typical), values(point), typical)[:, bounded]

    lower, upper = dist.owner.inputs[-2:]
    return Sites(name, x, Interval, (limit(lower, limits.lower), limit(upper, limits.upper)))
