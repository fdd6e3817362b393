"""A direct estimate, y = eta + Normal(0, known_sd**2) (Fay and Herriot, 1979)."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families.base import Family, Given, Total
from pymc_slm.model.families.gaussian import GaussianFamily
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Parameter


class Surveyed(GaussianFamily):
    """The family that `known_sd=` makes of a Gaussian response."""

    sees_field = False

    @property
    def as_predicted(self) -> Family:
        return _TrueValue()

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return ()

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        pm.Normal("y", eta, response.known_sd, observed=response.y, dims=dims)

    def scale(self, given: Given) -> Value:
        return given.response.known_sd

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        assert response.known_sd is not None
        return super().guess(replace(response, case_weights=response.known_sd**-2), total)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return weight


class _TrueValue(Surveyed):
    """What the survey estimates, which has no sampling error."""

    def scale(self, given: Given) -> Value:
        return 0.0


def with_known_sd(response: Response, sd: np.ndarray) -> Response:
    """A row with no estimate needs no sd."""
    response.refuse(
        response.known & ~((sd > 0) & np.isfinite(sd)),
        "known_sd must be a positive number, and is not",
        "A sample of one, or of like answers, gives no usable sd: smooth the variances, or set "
        "that response to NaN, and the model will predict it.",
    )
    return replace(response, known_sd=np.where(response.known, sd, 1.0))
