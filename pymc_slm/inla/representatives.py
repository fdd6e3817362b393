"""A few equally weighted draws that stand for many."""

import numpy as np

# Each point costs a few factorisations. These many can match two moments and the skewness.
_FEWEST_POINTS, _POINTS_PER_AXIS = 16, 4
_EXCHANGES = 4


def representatives(draws: np.ndarray, most: int, fewest: int = _FEWEST_POINTS) -> np.ndarray:
    """The positions of a few draws that share the means, covariances and skewness of them all."""
    draws = draws[:, np.ptp(draws, axis=0) > 0]
    size = draws.shape[1]
    count = min(max(fewest, _POINTS_PER_AXIS * size), most, len(draws)) if size else 1
    if count in (1, len(draws)):
        return np.arange(count)
    z = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(len(draws))
    first, second = np.triu_indices(size)
    features = np.column_stack([z, z[:, first] * z[:, second] / 2, z**3 / 6])
    features -= features.mean(axis=0)
    chosen, lengths = np.arange(count) * len(draws) // count, (features**2).sum(axis=1)
    for slot in np.tile(np.arange(count), _EXCHANGES):
        others = np.delete(chosen, slot)
        misfit = lengths + 2 * features @ features[others].sum(axis=0)
        misfit[others] = np.inf
        chosen[slot] = misfit.argmin()
    return chosen
