"""Durations with the hazard exp(eta + log_baseline(t)): proportional hazards (Cox, 1972)."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_slm.common import Tensor, Value, Values, show
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.distributions.hazards import CoxRV
from pymc_slm.model.families.base import LARGEST_EXPONENT, Family, Given, Total
from pymc_slm.model.families.poisson import PRIOR_EVENTS
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Parameter, scale
from pymc_slm.numerics.hazards import FollowUp

BASELINE = "log_baseline"


class CoxFamily(Family):
    """The log baseline sums to zero over its intervals, so the intercept is its level."""

    name, link, discrete = "cox", "log_hazard", False
    takes = frozenset({"event", "entry", "strata", "subject", "intervals"})
    curves = (BASELINE,)
    has_mean = risk_is_mean = False

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return (scale("sigma_baseline", self.widths.field),)

    def check(self, response: Response) -> None:
        """Its follow-up was checked as it was read."""

    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        return float(_follow_up(response).rough(response.shift).mean()), 1.0

    def sides(self, response: Response) -> np.ndarray:
        return -response.open_sides

    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        own, model = _follow_up(response), pm.modelcontext(None)
        model.add_coord("interval", own.intervals.labels)
        field, rough = own.intervals.field(self.widths.level, self.widths.slope), own.rough()
        hint = rough - rough.mean(), 1.0 * own.events
        baseline = Part(field, values["sigma_baseline"]).add(BASELINE, hint=hint, dims="interval")
        model.register_rv(
            CoxRV(own).of(eta, baseline), "y", observed=response.stand_in, dims=(dims,)
        )

    def refusal(self, asked: str) -> ValueError:
        return ValueError(
            f"family='cox' says nothing of times beyond the follow-up, and so has no {asked}. Use "
            'predict(what="survival", times=...), hazard_ratios, relative_risk or '
            "quantile_residuals. For mean durations, use family='weibull'."
        )

    def mean(self, given: Given) -> np.ndarray:
        raise self.refusal("mean")

    def variance(self, given: Given) -> np.ndarray:
        raise self.refusal("variance")

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        raise self.refusal("mean")

    def log_hazard_ratio(self, change: np.ndarray, values: Values) -> np.ndarray:
        return change

    def risk(self, given: Given, centre: Callable[[], np.ndarray]) -> np.ndarray:
        """The hazard over that of a row with the mean predictor, in the same stratum."""
        return _exp(given.eta - centre())

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        """From the start of the time scale, or from the first entry."""
        own = _follow_up(given.response)
        edges, strata = own.intervals.edges, own.intervals.strata
        if (own.stratum < 0).any():
            raise ValueError(
                f"Survival differs by stratum. Give the table the column {strata.name!r}."
            )
        if (beyond := y > (ends := edges[own.stratum, -1])).any():
            where = f" in the strata {show(strata[np.unique(own.stratum[beyond])])}"
            raise ValueError(
                f"Nobody was followed beyond {ends[beyond].min():g}{where * (len(strata) > 1)}, so "
                f"the data say nothing of survival to {y.max():g}. Ask for earlier times."
            )
        if (y < edges[0, 0]).any():
            raise ValueError(
                f"Nobody was followed before {edges[0, 0]:g}, so survival is of those who reach "
                "that time. Ask for later times."
            )
        return np.exp(-_cumulative(given, np.full(len(y), edges[0, 0]), y))

    def pearson(self, given: Given, y: np.ndarray) -> np.ndarray:
        """The hazard that a row runs by its event is a unit exponential (Cox and Snell, 1968)."""
        own, hazards = _follow_up(given.response), _hazards(given)
        entry, y = (own.intervals.clock(own.stratum, time) for time in (own.entry, y))
        edges = np.maximum(own.intervals.edges[own.stratum], entry[:, None])
        edges[:, -1] = np.inf
        places = enumerate(own.intervals.place[own.stratum].T)
        total = sum(
            hazards[:, at] * (y.clip(*edges.T[k : k + 2]) - edges[:, k]) for k, at in places
        )
        return _exp(given.eta) * total - 1

    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return _drawn(given, _follow_up(given.response).entry, rng)

    def draw_within(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return _drawn(given, _follow_up(given.response).exit, rng)

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        """`total` sums over the rows that had an event, which stand for the others too."""
        own = _follow_up(response)
        rough = own.rough(response.shift)
        run = np.exp(response.shift) * (own.at_risk @ np.exp(rough))
        events, expected = total(1.0), total(run) * run.sum() / run[own.ended].sum()
        return rough.mean() + np.log((events + PRIOR_EVENTS) / (expected + PRIOR_EVENTS)), events


def _follow_up(response: Response) -> FollowUp:
    assert response.follow_up is not None
    return response.follow_up


def _exp(values: np.ndarray) -> np.ndarray:
    return np.exp(values.clip(-LARGEST_EXPONENT / 2, LARGEST_EXPONENT / 2))


def _hazards(given: Given) -> np.ndarray:
    """Of the baseline: (draws, intervals)."""
    return _exp(given.values[BASELINE][:, 0])


def _cumulative(given: Given, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    own = _follow_up(given.response)
    return _exp(given.eta) * (own.intervals.at_risk(own.stratum, start, end) @ _hazards(given).T).T


def _drawn(given: Given, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    own, total = _follow_up(given.response), rng.standard_exponential(given.eta.shape)
    return own.intervals.time_of(own.stratum, start, _hazards(given), total / _exp(given.eta))
