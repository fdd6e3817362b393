"""One aspect of a response, such as a category or the zeros, seen as a family of its own."""

import numpy as np

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Family, Given
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Parameter


class Aspect(Family):
    """It serves reports of a fitted model, so its parameters are those of the `whole`."""

    def __init__(self, whole: Family) -> None:
        self.whole, self.name, self.link, self.discrete = whole, whole.name, whole.link, True
        self.sees_field, self.has_cutpoints = whole.sees_field, whole.has_cutpoints

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return self.whole.parameters(response)

    def check(self, response: Response) -> None:
        self.whole.check(response)

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        return self.whole.centre_and_unit(response)

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        self.whole.observe(eta, response, values, dims)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        raise NotImplementedError(f"This part of family={self.name!r} has no impacts of its own.")


class Event(Aspect):
    """1 if something happens, whose probability is the mean, and else 0."""

    bounded = True

    def variance(self, given: Given) -> np.ndarray:
        probability = self.mean(given)
        return probability * (1 - probability)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(given.eta.shape) < self.mean(given)).astype(float)
