"""Counts with mean exp(eta)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammainc

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Given, Total, refuse_constant, refuse_outside
from pymc_slm.model.families.censoring import counts_within, observe_in_ranges
from pymc_slm.model.families.positive import LogLinked, check_log_offset
from pymc_slm.model.families.response import Response

# NumPy cannot draw larger counts, and at this size their noise is lost in rounding.
_LARGEST_RATE = 1e18
# A guess for NUTS is shrunk by this many events, so that a zero says something too.
PRIOR_EVENTS = 2.0


class PoissonFamily(LogLinked):
    name, discrete = "poisson", True
    takes = frozenset({"censoring"})
    distribution: type[pm.Distribution] = pm.Poisson

    @property
    def takes_fixed_effects(self) -> bool:  # type: ignore[override]
        """Integrating one out conditions on its level's total. That is not so of its subclasses."""
        return self.name == "poisson"

    def rough_predictor(self, response: Response) -> np.ndarray:
        return np.log(np.nan_to_num(response.y, nan=np.nanmean(response.y)) + 0.5) - response.shift

    def check(self, response: Response) -> None:
        y = response.y
        refuse_outside(
            response,
            (y < 0) | (y != np.round(y)),
            f"family={self.name!r} needs counts, but {response.name} is negative or fractional",
            "For rates, give the counts and offset='log(exposure)'. Amounts such as trade may be "
            "fractional beside fe().",
        )
        check_log_offset(response)
        refuse_constant(response, not (response.stand_in > 0).any())

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        rows = ~np.isnan(response.stand_in)
        y, offset = response.stand_in[rows], response.shift[rows]
        return float(np.log(y.sum() / np.exp(offset - offset.max()).sum()) - offset.max()), 1.0

    def spread(self, response: Response) -> float:
        return float(np.nanstd(np.log(response.stand_in + 0.5) - response.shift))

    def sides(self, response: Response) -> np.ndarray:
        return response.open_sides - (response.y == 0)

    def arguments(self, eta: Tensor, values: Values) -> tuple[Value, ...]:
        """Those of its distribution."""
        return (pt.exp(eta),)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        observe_in_ranges(
            self.distribution, lambda rows: self.arguments(eta[rows], values), response, dims
        )

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return draw_counts(self.mean(given), rng)

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        """P(Y > y | eta)."""
        return gammainc(y + 1, super().mean(given))

    def draw_within(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        assert given.response.censoring is not None
        limits, shape = given.response.censoring, given.eta.shape
        return counts_within(lambda y: self.survival(given, y), limits, shape, rng)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        centre = self.centre_and_unit(response)[0]
        count, exposure = total(response.y), total(np.exp(response.shift + centre))
        ratio = (count + PRIOR_EVENTS) / (exposure + PRIOR_EVENTS)
        weight = exposure * ratio
        return centre + np.log(ratio) + count / weight - 1, weight


def draw_counts(rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)
