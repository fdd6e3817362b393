"""y is 1 where the field plus the offset is positive: the probit of LeSage and Pace."""

import numpy as np

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.distributions import IntervalObserved
from pymc_slm.distributions.generic import Part
from pymc_slm.families.base import Family, Given
from pymc_slm.families.binomial import normal_density
from pymc_slm.families.probit import ProbitFamily
from pymc_slm.families.response import Response


class ThresholdProbitFamily(ProbitFamily):
    name, link = "threshold_probit", "threshold"
    takes = frozenset()
    sees_field = True

    @property
    def over_smooth_field(self) -> Family:
        return ProbitFamily()  # the sign of a field plus unit noise is the probit model itself

    def observe_field(
        self, part: Part, mu: Tensor, response: Response, values: Values, dims: str
    ) -> Tensor:
        threshold = 0.0 - response.shift
        lower = np.where(response.y == 1, threshold, -np.inf)
        upper = np.where(response.y == 0, threshold, np.inf)
        return IntervalObserved("field", part.dist(mu), lower, upper, dims=dims)

    def standardised(self, given: Given) -> np.ndarray:
        if np.any(given.field_sd):
            return given.eta / given.field_sd
        return np.where(given.eta > 0, np.inf, -np.inf)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return normal_density(m, variance)
