"""Noise whose sd differs from row to row: sigma * exp(delta @ (z - the fitted mean of z))."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Value
from pymc_slm.model.families.response import Side
from pymc_slm.model.families.sides import side_coefficients
from pymc_slm.model.priors.parameters import Parameter

NU = Parameter("nu", partial(pm.Gamma, alpha=2.0, beta=0.1))
_SLOPE_SD = 1.0  # of the prior of the change in log sd, for one sd of z


def variance_parameters(side: Side | None) -> tuple[Parameter, ...]:
    if side is None:
        return ()
    return (side_coefficients("delta", "variance_term", side, _SLOPE_SD, _SLOPE_SD),)


def sd_ratios(side: Side, delta: Value) -> Value:
    """For a variable of a model, or as (draws, rows) for its draws."""
    if isinstance(delta, np.ndarray):
        return np.exp(delta.reshape(len(delta), -1) @ side.X.T)
    return pt.exp(pt.dot(side.X, delta))
