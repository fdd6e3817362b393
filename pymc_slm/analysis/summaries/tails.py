"""Which moments of an impact exist, judged from its draws."""

import numpy as np

from pymc_slm.analysis.joint import Multiplier

# Moments exist below the tail index. A pole gives a whole number, so the limits lie between.
INDEX_LIMITS = (1.5, 2.5)


def tail_index(values: np.ndarray) -> np.ndarray:
    """Hill's estimate, from the largest few per cent of each column of non-negative draws."""
    count = max(len(values) // 40, 20)
    if len(values) < 5 * count:
        return np.full(values.shape[1], np.inf)
    top = np.log(np.partition(values, -count - 1, axis=0)[-count - 1 :] + 1e-300)
    return 1 / np.maximum((top[1:] - top[0]).mean(axis=0), 1e-300)


def pole_index(multiplier: Multiplier, multipliers: np.ndarray | None = None) -> float:
    """The heaviest tail among 1 / (distance of rho to its bound) and positive `multipliers`."""
    columns = [multiplier.nearness()[:, None]]
    if multipliers is not None:
        columns.append(multipliers[:, (multipliers > 0).all(axis=0)])
    return float(tail_index(np.hstack(columns)).min())


def existing_moments(draws: np.ndarray, pole: float) -> np.ndarray:
    """0, 1 or 2 for each column: a heavy tail needs both a cause and evidence of its own."""
    count, moments = len(draws), np.full(draws.shape[1], 2)
    centre = np.median(draws[:: 1 + count // 200], axis=0)
    distance = abs(draws - centre)
    if pole < INDEX_LIMITS[-1]:
        moments = np.searchsorted(INDEX_LIMITS, np.maximum(tail_index(distance), pole))
    # exp(s**2 / 2) can explode in a draw or two, which are too few for a tail index.
    typical, largest = np.median(distance[:: 1 + count // 200], axis=0), distance.max(axis=0)
    wild = (typical > 0) & (largest > 30 * typical)
    moments = np.where(
        wild & (largest**2 > (distance**2).sum(axis=0) / 4), moments.clip(0, 1), moments
    )
    return np.where(wild & (largest > count * typical / 4), 0, moments)
