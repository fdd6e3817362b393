"""Dense matrices whose columns are each a constant plus a few entries, as centred dummies are."""

import numpy as np
from scipy import sparse

# With fewer columns than this, or more entries left in each row, dense algebra is the quicker.
_FEWEST, _MOST_IN_ROW = 100, 20
# The usual value of a column is the median of so many of its rows.
_SAMPLED = 31
_SLAB = 1000


def uncentred(matrix: np.ndarray | sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array] | None:
    """Each column's usual value, and the departures from it; or None unless those are few."""

    def rows(chosen: np.ndarray | slice) -> np.ndarray:
        return matrix[chosen] if isinstance(matrix, np.ndarray) else matrix[chosen].toarray()

    if matrix.shape[1] <= _FEWEST:
        return None
    sample = rows(np.random.default_rng(0).integers(matrix.shape[0], size=_SAMPLED))
    if (sample != (usual := np.median(sample, axis=0))).sum() > _MOST_IN_ROW * _SAMPLED:
        return None
    slabs = (rows(slice(i, i + _SLAB)) - usual for i in range(0, matrix.shape[0], _SLAB))
    return usual, sparse.vstack(list(map(sparse.csr_array, slabs)), format="csr")


class Squares:
    """Z' diag(weights) Z, for any weights."""

    def __init__(self, Z: np.ndarray) -> None:
        self._Z, self._parts = Z, uncentred(Z)

    def __call__(self, weights: np.ndarray | None = None) -> np.ndarray:
        if self._parts is None:
            weighted = self._Z if weights is None else self._Z * np.sqrt(weights)[:, None]
            return weighted.T @ weighted
        (usual, rest), weights = self._parts, np.ones(len(self._Z)) if weights is None else weights
        crossed = np.outer(usual, weights @ rest + weights.sum() * usual / 2)
        return (rest.T @ (rest * weights[:, None])).toarray() + crossed + crossed.T
