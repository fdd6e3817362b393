"""Projections off the dummies of one or more factors, which are never formed as columns."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_slm.common.memory import require_memory
from pymc_slm.linalg.gram import Gram

# A dummy that the others explain up to this share of its sum of squares is redundant.
_REDUNDANT = 1e-9
# This share of the diagonal lets a singular matrix be factored, and hides no true effect.
_RIDGE = 1e-11
# What the effects leave of a column that they absorb, as a share of its spread, is rounding.
_ABSORBED = 1e-9


class Absorption:
    """Weighted least squares on D, which holds the dummies of every factor, less redundant ones.

    `factors` are matrices (rows, levels), mostly indicators. The largest of those keeps all its
    levels. Each other loses its first, and one more for each further way in which they overlap.
    `main` is the largest, with any slopes in its levels that are centred, and so orthogonal to it.
    """

    def __init__(self, factors: Sequence[sparse.csr_array], weights: np.ndarray | None) -> None:
        self.n = factors[0].shape[0]
        self.weights = np.ones(self.n) if weights is None else weights
        sizes = [factor.shape[1] for factor in factors]
        main = int(np.argmax([size * _is_indicator(factors[j]) for j, size in enumerate(sizes)]))
        self.factors, self.main, self.largest = factors, factors[main], factors[main]
        # Positions among all the factors' levels, end to end.
        owner = np.repeat(np.arange(len(sizes)), sizes)
        first, joined = np.flatnonzero(owner == main), [main]
        for j in [j for j, own in enumerate(factors) if self._is_centred_slope(own)][:1]:
            varies = factors[j].power(2).T @ self.weights > 0
            self.main = sparse.hstack([self.main, factors[j][:, varies]], format="csr")
            first, joined = np.append(first, np.flatnonzero(owner == j)[varies]), [main, j]
        self.totals = np.maximum(self.main.power(2).T @ self.weights, np.finfo(float).tiny)
        positions = np.flatnonzero(~np.isin(owner, joined))
        rest = [own for j, own in enumerate(factors) if j not in joined]
        rest = rest or [sparse.csr_array((self.n, 0))]
        others = rest[0] if len(rest) == 1 else sparse.hstack(rest, format="csr")
        weighted = sparse.diags_array(self.weights) @ others
        B, C = self.main.T.tocsr() @ weighted, others.T.tocsr() @ weighted
        kept, is_pair = C.diagonal() > 0, len(factors) <= 2 and all(map(_is_indicator, factors))
        for number in np.unique(owner[positions]):
            if _is_indicator(factors[number]) and _is_indicator(self.largest):
                own = np.flatnonzero(owner[positions] == number)
                kept[own[_first_of_each_set(B[: sizes[main], own])]] = False
        if kept.any() and not is_pair:
            redundant = _redundant(self.totals, B[:, kept], C[kept][:, kept])
            kept[np.flatnonzero(kept)[redundant]] = False
        self._others, self._gram = others[:, kept], Gram(self.totals, B[:, kept], C[kept][:, kept])
        self.kept = np.append(first, positions[kept])
        self.levels, self.rank = sum(sizes), len(self.kept)
        self.D = sparse.hstack([self.main, self._others], format="csr")

    def _is_centred_slope(self, factor: sparse.csr_array) -> bool:
        if not np.array_equal(factor.indptr, self.largest.indptr):
            return False
        is_centred = abs(factor.T @ self.weights) <= 1e-11 * (abs(factor).T @ self.weights)
        return np.array_equal(factor.indices, self.largest.indices) and bool(is_centred.all())

    def effects(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients of D for each column: (rank, columns)."""
        return self._gram.solve(self.D.T @ (self.weights[:, None] * columns))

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
        for start in range(0, len(self.totals) * with_main, size):
            own = slice(start, start + size)
            yield self.main[:, own].toarray() / np.sqrt(self.totals[own])
        require_memory(24 * self._others.shape[1] ** 2, "the fixed effects", "Use iid() for some.")
        inverse = np.linalg.inv(np.linalg.cholesky(self._gram.reduced.toarray())).T
        for start in range(0, len(inverse), size):
            mixed = inverse[:, start : start + size]
            yield self._others @ mixed - self.main @ (self._gram.means @ mixed)

    @property
    def leverage(self) -> np.ndarray:
        """Each row's weight in its own fit by `main`."""
        return self.weights * (self.main.power(2) @ (1 / self.totals))


def _is_indicator(matrix: sparse.csr_array) -> bool:
    """The lags of a factor's dummies are absorbed like them, but are none."""
    return bool((np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all())


def _first_of_each_set(links: sparse.csr_array) -> np.ndarray:
    """The first column of each set that the rows connect."""
    size = links.shape[0]
    links = sparse.block_array([[None, links > 0], [sparse.csr_array(links.shape[::-1]), None]])
    return np.unique(connected_components(links, directed=False)[1][size:], return_index=True)[1]


def _redundant(totals: np.ndarray, B: sparse.csr_array, C: sparse.csr_array) -> list[int]:
    """The earliest of the later dummies that can go. Where they are many, random effects, less what
    least squares recovers of them, span the ways in which the factors overlap."""
    if not (gram := Gram(totals, B, C)).iterates:
        spanning = independent(gram.reduced.toarray(), C.diagonal())
        return np.setdiff1d(np.arange(C.shape[0]), spanning).tolist()
    root, count = np.sqrt(C.diagonal())[:, None], 8
    gram = Gram(totals, B, C + _RIDGE * sparse.diags_array(C.diagonal()))
    while True:
        x = np.random.default_rng(0).standard_normal((len(root), count)) / root
        lost = x - gram.solve(np.vstack([B @ x, C @ x]))[len(totals) :]
        overlaps, sizes, _ = np.linalg.svd(lost * root, full_matrices=False)
        if (overlaps := overlaps[:, sizes > 1e-2]).shape[1] <= count - 4:
            break
        count *= 2
    found = []
    for _ in range(overlaps.shape[1]):
        lengths = np.linalg.norm(overlaps, axis=1)
        found.append(first := int(np.argmax(lengths > 1e-4 * lengths.max())))
        overlaps -= np.outer(overlaps @ overlaps[first], overlaps[first] / lengths[first] ** 2)
    return found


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
