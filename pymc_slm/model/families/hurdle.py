"""With probability psi, y is a Poisson count with rate exp(eta), given that it is positive."""

import numpy as np
import pymc as pm
from scipy.special import exprel

from pymc_slm.common import Value, Values
from pymc_slm.model.families.base import Given
from pymc_slm.model.families.blurring import Blurred
from pymc_slm.model.families.poisson import PoissonFamily, draw_counts
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.two_part import TwoPartCounts


def _excess(rate: np.ndarray) -> np.ndarray:
    """What leaving out the zeros adds to the mean. It falls from 1 to 0 as the rate grows."""
    return 1 / exprel(np.minimum(rate, 700))


def _fall(eta: np.ndarray) -> np.ndarray:
    rate = np.exp(np.minimum(eta, 6))
    return _excess(rate) * (rate + _excess(rate) - 1)


_FALL = Blurred(_fall)


class _PositiveCounts(PoissonFamily):
    def rate(self, given: Given) -> np.ndarray:
        return np.maximum(super().mean(given), 1e-100)

    def mean(self, given: Given) -> np.ndarray:
        rate = self.rate(given)
        return rate + _excess(rate)

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given) * (1 - _excess(self.rate(given)))

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """The first event comes before the end, and the others in whatever time it leaves."""
        rate = self.rate(given)
        first = -np.log1p(rng.random(rate.shape) * np.expm1(-rate))
        return 1 + draw_counts(np.maximum(rate - first, 0), rng)

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        return super().survival(given, y) / -np.expm1(-self.rate(given))

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return super().slope(m, variance, values) + 1 - _FALL.cdf(m, variance)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return np.maximum(super().slope(m, variance, values) - _FALL.density(m, variance), 0)


class HurdlePoissonFamily(TwoPartCounts):
    name, distribution, counts = "hurdle_poisson", pm.HurdlePoisson, _PositiveCounts()
    can_factorise = True

    def informative(self, response: Response) -> np.ndarray:
        return response.stand_in > 0

    def sides(self, response: Response) -> np.ndarray:
        return response.open_sides - (response.y == 1)
