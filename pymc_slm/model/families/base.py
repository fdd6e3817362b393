"""The contract of a family: all that formulas, impacts and prediction know of a response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families.response import Response
from pymc_slm.model.priors.parameters import Parameter

# Larger exponents are cut, so that a draw beside a bound stays finite even when squared.
LARGEST_EXPONENT = 300.0
# Sums per-row values over the known responses of each group of rows.
type Total = Callable[[np.ndarray | float], np.ndarray]


class Given(NamedTuple):
    """What y depends on. Arrays broadcast to (draws, rows)."""

    eta: np.ndarray  # with the offset
    response: Response  # of these rows
    values: Values  # of the parameters, each (draws, 1)
    field_sd: np.ndarray | float = 0.0  # of a field that is observed directly, around eta


class Widths(NamedTuple):
    """The sds of default priors, in the family's unit."""

    level: float
    slope: float
    field: float


class Family(ABC):
    """The distribution of y given its linear predictor eta."""

    name: str
    # Coefficients are on one scale, and so can be averaged, only under one link.
    link: str
    discrete: bool  # whether it gives probabilities, and not a density
    bounded = False  # whether E[y] is, whatever eta
    takes: frozenset[str] = frozenset()  # of the arguments that only some families take
    widths = Widths(level=5.0, slope=2.5, field=1.0)
    # Whether a field with noise of its own in each row is observed without further noise.
    sees_field = False
    has_cutpoints = False  # in place of an intercept; each category is then reported
    risk_is_mean = True
    has_mean = True  # that the model determines. If not, impacts are on the scale of the link
    curves: tuple[str, ...] = ()  # fields that `observe` adds, whose draws are among the `values`
    # Whether a flat effect for each level leaves the other estimates consistent.
    takes_fixed_effects = False
    is_quasi = False  # whether it states a mean, and no distribution
    can_factorise = False  # into whether y is zero, and what it is otherwise: two responses
    repeats_formula = False  # whether zero= is the formula's right side by default
    is_log_concave = True  # nearly enough for the field's prior to be taken site by site

    @property
    def is_linear(self) -> bool:
        """Whether E[y] is eta itself."""
        return self.link == "identity"

    @property
    def over_smooth_field(self) -> Family:
        """The family that this is where the field has no noise of its own in each row."""
        return self

    @property
    def as_predicted(self) -> Family:
        """Without any noise that belongs to the measurement, and not to what is measured."""
        return self

    def parameters(self, response: Response) -> tuple[Parameter, ...]:
        return ()

    def identifies_scale(self, response: Response) -> bool:
        """Whether one response for each area can tell the sd of that area's noise."""
        return True

    @abstractmethod
    def check(self, response: Response) -> None:
        """Raise unless the known responses are possible, and vary."""

    @abstractmethod
    def centre_and_unit(self, response: Response) -> tuple[float, float]:
        """A typical value of the linear predictor, and the unit in which its priors are stated."""

    def rough_predictor(self, response: Response) -> np.ndarray:
        """What each row alone says of eta, if it `takes_fixed_effects`."""
        return response.filled

    def refusal(self, asked: str) -> ValueError:
        """If it `is_quasi`, or `has_mean` is false."""
        return ValueError(
            f"Amounts that are not whole have no Poisson likelihood, and so no {asked}: only "
            "coefficients and impacts, with robust errors. For more, use family='tweedie'."
        )

    def spread(self, response: Response) -> float:
        """The sd of the rows on the link scale, in that unit, as far as each row shows its own."""
        return 1.0

    def sides(self, response: Response) -> np.ndarray:
        """1 or -1 where a response is likeliest as eta rises or falls without end, and else 0."""
        return np.zeros(len(response.y))

    def informative(self, response: Response) -> np.ndarray:
        """The rows that say anything of eta."""
        return ~np.isnan(response.stand_in)

    def contrast(self, response: Response) -> list[np.ndarray]:
        """Sets of `sides`. Coefficients run off without end only if they separate every one."""
        return [self.sides(response)]

    @abstractmethod
    def observe(self, eta: Tensor, response: Response, values: Values, dims: str) -> None:
        """Add the variable "y" to the model in context."""

    def observe_field(
        self, part: Part, mu: Tensor, response: Response, values: Values, dims: str
    ) -> Tensor | None:
        """Add the field, if `sees_field`, and return it if it is latent. `dims` are its own."""
        raise NotImplementedError

    @abstractmethod
    def mean(self, given: Given) -> np.ndarray:
        """E[y | eta]."""

    @abstractmethod
    def variance(self, given: Given) -> np.ndarray:
        """Var[y | eta], or the square of a scale where that need not exist."""

    @abstractmethod
    def draw(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """One y for each eta."""

    def risk(self, given: Given, centre: Callable[[], np.ndarray]) -> np.ndarray:
        """What `relative_risk` reports. `centre()` is the mean of the fitted eta in each draw."""
        return self.mean(given)

    def survival(self, given: Given, y: np.ndarray) -> np.ndarray:
        """P(Y > y | eta), for counts and durations."""
        raise NotImplementedError

    def log_hazard_ratio(self, change: np.ndarray, values: Values) -> np.ndarray:
        """That of a change in eta, for durations."""
        raise NotImplementedError

    def pearson(self, given: Given, y: np.ndarray) -> np.ndarray:
        """Residuals with mean zero and variance one, unless it `has_mean`."""
        raise NotImplementedError

    def draw_within(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """The same, given that y lies within its limits, if the fit does not hold such draws."""
        raise NotImplementedError

    def categories(self, response: Response) -> Mapping[Any, Family]:
        """The events that are reported one by one, where the mean of y has no meaning."""
        return {}

    def parts(self, response: Response) -> Mapping[Any, Family]:
        """The aspects of y that can be predicted apart: its categories, or its zeros and counts."""
        return self.categories(response)

    def moments(self, values: Values, transformed: bool) -> int | None:
        """How many moments y has, or a transform of it, if its tails can be too heavy for two."""
        return None

    @abstractmethod
    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        """The slope in m of E[y] for one trial, when eta is Normal(m, variance)."""

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        """That E[y] itself. By default it is a quadrature, for a mean that reads no response."""
        scores, weights = np.polynomial.hermite_e.hermegauss(31 if np.any(variance) else 1)
        points = (Given(m + z * variance**0.5, cast(Response, None), values) for z in scores)
        pairs = zip(weights / weights.sum(), points, strict=True)
        return sum((weight * self.mean(given) for weight, given in pairs), np.zeros(()))

    def by_row(self, values: Values, response: Response) -> Values:
        """The parameters' draws, with those that a side formula gives each row, for slopes."""
        return values

    def zero_slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        """As `slope`, but in the linear predictor of `zero=`."""
        raise NotImplementedError

    def guess(self, response: Response, total: Total) -> tuple[np.ndarray, np.ndarray]:
        """What each group of rows alone says of its eta, and the weight of that, for NUTS."""
        return total(np.nan), total(0.0)

    def information(self, weight: np.ndarray, rows: np.ndarray, values: Values) -> Value:
        """The precision of such a guess, from this many rows."""
        return weight

    def discounted(
        self, precision: Value, excess: Callable[[], np.ndarray], values: Values
    ) -> Value:
        """The same for single rows, whose squared residuals pass the usual by `excess()`."""
        return precision

    def __repr__(self) -> str:
        return self.name


def refuse_constant(response: Response, constant: bool) -> None:
    if constant:
        raise ValueError(
            f"The response {response.name} is constant, so there is nothing to explain."
        )


def refuse_outside(response: Response, bad: np.ndarray, fault: str, remedy: str = "") -> None:
    """Raise if a known response is `bad`, naming the rows and the families that take them all."""
    if (bad := bad & response.known).any():
        advice = f"Its values would fit family={_fitting(response.y[response.known])}."
        response.refuse(bad, fault, f"{remedy} {advice}".strip())


def _fitting(y: np.ndarray) -> str:
    is_whole, least, most = (y == np.round(y)).all(), y.min(), y.max()
    if is_whole and least >= 0:
        if most <= 1:
            return "'probit' or 'logit'"
        counts = "'poisson' or 'negative_binomial'"
        return f"{counts}, or as ratings 'ordinal_probit'" if most <= 10 else counts
    if least < 0:
        return "'gaussian' or 'student_t'"
    if least == 0:
        return "'tweedie'"
    return "'beta' or 'gamma'" if most < 1 else "'gamma' or 'weibull'"
