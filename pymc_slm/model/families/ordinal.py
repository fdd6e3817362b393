"""Ordered categories, numbered from 0: y counts the cutpoints that eta plus noise lies above."""

from math import lgamma

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions.support import support
from pymc_slm.model.families.aspect import Event
from pymc_slm.model.families.base import Family, Given, Total, refuse_constant
from pymc_slm.model.families.binomial import BinomialFamily
from pymc_slm.model.families.logit import LOGISTIC, LogitFamily
from pymc_slm.model.families.probit import ProbitFamily
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.priors.parameters import Parameter, Vector

DIM = "cutpoint"
_USUAL_STEP = 2.5  # the prior mean of the distance from one cutpoint to the next


class Rising(Ordered):
    """PyMC's ordered transform, but a start that does not rise is given steps of one."""

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = pt.diff(value, axis=-1)
        return pt.concatenate([value[..., :1], pt.log(pt.switch(steps > 0, steps, 1.0))], axis=-1)


class OrdinalFamily(Family):
    """Its mean is that of the category's number."""

    discrete = bounded = has_cutpoints = True
    binary: BinomialFamily  # that of whether y is above a cutpoint

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        levels = list(map(str, response.levels))
        labels = [f"{low}|{high}" for low, high in zip(levels, levels[1:], strict=False)]

        def default(name: str) -> Tensor:
            """They are measured from the anchor, which `formula.cutpoints` then adds."""
            pm.modelcontext(None).add_coord(DIM, labels)
            count, anchor = len(labels), self._anchor(response)
            if count == 1:
                return pt.zeros(1)
            steps = pm.Exponential("cutpoint_steps_raw", scale=_USUAL_STEP, shape=count - 1)
            below = np.tri(count, count - 1, -1)
            return pt.dot(below - below[anchor], steps)

        def under(prior: Prior) -> Tensor:
            (model := pm.modelcontext(None)).add_coord(DIM, labels)
            dist = prior.fresh((len(labels),))
            if np.isfinite(support(dist)).any():
                raise ValueError("The prior for cutpoints must be unbounded, as pm.Normal.dist is.")
            if np.ndim(prior.value) == 0:  # each order is as likely, and only one is allowed
                pm.Potential("cutpoints_order", pt.constant(lgamma(len(labels) + 1.0)))
            return model.register_rv(dist, "cutpoints", dims=DIM, default_transform=Rising())

        return (Vector("cutpoints", default, under),)

    def _shares_below(self, response: Response) -> np.ndarray:
        counts = np.bincount(response.y[response.known].astype(int), minlength=len(response.levels))
        return np.cumsum(counts + 0.5)[:-1] / (counts + 0.5).sum()

    def _anchor(self, response: Response) -> int:
        """The cutpoint that the data fix best."""
        return int(np.abs(self._shares_below(response) - 0.5).argmin())

    def identifies_scale(self, response: Response) -> bool:
        return False

    def check(self, response: Response) -> None:
        refuse_constant(response, np.ptp(response.y[response.known]) == 0)

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        """How far a typical predictor lies above the anchor."""
        above = self.binary.quantile(1 - self._shares_below(response)[self._anchor(response)])
        return float(above - response.shift[response.known].mean()), 1.0

    def contrast(self, response: Response) -> list[np.ndarray]:
        levels = np.unique(response.y[response.known])
        return [np.where(response.y > level, 1.0, -1.0) for level in levels[:-1]]

    def above(self, given: Given, cutpoint: int) -> np.ndarray:
        """P(y > cutpoint)."""
        if not 0 <= cutpoint < given.values["cutpoints"].shape[-1]:
            return np.full(given.eta.shape, float(cutpoint < 0))
        eta = given.eta - given.values["cutpoints"][..., cutpoint]
        return self.binary.cdf(self.binary.standardised(given._replace(eta=eta)))

    def slope_above(self, m: np.ndarray, variance: Value, values: Values, cutpoint: int) -> Value:
        if not 0 <= cutpoint < values["cutpoints"].shape[-1]:
            return 0.0
        return self.binary.slope(m - values["cutpoints"][..., cutpoint], variance, values)

    def _all_above(self, given: Given) -> np.ndarray:
        return np.array([self.above(given, k) for k in range(given.values["cutpoints"].shape[-1])])

    def mean(self, given: Given) -> np.ndarray:
        return self._all_above(given).sum(axis=0)

    def variance(self, given: Given) -> np.ndarray:
        above = self._all_above(given)
        second = np.tensordot(2 * np.arange(len(above)) + 1, above, 1)
        return np.maximum(second - above.sum(axis=0) ** 2, 0)

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(given.eta.shape) < self._all_above(given)).sum(axis=0).astype(float)

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        count = values["cutpoints"].shape[-1]
        return np.sum([self.slope_above(m, variance, values, k) for k in range(count)], axis=0)

    def categories(self, response: Response) -> dict[object, Family]:
        return {level: _Category(self, number) for number, level in enumerate(response.levels)}

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        below = np.concatenate([[0], self._shares_below(response), [1]])
        scores = self.binary.quantile((below[1:] + below[:-1]) / 2)
        own, rows = scores[np.nan_to_num(response.y).astype(int)], total(1.0)
        spread = self.binary.quantile(np.array(0.84)) ** 2  # about the noise's variance
        return total(own) / rows + self.centre_and_unit(response)[0], 0.7 * rows / spread


class _Category(Event):
    whole: OrdinalFamily

    def __init__(self, whole: OrdinalFamily, number: int) -> None:
        super().__init__(whole)
        self._number = number

    def mean(self, given: Given) -> np.ndarray:
        return self.whole.above(given, self._number - 1) - self.whole.above(given, self._number)

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        cuts, k = values["cutpoints"], self._number
        low = cuts[..., k - 1] if k else -np.inf
        high = cuts[..., k] if k < cuts.shape[-1] else np.inf
        # The difference is taken in the nearer tail, where it does not cancel.
        sign, above = np.where(2 * m > low + high, -1, 1), self.whole.binary.marginal_mean
        return abs(np.subtract(*(above(sign * (m - c), variance, values) for c in (low, high))))

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        slope, number = self.whole.slope_above, self._number
        return slope(m, variance, values, number - 1) - slope(m, variance, values, number)


class OrdinalProbitFamily(OrdinalFamily):
    name = link = "ordinal_probit"
    binary: BinomialFamily = ProbitFamily()

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        y = response.y.astype(np.int64)
        pm.OrderedProbit("y", eta, values["cutpoints"], compute_p=False, observed=y, dims=dims)


class _TabulatedLogit(LogitFamily):
    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return LOGISTIC.density(m, variance)


class OrdinalLogitFamily(OrdinalFamily):
    name = link = "ordinal_logit"
    binary = _TabulatedLogit()

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        y = response.y.astype(np.int64)
        pm.OrderedLogistic("y", eta, values["cutpoints"], compute_p=False, observed=y, dims=dims)
