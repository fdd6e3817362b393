"""What the stored marginals of an INLA fit give without Monte Carlo error."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_slm.analysis.tables import chunks, statistics
from pymc_slm.results import Marginal

Transform = Callable[[np.ndarray], np.ndarray]

_SCORES = np.linspace(-6, 6, 97)


def transformed(transform: Transform | None, values: np.ndarray) -> np.ndarray:
    if transform is None:
        return values
    with np.errstate(all="ignore"):
        out = np.asarray(transform(values.copy()), dtype=float)
    if out.shape != values.shape:
        raise ValueError("transform must act on each value of an array, as np.exp does.")
    if not np.isfinite(out).all():
        raise ValueError(
            f"transform is not finite at {values[~np.isfinite(out)][0]:.6g}, which the prediction "
            "can reach. Use a function that is defined there."
        )
    return out


class Strata:
    """Evenly spread stand-ins for the draws of each marginal, which are not joint across rows."""

    def __init__(self, marginal: Marginal, count: int, rng: np.random.Generator | None) -> None:
        self._marginal = marginal
        scores = ndtri((np.arange(count) + 0.5) / count)
        scores = scores / scores.std()
        place = np.interp(rng.permutation(scores) if rng else scores, _SCORES, range(len(_SCORES)))
        self._low = np.minimum(place.astype(int), len(_SCORES) - 2)
        self._share = (place - self._low)[:, None]

    def knots(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.ascontiguousarray(self._marginal.take(rows).quantile(ndtr(_SCORES)).T)

    def at(self, knots: np.ndarray, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        low, share = self._low[draws], self._share[draws]
        return knots[low] * (1 - share) + knots[low + 1] * share


def marginal_statistics(
    marginal: Marginal, probs: Sequence[float], transform: Transform | None
) -> np.ndarray:
    """Means, sds and quantiles. A monotone transform carries quantiles over exactly."""
    table = np.column_stack([marginal.mean, marginal.sd, marginal.quantile(probs)])
    if transform is None:
        return table
    strata = Strata(marginal, 4000, None)
    weights = np.exp(-(_SCORES**2) / 2)
    weights /= weights.sum()
    for rows in chunks(len(marginal), 4000):
        knots = strata.knots(rows)
        values = transformed(transform, knots)
        steps, span = np.diff(values, axis=0), np.ptp(values, axis=0)
        # A tail that is cut at a limit repeats its last value.
        flat = np.diff(knots, axis=0) < 1e-9 * np.ptp(knots, axis=0)
        rising, falling = (((sign * steps > 0) | flat).all(axis=0) & (span > 0) for sign in (1, -1))
        mean = weights @ values
        ends = np.sort(transformed(transform, table[rows, 2:]), axis=1)
        table[rows] = np.column_stack([mean, np.sqrt(weights @ (values - mean) ** 2), ends])
        if (other := ~(rising | falling)).any():
            table[rows][other] = statistics(
                transformed(transform, strata.at(knots[:, other])), probs
            )
    return table
