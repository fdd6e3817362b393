"""y counts the cutpoints below the field plus the offset: LeSage and Pace's ordered probit."""

import numpy as np
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Values
from pymc_slm.distributions import IntervalObserved
from pymc_slm.distributions.generic import Part
from pymc_slm.families.base import Family
from pymc_slm.families.ordinal import OrdinalProbitFamily
from pymc_slm.families.response import Response
from pymc_slm.families.threshold_probit import ThresholdProbitFamily


class ThresholdOrdinalFamily(OrdinalProbitFamily):
    name = link = "threshold_ordinal"
    binary, sees_field = ThresholdProbitFamily(), True

    @property
    def over_smooth_field(self) -> Family:
        return OrdinalProbitFamily()

    def observe_field(
        self, part: Part, mu: Tensor, response: Response, values: Values, dims: str
    ) -> Tensor:
        y, last = np.nan_to_num(response.y).astype(int), len(response.levels) - 2
        lower, upper = (values["cutpoints"][k.clip(0, last)] - response.shift for k in (y - 1, y))
        lower = pt.switch(response.y > 0, lower, -np.inf)
        upper = pt.switch(response.y <= last, upper, np.inf)
        # As a field even where it is independent, since only a field's limits may be variables.
        return IntervalObserved("field", Part(*part).dist(mu), lower, upper, dims=dims)
