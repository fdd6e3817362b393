"""Projections off the dummies of one or more factors, which are never formed as columns."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse

# The factor with most levels is taken out by its means. The others need a dense matrix.
MOST_OTHER_LEVELS = 3000
# A dummy that the others explain up to this share of its sum of squares is redundant.
_REDUNDANT = 1e-9
# What the effects leave of a column that they absorb, as a share of its spread, is rounding.
_ABSORBED = 1e-9


class Absorption:
    """Weighted least squares on D, which holds the dummies of every factor, less redundant ones.

    `factors` are indicator matrices, (rows, levels). The largest keeps all its levels. Each other
    loses its first, and one more for each further way in which the factors overlap.
    """

    def __init__(self, factors: Sequence[sparse.csr_array], weights: np.ndarray | None) -> None:
        self.n = factors[0].shape[0]
        self.weights = np.ones(self.n) if weights is None else weights
        sizes = [factor.shape[1] for factor in factors]
        main = int(np.argmax(sizes))
        self.factors, self.main = factors, factors[main]
        self._totals = np.maximum(self.main.T @ self.weights, np.finfo(float).tiny)
        # Positions among all the factors' levels, end to end.
        in_main = np.repeat(np.arange(len(sizes)) == main, sizes)
        everything = sparse.hstack(factors, format="csr")
        others = everything[:, np.flatnonzero(~in_main)]
        weighted = sparse.diags_array(self.weights) @ others
        means = sparse.diags_array(1 / self._totals) @ (self.main.T @ weighted)
        gram = (others.T @ weighted - (weighted.T @ self.main) @ means).toarray()
        kept = independent(gram, others.T @ self.weights)
        self._others, self._means = others[:, kept], sparse.csr_array(means)[:, kept]
        self._root = np.linalg.cholesky(gram[np.ix_(kept, kept)])
        self.kept = np.append(np.flatnonzero(in_main), np.flatnonzero(~in_main)[kept])
        self.levels, self.rank = sum(sizes), len(self.kept)
        self.D = sparse.hstack([self.main, self._others], format="csr")

    def effects(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients of D for each column: (rank, columns)."""
        weighted = self.weights[:, None] * columns
        sums = self.main.T @ weighted
        rest = self._others.T @ weighted - self._means.T @ sums
        if len(rest):
            rest = linalg.cho_solve((self._root, True), rest)
        return np.vstack([sums / self._totals[:, None] - self._means @ rest, rest])

    def within(self, columns: np.ndarray) -> np.ndarray:
        """What the effects leave of each column."""
        return columns - self.D @ self.effects(columns)

    def absorbs(self, columns: np.ndarray) -> np.ndarray:
        """Whether they leave nothing of it, in the rows that have weight."""
        centred = columns - columns.mean(axis=0)
        allowed = _ABSORBED * abs(centred).max(axis=0) + 1e-14 * abs(columns).max(axis=0)
        return abs(self.within(centred)[self.weights > 0]).max(axis=0) <= allowed

    def spans(self, projector: sparse.sparray) -> bool:
        """Whether they absorb every column of a matrix, as one random combination shows."""
        mixed = projector @ np.random.default_rng(0).standard_normal((projector.shape[1], 1))
        return bool(self.absorbs(mixed)[0])

    def basis(self, with_main: bool, size: int) -> Iterator[np.ndarray]:
        """Columns Q with Q' diag(weights) Q = I that span D, a few at a time.

        Without `with_main`, they span only what the other factors add to the largest.
        """
        for start in range(0, len(self._totals) * with_main, size):
            own = slice(start, start + size)
            yield self.main[:, own].toarray() / np.sqrt(self._totals[own])
        inverse = np.linalg.inv(self._root).T
        for start in range(0, len(inverse), size):
            mixed = inverse[:, start : start + size]
            yield self._others @ mixed - self.main @ (self._means @ mixed)

    @property
    def leverage(self) -> np.ndarray:
        """Each row's weight in the mean of its level of the largest factor."""
        return self.weights / (self.main @ self._totals)


def independent(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Columns that span the rest. Later ones are preferred, so first levels are the baselines."""
    root: np.ndarray = np.zeros(gram.shape)
    kept: list[int] = []
    for j in reversed(range(len(gram))):
        column = gram[j] - root[: len(kept), j] @ root[: len(kept)]
        if column[j] > _REDUNDANT * sizes[j]:
            root[len(kept)] = column / np.sqrt(column[j])
            kept.append(j)
    return np.array(kept[::-1], dtype=int)
