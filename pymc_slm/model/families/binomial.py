"""What the families of successes out of trials share."""

from abc import abstractmethod

import numpy as np

from pymc_slm.common import Value
from pymc_slm.model.families.base import Family, Given, Total, refuse_constant, refuse_outside
from pymc_slm.model.families.poisson import PRIOR_EVENTS
from pymc_slm.model.families.response import Response


class BinomialFamily(Family):
    """Each trial succeeds with probability cdf(eta), for a symmetric distribution."""

    discrete = bounded = True
    takes = frozenset({"trials"})

    @abstractmethod
    def cdf(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, share: np.ndarray) -> np.ndarray: ...

    def standardised(self, given: Given) -> np.ndarray:
        """The argument of `cdf`."""
        return given.eta

    def identifies_scale(self, response: Response) -> bool:
        return response.totals.max() > 1

    def check(self, response: Response) -> None:
        y, known = response.y, response.known
        allowed = "0 or 1" if response.trials is None else "a whole number from 0 to trials"
        refuse_outside(
            response,
            (y < 0) | (y != np.round(y)) | (y > response.totals),
            f"family={self.name!r} needs {response.name} to be {allowed}, and it is not",
            "Recode it or, for proportions, give the number of successes and trials=.",
        )
        refuse_constant(response, not y[known].any() or (y == response.totals)[known].all())

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        known = response.known
        share = response.y[known].sum() / response.totals[known].sum()
        return float(self.quantile(share) - response.shift[known].mean()), 1.0

    def spread(self, response: Response) -> float:
        shares = (response.y + 0.5) / (response.totals + 1)
        return float(np.nanstd(self.quantile(shares) - response.shift))

    def sides(self, response: Response) -> np.ndarray:
        return (response.y == response.totals).astype(float) - (response.y == 0)

    def mean(self, given: Given) -> np.ndarray:
        return given.response.totals * self.cdf(self.standardised(given))

    def variance(self, given: Given) -> np.ndarray:
        return self.mean(given) * self.cdf(-self.standardised(given))

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        trials = given.response.totals.astype(np.int64)
        return rng.binomial(trials, self.cdf(self.standardised(given))).astype(float)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        hits, trials = total(response.y), total(response.totals)
        overall = hits.sum() / trials.sum()
        added = PRIOR_EVENTS / (2 * overall * (1 - overall))
        share = (hits + added * overall) / (trials + added)
        eta = self.quantile(share)
        slope = self.over_smooth_field.slope(eta, 0.0, {})
        step = (hits / trials - share) / slope - total(response.shift) / total(1.0)
        return eta + step, trials * slope**2 / (share * (1 - share))


def normal_density(m: np.ndarray, variance: Value) -> np.ndarray:
    factor = -0.5 / variance
    out = m * m
    out *= factor
    np.exp(out, out=out)
    factor *= -1 / np.pi
    out *= np.sqrt(factor)
    return out
