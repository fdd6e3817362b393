"""Amounts that are not whole, such as trade, by Poisson's pseudo-likelihood."""

from dataclasses import replace

import numpy as np

from pymc_slm.common import Tensor, Values
from pymc_slm.model.families.base import Given
from pymc_slm.model.families.poisson import PoissonFamily
from pymc_slm.model.families.response import Response

# The counts of a small amount and of the largest: rounding is lost in the first, and the second
# stays exact.
_SMALL, _LARGEST = 1e3, 1e12


class Amounts(PoissonFamily):
    """They are counted in a unit so small that the posterior is a point, at Poisson's estimate.

    All their uncertainty is the sandwich's (Santos Silva and Tenreyro, 2006).
    """

    is_quasi = True

    def __init__(self, response: Response) -> None:
        positive = response.y[response.y > 0]
        self.unit = max(np.quantile(positive, 0.05) / _SMALL, positive.max() / _LARGEST)

    def _counted(self, response: Response) -> Response:
        counts = np.round(response.y / self.unit)
        return replace(response, y=np.where(response.y > 0, counts.clip(1), np.floor(response.y)))

    def check(self, response: Response) -> None:
        super().check(self._counted(response))

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        super().observe(eta - np.log(self.unit), self._counted(response), values, dims)

    def rough_predictor(self, response: Response) -> np.ndarray:
        return super().rough_predictor(self._counted(response)) + np.log(self.unit)

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given) * self.unit

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        raise self.refusal("replicates")
