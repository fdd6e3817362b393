"""With probability psi, y is a positive amount with mean exp(eta), and otherwise it is zero."""

import numpy as np

from pymc_slm.model.families.base import refuse_outside
from pymc_slm.model.families.gamma import GammaFamily
from pymc_slm.model.families.lognormal import LogNormalFamily
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.two_part import TwoPartFamily


class DeltaGammaFamily(TwoPartFamily):
    name, counts, other_part = "delta_gamma", GammaFamily(), "amount"
    can_factorise = repeats_formula = True

    def informative(self, response: Response) -> np.ndarray:
        return response.y > 0

    def check(self, response: Response) -> None:
        fault = f"family={self.name!r} needs {response.name} to be zero or more, and it is not"
        refuse_outside(response, response.y < 0, fault)
        for lacking, rows in (("zeros", response.y == 0), ("positive values", response.y > 0)):
            if not rows.any():
                raise ValueError(
                    f"{response.name} has no {lacking}, and family={self.name!r} needs both parts. "
                    f"For positive amounts alone, use family={self.counts.name!r}."
                )
        self.counts.check(response.take(np.flatnonzero(response.y > 0)))


class DeltaLogNormalFamily(DeltaGammaFamily):
    name, counts = "delta_lognormal", LogNormalFamily()  # type: ignore[assignment]
