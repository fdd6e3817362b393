"""What the marginals of the rows give without their joint draws."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.sums import EVERY, Some, remembering
from pymc_slm.analysis.summaries.statistics import chunks, statistics
from pymc_slm.results import Marginal

# Acts on each value of an array with a column for each row.
type Pointwise = Callable[[np.ndarray], np.ndarray]

_SCORES = np.linspace(-6, 6, 97)
_NODES, _WEIGHTS = hermegauss(12)
STRATA = 4000


class Strata:
    """Evenly spread stand-ins for the draws of each marginal, which are not joint across rows."""

    def __init__(self, marginal: Marginal, count: int, rng: np.random.Generator | None) -> None:
        self._marginal = marginal
        scores = ndtri((np.arange(count) + 0.5) / count)
        scores = scores / scores.std()
        place = np.interp(rng.permutation(scores) if rng else scores, _SCORES, range(len(_SCORES)))
        self._low = np.minimum(place.astype(int), len(_SCORES) - 2)
        self._share = (place - self._low)[:, None]

    def knots(self, rows: Some) -> np.ndarray:
        return np.ascontiguousarray(self._marginal.take(rows).quantile(ndtr(_SCORES)).T)

    def at(self, knots: np.ndarray, draws: Some = EVERY) -> np.ndarray:
        low, share = self._low[draws], self._share[draws]
        return knots[low] * (1 - share) + knots[low + 1] * share


class ByMarginals(Joint):
    """Each row's eta follows its marginal, and is independent of the parameters.

    That is exact if nothing else is read, and nearly so for one area among very many.
    """

    def __init__(self, joint: Joint, marginal: Marginal, count: int, rng: np.random.Generator):
        super().__init__(joint.result, joint.design, np.arange(count) * len(joint.draws) // count)
        self.marginal, self._strata = marginal, Strata(marginal, count, rng)
        self._knots = remembering(self._strata.knots)

    def eta(self, draws: np.ndarray, rows: Some = EVERY) -> np.ndarray:
        rows = np.arange(len(self.marginal))[rows] if isinstance(rows, slice) else rows
        return self._strata.at(self._knots(rows), draws)


def marginal_statistics(
    marginal: Marginal, probs: Sequence[float], function: Pointwise | None
) -> np.ndarray:
    """Means, sds and quantiles. A monotone function carries quantiles over exactly."""
    table = np.column_stack([marginal.mean, marginal.sd, marginal.quantile(probs)])
    if function is None:
        return table
    strata = Strata(marginal, STRATA, None)
    weights = np.exp(-(_SCORES**2) / 2)
    weights /= weights.sum()
    for rows in chunks(len(marginal), STRATA):
        knots = strata.knots(rows)
        values = function(knots)
        steps, span = np.diff(values, axis=0), np.ptp(values, axis=0)
        # A tail that is cut at a limit repeats its last value.
        flat = np.diff(knots, axis=0) < 1e-9 * np.ptp(knots, axis=0)
        rising, falling = (((sign * steps > 0) | flat).all(axis=0) & (span > 0) for sign in (1, -1))
        mean = weights @ values
        ends = np.sort(function(table[rows, 2:]), axis=1)
        table[rows] = np.column_stack([mean, np.sqrt(weights @ (values - mean) ** 2), ends])
        if (other := ~(rising | falling)).any():
            table[rows][other] = statistics(function(strata.at(knots[:, other])), probs)
    return table


def normal_statistics(
    mean: np.ndarray, sd: np.ndarray, probs: Sequence[float], function: Pointwise
) -> np.ndarray | None:
    """The same for normal marginals. None unless the function rises."""
    nodes, weights = function(mean + np.outer(_NODES, sd)), _WEIGHTS / _WEIGHTS.sum()
    if not (nodes[1:] > nodes[:-1]).any(axis=0).all() or (nodes[1:] < nodes[:-1]).any():
        return None
    centre, ends = weights @ nodes, function(mean + np.outer(ndtri(probs), sd))
    return np.column_stack([centre, np.sqrt(weights @ (nodes - centre) ** 2), *ends])
