"""The linear part of a score, by cluster, with the leverages of Bell and McCaffrey (2002)."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_slm.model.terms.rows import indicator

# A direction of which the fit leaves less than this belongs to one cluster alone.
_OWN = 1e-3
# With more degrees of freedom than this, the dependence of the residuals changes no quantile.
_MANY = 200


class Adjusted:
    """CR2: each cluster's `columns` times (I - H)^(-1/2), with H its block of the hat matrix.

    The columns lie in the span of the orthonormal `basis`, and H is taken in that span. To it the
    `nuisance` columns, of length one, each add their own leverage, which is exact if they are
    orthogonal, and for the two-way effects of a balanced panel.

    Residuals say nothing in a direction where H is 1. Those parts of the columns are `unseen`.
    """

    def __init__(
        self, columns: np.ndarray, basis: np.ndarray, nuisance: sparse.csr_array, codes: np.ndarray
    ) -> None:
        self._basis, self._nuisance = basis, nuisance
        self._sum = sparse.csr_array(indicator(codes, codes.max() + 1).T)
        self._plain, self.columns, self.unseen = columns, 0 * columns, 0 * columns
        blocks = [(rows, *_directions(basis[rows])) for rows in _by_size(codes)]
        directions = np.zeros((len(codes), max(U.shape[2] for _, U, _ in blocks)))
        for rows, U, _ in blocks:
            directions[rows, : U.shape[2]] = U
        entries = nuisance.tocoo()
        pairs = entries.col.astype(np.int64) * self._sum.shape[0] + codes[entries.row]
        pairs, place = np.unique(pairs, return_inverse=True)
        split = sparse.csr_array((entries.data, (entries.row, place)), (len(codes), len(pairs)))
        taken, self.n_unseen = split @ (split.T @ directions), 0
        for rows, U, leverages in blocks:
            size = U.shape[2]
            hat = U.mT @ taken[rows, :size] + leverages[:, :, None] * np.eye(size)
            left, turn = np.linalg.eigh(np.eye(size) - hat)
            U = U @ turn
            parts, is_own = U.mT @ columns[rows], left[:, :, None] < _OWN
            self.columns[rows] = U @ (parts * ~is_own / np.sqrt(left.clip(_OWN))[:, :, None])
            self.unseen[rows] = U @ (parts * is_own)
            self.n_unseen += int(is_own.sum())

    def scores(self, e: np.ndarray) -> np.ndarray:
        return self._sum @ (self.columns * e[:, None])

    def degrees(self, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom of the variance of each column of `contrasts`."""
        each = self._sum @ ((self._plain - self.unseen) @ contrasts) ** 2
        whole = ((self._plain @ contrasts) ** 2).sum(axis=0) + 1e-300
        noise = ((each / whole) ** 2).sum(axis=0)
        for j in np.flatnonzero(noise > 1 / _MANY):
            weighted = self._sum * (self.columns @ contrasts[:, j] / np.sqrt(whole[j]))
            B, C = weighted @ self._basis, weighted @ self._nuisance
            own = (B**2).sum(axis=1) + (C * C).sum(axis=1)
            noise[j] += _squares(B.T @ B) + 2 * _squares(C.T @ B) - own @ own
            noise[j] += _squares((C @ C.T if C.shape[0] < C.shape[1] else C.T @ C).data)
        return 1 / noise.clip(1e-9)


def _squares(values: np.ndarray) -> float:
    return float(np.vdot(values, values))


def _by_size(codes: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of cluster, the rows of those that have it: (clusters, size)."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def _directions(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span each block, or are zero, and the leverage in each."""
    if blocks.shape[1] == 1:
        return np.ones((len(blocks), 1, 1)), (blocks**2).sum(axis=2)
    U, lengths, _ = np.linalg.svd(blocks, full_matrices=False)
    return U * (lengths > 1e-8)[:, None], lengths**2
