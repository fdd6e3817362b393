"""Responses with zeros of their own: with probability 1 - psi, y is zero whatever eta."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_slm.common import Tensor, Value, Values, warn
from pymc_slm.model.families.aspect import Aspect, Event
from pymc_slm.model.families.base import Family, Given, Total
from pymc_slm.model.families.censoring import observe_in_ranges
from pymc_slm.model.families.logit import LOGISTIC
from pymc_slm.model.families.negative_binomial import NegativeBinomialFamily
from pymc_slm.model.families.poisson import PoissonFamily
from pymc_slm.model.families.positive import LogLinked
from pymc_slm.model.families.response import Response
from pymc_slm.model.families.sides import side_coefficients
from pymc_slm.model.priors.parameters import Between, Parameter

# Default sds on the logit scale. The intercept's makes psi about uniform.
_LEVEL_SD, _SLOPE_SD = 1.75, 2.0
# Among the parameters' draws: what the random terms of zero= add to each row's log odds, and the
# variance of those that are integrated out.
ZERO_EFFECTS, ZERO_VARIANCE = "zero effects", "zero variance"


class TwoPartFamily(LogLinked):
    """With `zero=`, logit(1 - psi) is a predictor whose coefficients are `beta_zero`."""

    takes = frozenset({"zero"})
    counts: LogLinked  # what y is with probability psi
    other_part = "count"  # and what `part=` calls that

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        own: Parameter = Between("psi", partial(pm.Uniform, lower=0.0, upper=1.0), 0.0, 1.0)
        if response.zero is not None:
            own = side_coefficients("beta_zero", "zero_term", response.zero, _LEVEL_SD, _SLOPE_SD)
        # Zeros of their own would pass for dispersion.
        positive = replace(response, y=np.where(response.y > 0, response.y, np.nan), censoring=None)
        return own, *self.counts.parameters(positive if positive.known.any() else response)

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        return super().centre_and_unit(response.take(np.flatnonzero(response.stand_in > 0)))

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        """For a model that factorises, and so for the positive rows."""
        self.counts.observe(eta, response, values, dims)

    def by_row(self, values: Values, response: Response) -> Values:
        if response.zero is None:
            return values
        odds = -values["beta_zero"][:, 0] @ response.zero.X.T - values.get(ZERO_EFFECTS, 0.0)
        variance = values.get(ZERO_VARIANCE)
        return {**values, "psi": expit(odds) if variance is None else LOGISTIC.cdf(odds, variance)}

    def psi(self, given: Given) -> np.ndarray:
        return self.by_row(given.values, given.response)["psi"]

    def mean(self, given: Given) -> np.ndarray:
        return self.psi(given) * self.counts.mean(given)

    def variance(self, given: Given) -> np.ndarray:
        psi = self.psi(given)
        return psi * (self.counts.variance(given) + (1 - psi) * self.counts.mean(given) ** 2)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return self.counts.draw(given, rng) * (rng.random(given.eta.shape) < self.psi(given))

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return values["psi"] * self.counts.marginal_mean(m, variance, values)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return values["psi"] * self.counts.slope(m, variance, values)

    def zero_slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        psi = values["psi"]
        return -psi * (1 - psi) * self.counts.marginal_mean(m, variance, values)

    def parts(self, response: Response) -> dict[str, Family]:
        return {"zero": _Zeros(self), self.other_part: _Counts(self)}

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        return super().guess(response, lambda values: total(values * (response.y > 0)))

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        return self.counts.information(weight, rows, values)


class TwoPartCounts(TwoPartFamily, PoissonFamily):
    takes = frozenset({"censoring", "zero"})
    counts: PoissonFamily

    def check(self, response: Response) -> None:
        super().check(response)
        if not (response.y == 0).any():
            warn(
                f"{response.name} has no zeros, so family={self.name!r} has nothing to estimate "
                "psi from. Use a family without a part for the zeros."
            )

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        def parameters(rows: np.ndarray | slice) -> tuple[Value, ...]:
            if response.zero is None:
                psi = values.get("psi", 1.0)  # which a model that factorises lacks
            else:
                psi = pt.sigmoid(pt.dot(-response.zero.X[rows], values["beta_zero"]))
            return psi, *self.counts.arguments(eta[rows], values)

        observe_in_ranges(self.distribution, parameters, response, dims)

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        return self.psi(given) * self.counts.survival(given, y)


class ZeroInflatedPoissonFamily(TwoPartCounts):
    """With probability psi, y is a count with mean exp(eta), which may be zero too."""

    name, distribution, counts = "zero_inflated_poisson", pm.ZeroInflatedPoisson, PoissonFamily()
    is_log_concave = False


class ZeroInflatedNegativeBinomialFamily(ZeroInflatedPoissonFamily):
    name = "zero_inflated_negative_binomial"
    distribution, counts = pm.ZeroInflatedNegativeBinomial, NegativeBinomialFamily()


class _Zeros(Event):
    whole: TwoPartFamily

    def mean(self, given: Given) -> np.ndarray:
        return np.broadcast_to(1 - self.whole.psi(given), given.eta.shape)

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return 1 - values["psi"] + 0 * m

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return np.zeros(m.shape)

    def zero_slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return values["psi"] * (1 - values["psi"]) + 0 * m


class _Counts(Aspect):
    whole: TwoPartFamily

    def __init__(self, whole: TwoPartFamily) -> None:
        super().__init__(whole)
        self.discrete = whole.discrete

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return self.whole.counts.marginal_mean(m, variance, values)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return self.whole.counts.slope(m, variance, values)

    def zero_slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return np.zeros(m.shape)

    def mean(self, given: Given) -> np.ndarray:
        return self.whole.counts.mean(given)

    def variance(self, given: Given) -> np.ndarray:
        return self.whole.counts.variance(given)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return self.whole.counts.draw(given, rng)
