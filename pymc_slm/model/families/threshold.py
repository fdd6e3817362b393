"""y counts the thresholds below the field plus the offset: the probits of LeSage and Pace."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions import IntervalObserved
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families.base import Family, Given
from pymc_slm.model.families.binomial import normal_density
from pymc_slm.model.families.ordinal import OrdinalProbitFamily
from pymc_slm.model.families.probit import ProbitFamily
from pymc_slm.model.families.response import Response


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

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return ndtr(m / np.sqrt(variance))

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return normal_density(m, variance)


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
