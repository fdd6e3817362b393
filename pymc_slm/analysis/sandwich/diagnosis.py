"""What the residuals of a panel say against independent errors of one variance."""

import numpy as np
from scipy.special import stdtr

from pymc_slm.analysis.sandwich.residuals import Residuals

# The tests' levels. Persistence is the usual fault, and a false alarm costs only a little width.
LEVEL, _PERSISTENCE = 0.01, 0.05
_NUMBERS, _FEWEST_PROBES, _MOST_PROBES = 200_000, 16, 200


def _neighbours(area: np.ndarray, period: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pairs of an area's rows that follow each other."""
    order = np.lexsort((period, area))
    order = order[known[order]]
    return np.array([order[:-1], order[1:]])[:, area[order[:-1]] == area[order[1:]]]


def belies_model(
    found: Residuals,
    area: np.ndarray,
    period: np.ndarray,
    known: np.ndarray,
    watched: np.ndarray,
    *,
    has_scale: bool,
    is_static: bool,
) -> bool:
    """Whether they are serially correlated, or large in the rows that settle a `watched` column.

    White noise, put through the same projection, shows what the statistics should be.
    """
    n, (before, after) = len(area), _neighbours(area, period, known)
    noise = np.empty((n, int(np.clip(_NUMBERS // n, _FEWEST_PROBES, _MOST_PROBES))))
    noise[np.lexsort((period, area))] = np.random.default_rng(0).standard_normal(noise.shape)
    e = np.column_stack([found.e, found.leave(noise)])
    if has_scale:
        e = e / np.linalg.norm(e, axis=0)
    sizes = np.linalg.norm(found.Z, axis=0) + 1e-300
    influence = found.basis @ np.linalg.pinv(found.basis.T @ found.Z / sizes)[watched].T
    each = np.column_stack([influence**2, np.ones(n)]).T @ e**2
    each = np.vstack([each, np.einsum("ij,ij->j", e[before], e[after])])
    null, df = each[:, 1:], noise.shape[1] - 1
    spread = null.std(axis=1, ddof=1) * np.sqrt(1 + 1 / null.shape[1]) + 1e-6 * abs(each[:, 0])
    z = (each[:, 0] - null.mean(axis=1)) / (spread + 1e-300)
    z[-1] *= is_static  # a lagged response's own bias would show here
    return bool(2 * stdtr(df, -abs(z).max()) * len(z) < LEVEL or stdtr(df, -z[-1]) < _PERSISTENCE)


def serial_p_value(
    found: Residuals, grid: np.ndarray, has_effects: bool, covariance: np.ndarray
) -> float:
    """Of a dynamic panel's first autocovariance, allowing for the error of the estimates.

    `grid` holds the row of each period and area, and `covariance` is the model's own, of the
    parameters of dependence. An area's effect takes a 1 / T-th of the variance from each product.
    """
    T, n = grid.shape
    if T < 3:
        return 1.0
    e, columns = found.e, np.column_stack([column for column, _ in found.slopes.values()])
    columns = columns - found.basis @ (found.basis.T @ columns)
    share = has_effects / T
    if found.rank > n + T or not found.used.all():  # absent rows change that, as white noise shows
        noise = np.random.default_rng(0).standard_normal((len(e), 64)) * found.used[:, None]
        noise = found.nuisance(noise)
        share = -np.vdot(noise[grid[1:]], noise[grid[:-1]]) / np.vdot(noise, noise)
    pull = e * share  # the moment is the sum of e * pull
    pull[grid[1:]] += e[grid[:-1]] / 2
    pull[grid[:-1]] += e[grid[1:]] / 2
    scores = (columns - np.outer(e, columns.T @ e / (e @ e))) * e[:, None]
    moments = e * (pull - 2 * found.basis @ (found.basis.T @ pull))
    moments -= scores @ covariance @ (2 * columns.T @ pull) * found.freedom / (e @ e)
    each = moments[grid].sum(axis=0)
    return float(2 * stdtr(n - 1, -abs(each.mean()) / each.std(ddof=1) * np.sqrt(n)))
