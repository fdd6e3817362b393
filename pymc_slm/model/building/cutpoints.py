"""The level of an ordinal model, which its cutpoints hold in place of an intercept.

The data tie the cutpoints closely to the coefficients, the more so the further the covariates lie
from zero. So the model is written for eta less a shift, of which the anchor cutpoint is zero.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.design.design import Design
from pymc_slm.model.families.ordinal import DIM


def less_shift(design: Design, values: Values, centred: Tensor) -> tuple[Tensor, Value]:
    """From the regression on centred columns: the mean of eta less the shift, and the shift."""
    linear, model, level = design.linear, pm.modelcontext(None), 0.0
    if linear.variables:
        level = pt.dot(linear.projector.mean(axis=0), linear.tensor(values))
    if "cutpoints" in model.named_vars:  # they have the user's prior, and so no anchor
        return centred + level, 0.0

    family, rho = design.family, values.get("rho", 0.0)
    # Its prior is on how far a row with average covariates lies above the anchor.
    centre = family.centre_and_unit(design.response)[0]
    above = pm.Normal("level_raw", centre, family.widths.level)
    sums = design.rows.lag_of_one if design.lag is not None else np.zeros(1)
    typical = 0.0 if design.lag is None else min(sums.mean(), design.lag.curve.radius)
    mean = centred + above * (1 - rho * typical)
    shift = level / (1 - rho * typical) - above
    if np.abs(sums - typical).max() > 1e-12 * abs(typical):
        mean = mean + shift * rho * (sums - typical)
    pm.Deterministic("cutpoints", values["cutpoints"] + shift, dims=DIM)
    return mean, shift
