"""How a change in a covariate enters the regression mean, and how the filter spreads it."""

from typing import NamedTuple

import numpy as np

from pymc_slm.formula.slopes import covariate_slope
from pymc_slm.formula.slopes import slopes as slopes_of
from pymc_slm.joint import Joint, Regression
from pymc_slm.joint.multiplier import LagFilter
from pymc_slm.terms import Product

INTERCEPTS = ("intercept", "(intercept)", "const")


class Varying(NamedTuple):
    """What a random term adds to each row's coefficient of a covariate."""

    term: str
    joint: Joint
    product: Product
    slope: np.ndarray | float = 1.0  # of the product's covariate in `term`

    def at(self, draws: np.ndarray, long_run: bool) -> np.ndarray:
        joint = self.joint
        values = (self.product.cells @ joint.values_of(self.product, draws).T).T * self.slope
        if long_run and "rho_time" in joint.values:
            return values / (1 - joint.values["rho_time"][draws, None])
        return values


class OfZeros(NamedTuple):
    """How a covariate moves the predictor of each row's own zeros, which nothing spreads."""

    term: str
    joint: Joint
    slopes: np.ndarray  # of the columns of zero=, as (columns, rows)

    def at(self, draws: np.ndarray) -> np.ndarray:
        return self.joint.values["beta_zero"][draws] @ self.slopes


class Channels(NamedTuple):
    """The impact of term k is the sum over c of multiplier[c] * (loading[c, k] @ coefficients).

    Channel c changes row j by `slopes[c, j]` in X or, where `lagged[c]`, in what WX is the lag of.
    Every plain term has slope 1, so all of them share two channels.
    """

    terms: list[str]
    slopes: np.ndarray  # (channels, rows)
    lagged: np.ndarray  # (channels,)
    loading: np.ndarray  # (channels, terms, coefficients)
    varying: tuple[Varying, ...] = ()  # what is left out of that sum
    zeros: tuple[OfZeros, ...] = ()

    def of_category(self, category: object) -> "Channels":
        """The same, with their terms labelled by a category of the response."""
        label = f"[y={category}]"
        varying = tuple(each._replace(term=each.term + label) for each in self.varying)
        return self._replace(terms=[term + label for term in self.terms], varying=varying)

    def strengths(self, regression: Regression) -> np.ndarray:
        """(draws, channels, terms)."""
        return np.tensordot(regression.coefficients, self.loading, (1, 2))

    def pushes(self, regression: Regression) -> np.ndarray:
        """The change in each row's regression mean when the covariate rises everywhere."""
        return np.where(self.lagged[:, None], regression.lag(self.slopes), self.slopes)


def term_channels(joint: Joint) -> Channels:
    """Those of a formula's terms. A covariate may have a varying coefficient and no other."""
    varying = tuple(Varying(name, joint, term) for name, term in joint.design.varying)
    zeros = []
    if (side := joint.design.response.zero) is not None:
        for name, unit in zip(side.names, np.eye(len(side.names)), strict=True):
            zeros.append(OfZeros(name, joint, np.outer(unit, np.ones(len(side.X)))))
    return plain_channels(joint.regression, varying=varying, zeros=tuple(zeros))


def plain_channels(
    regression: Regression,
    by_hand: bool = False,
    varying: tuple[Varying, ...] = (),
    zeros: tuple[OfZeros, ...] = (),
) -> Channels:
    names = [*regression.names, *regression.lag_names]
    terms = [
        name
        for name in dict.fromkeys(
            [*names, *(each.term for each in varying), *(each.term for each in zeros)]
        )
        if not (
            name in ("Intercept", *regression.controls) or (by_hand and name.lower() in INTERCEPTS)
        )
    ]
    lagged = np.array([False, True] if regression.lag_names else [False])
    is_lag = np.arange(len(names)) >= len(regression.names)
    own = np.array(terms, dtype=str)[:, None] == np.array(names, dtype=str)
    loading = own & (is_lag == lagged[:, None, None])
    ones = np.ones((len(lagged), len(regression.rows)))
    return Channels(terms, ones, lagged, loading.astype(float), varying, zeros)


def chain_rule_channels(joint: Joint, columns: list[str]) -> Channels:
    """One channel for each coefficient whose regressor moves with one of these columns."""
    regression, slopes, places = joint.regression, [], []
    for term, column in enumerate(columns):
        derivative = slopes_of(joint.design, column).T
        for coefficient in np.flatnonzero(derivative.any(axis=1)):
            slopes.append(derivative[coefficient])
            places.append((term, coefficient))
    varying = tuple(
        Varying(column, joint, product, slope)
        for column in columns
        for _, product in joint.design.varying
        if (slope := covariate_slope(joint.design, product, column)) is not None
    )
    side = joint.design.side("zero")
    zeros = tuple(
        OfZeros(column, joint, slopes_of(side, column).T)
        for column in columns
        if side is not None and column in side.recipe.columns
    )
    loading = np.zeros((len(places) or 1, len(columns), regression.coefficients.shape[1]))
    if not places:  # one channel, which carries nothing
        ones = np.ones((1, len(regression.rows)))
        return Channels(columns, ones, np.array([False]), loading, varying, zeros)
    terms, coefficients = np.array(places).T
    loading[np.arange(len(places)), terms, coefficients] = 1
    lagged = coefficients >= len(regression.names)
    return Channels(columns, np.array(slopes), lagged, loading, varying, zeros)


class Spread:
    """Each row's direct and total multipliers on the link scale, as functions of rho.

    At a draw they are `basis[draw] @ values`, of shape (direct then total channels, rows).
    `solved` holds the filtered rows of `others`, then of `transposed`, in the same way.
    """

    def __init__(
        self,
        regression: Regression,
        channels: Channels,
        others: np.ndarray | None = None,
        transposed: np.ndarray | None = None,
    ) -> None:
        pushes = channels.pushes(regression)
        right = pushes if others is None else np.vstack([pushes, others])

        def multipliers(at: LagFilter) -> np.ndarray:
            feedback = at.feedback()
            own = np.where(channels.lagged[:, None], feedback, 1 + at.rho * feedback)
            back = [] if transposed is None else [at.solve(transposed, transposed=True)]
            return np.vstack([own * channels.slopes, at.solve(right), *back])

        self.basis, values = regression.multiplier.tabulate(multipliers)
        self.values, self.solved = np.split(values, [2 * len(pushes)], axis=1)
