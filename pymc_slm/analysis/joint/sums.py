"""Sums of terms, `projector @ values`, at any draws and any rows."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

type Projector = np.ndarray | sparse.csr_array
# From positions among the draws to an array with a row for each.
type ByDraws = Callable[[np.ndarray], np.ndarray]
type Some = np.ndarray | slice

EVERY = slice(None)
_AT_ONCE = 2**21  # numbers


def remembering[T](function: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """It keeps its last answer, so that what is drawn anew is the same in all parts of a table."""
    last: list = []

    def remembered(positions: np.ndarray) -> T:
        if not (last and np.array_equal(last[0], positions)):
            last.clear()
            last[:] = positions, function(positions)
        return last[1]

    return remembered


class Sums:
    """Each of the `versions` has a projector for every term, and all share the terms' values."""

    def __init__(self, rows: int, values: Sequence[ByDraws], *versions: Sequence[Projector]):
        by_term = list(zip(*versions, strict=True))
        used = [np.flatnonzero(sum(abs(each).sum(axis=0) for each in own)) for own in by_term]
        self._sources = list(zip(values, used, (own[0].shape[1] for own in by_term), strict=True))
        self._is_sparse = [sparse.issparse(own[0]) for own in by_term]
        self._X, self._P, self._values = [], [], remembering(self._gathered)
        for version in versions:
            dense, others = self._split([m[:, own] for m, own in zip(version, used, strict=True)])
            self._X.append(np.hstack([np.zeros((rows, 0)), *dense]))
            self._P.append(sparse.hstack([sparse.csr_array((rows, 0)), *others], format="csr"))

    def _split(self, by_term: list) -> list[list]:
        pairs = list(zip(by_term, self._is_sparse, strict=True))
        return [[each for each, own in pairs if own == kind] for kind in (False, True)]

    def _gathered(self, draws: np.ndarray) -> list[np.ndarray]:
        """The values that some row uses, of the dense terms and of the others: (values, draws)."""
        found = []
        for sources in self._split(self._sources):
            out, start = np.empty((sum(len(used) for _, used, _ in sources), len(draws))), 0
            for values, used, size in sources:
                own, step = out[start : (start := start + len(used))], _AT_ONCE // (size + 1) + 1
                for at in range(0, len(draws) if len(used) else 0, step):
                    own[:, at : at + step] = values(draws[at : at + step])[:, used].T
            found.append(out)
        return found

    def __call__(self, draws: np.ndarray, rows: Some = EVERY, version: int = 0) -> np.ndarray:
        """(draws, rows)."""
        (coefficients, values), P = self._values(draws), self._P[version]
        total = self._X[version][rows] @ coefficients
        if P.nnz:
            total += (P if rows is EVERY else P[rows]) @ values
        return total.T

    def moments(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and variance, from the covariances of just the values that share one."""
        X, P, count = self._X[0], self._P[0], len(draws)
        centres = [each.mean(axis=1) for each in self._values(draws)]
        beta, values = (a - b[:, None] for a, b in zip(self._values(draws), centres, strict=True))
        total = np.einsum("ij,ij->i", X, X @ (beta @ beta.T) + 2 * (P @ (values @ beta.T)))
        lengths = np.diff(P.indptr)
        for a, b in zip(*np.triu_indices(lengths.max()), strict=True):
            rows = np.flatnonzero(lengths > b)
            first, second = P.indptr[rows] + a, P.indptr[rows] + b
            keys = P.indices[first].astype(np.int64) * P.shape[1] + P.indices[second]
            pairs, pair = np.unique(keys, return_inverse=True)
            products = [
                np.einsum("ij,ij->i", *(values[side] for side in np.divmod(some, P.shape[1])))
                for some in np.array_split(pairs, 2 * len(pairs) * count // _AT_ONCE + 1)
            ]
            weights = (1 + (a != b)) * P.data[first] * P.data[second]
            total[rows] += weights * np.concatenate(products)[pair]
        return X @ centres[0] + P @ centres[1], total.clip(0) / (count - 1)
