"""How a change in a covariate enters the regression mean, and how the filter spreads it."""

from typing import NamedTuple

import numpy as np

from pymc_slm.analysis.impacts.interpolant import Interpolant, axis_of
from pymc_slm.analysis.impacts.regression import Regression

INTERCEPTS = ("intercept", "(intercept)", "const")


class Channels(NamedTuple):
    """The impact of term k is the sum over c of multiplier[c] * (loading[c, k] @ coefficients).

    Channel c changes row j by `slopes[c, j]` in X or, where `lagged[c]`, in what WX is the lag of.
    Every plain term has slope 1, so all of them share two channels.
    """

    terms: list[str]
    slopes: np.ndarray  # (channels, rows)
    lagged: np.ndarray  # (channels,)
    loading: np.ndarray  # (channels, terms, coefficients)

    def strengths(self, regression: Regression) -> np.ndarray:
        """(draws, channels, terms)."""
        return np.tensordot(regression.coefficients, self.loading, (1, 2))

    def pushes(self, regression: Regression) -> np.ndarray:
        """The change in each row's regression mean when the covariate rises everywhere."""
        return np.where(self.lagged[:, None], regression.lag(self.slopes), self.slopes)


def plain_channels(regression: Regression) -> Channels:
    names = [*regression.terms, *regression.lag_terms]
    by_hand = regression.design is None
    terms = [
        name
        for name in dict.fromkeys(names)
        if not (name == "Intercept" or (by_hand and name.lower() in INTERCEPTS))
    ]
    lagged = np.array([False, True] if regression.lag_terms else [False])
    is_lag = np.arange(len(names)) >= len(regression.terms)
    own = np.array(terms, dtype=str)[:, None] == np.array(names, dtype=str)
    loading = own & (is_lag == lagged[:, None, None])
    return Channels(terms, np.ones((len(lagged), regression.n)), lagged, loading.astype(float))


def chain_rule_channels(regression: Regression, columns: list[str]) -> Channels:
    """One channel for each coefficient whose regressor moves with one of these columns."""
    assert regression.design is not None
    slopes, places = [], []
    for term, column in enumerate(columns):
        derivative = np.hstack(regression.design.derivative(column)).T
        for coefficient in np.flatnonzero(derivative.any(axis=1)):
            slopes.append(derivative[coefficient])
            places.append((term, coefficient))
    terms, coefficients = np.array(places).T
    loading = np.zeros((len(places), len(columns), regression.coefficients.shape[1]))
    loading[np.arange(len(places)), terms, coefficients] = 1
    return Channels(columns, np.array(slopes), coefficients >= len(regression.terms), loading)


class Spread:
    """Each row's direct and total multipliers on the link scale, as functions of rho.

    At a draw they are `basis[draw] @ values`, of shape (direct then total channels, rows).
    `solved` holds the filtered rows of `others` in the same way.
    """

    def __init__(
        self, regression: Regression, channels: Channels, others: np.ndarray | None = None
    ) -> None:
        self._channels, self._W = channels, regression.W
        pushes = channels.pushes(regression)
        self._right = pushes if others is None else np.vstack([pushes, others])
        if regression.rho is None:
            self.basis = np.ones((len(regression.draws), 1))
            values = np.vstack([self._direct(0.0, regression.lag_diagonal), self._right])[None]
        else:
            table = Interpolant(self._at, [axis_of(regression.rho, self._W.curve)])
            self.basis, values = table.basis, table.values
        self.values, self.solved = np.split(values, [2 * len(pushes)], axis=1)

    def _direct(self, rho: float, feedback: np.ndarray) -> np.ndarray:
        """From feedback = diag(A^-1 W), since A^-1 = I + rho A^-1 W."""
        own = np.where(self._channels.lagged[:, None], feedback, 1 + rho * feedback)
        return own * self._channels.slopes

    def _at(self, rho: float) -> np.ndarray:
        W, system = self._W.sparse, self._W.curve.filter.at(rho)
        if abs(rho) * abs(W).sum(axis=1).max() > 1e-5:
            feedback = (system.inverse_diagonal() - 1) / rho
        else:  # the difference would cancel
            feedback = W.diagonal() + rho * W.multiply(W.T).sum(axis=1)
        return np.vstack([self._direct(rho, feedback), system.solve(self._right.T).T])
