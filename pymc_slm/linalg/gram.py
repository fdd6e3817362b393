"""The normal equations of dummies, whose first columns share no rows.

Eliminating those leaves S = C - B' M, where M = B / their totals. If the factors cross at random,
the Cholesky factor of S is dense. But then S is near its diagonal, and conjugate gradients need
only a few steps. Where they need many, the levels fall into clusters, and the factor is sparser.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from pymc_slm.common.memory import require_memory

from .cholesky import CholeskyFactor, analyse

# Up to this size, even a dense S is factored in about the time that iterating takes.
MOST_DIRECT = 1000
_MOST_STEPS = 200
# Residuals at which iteration ends, as a share of the first: for solutions, and for probes.
_SOLVED, _PROBED = 1e-13, 1e-5
# Probes come in batches, until no sd has a larger relative standard error than this.
_PROBES, _MOST_BATCHES, _SD_ERROR = 16, 16, 0.01
# Each baseline gives S a tiny eigenvalue. So many are found and treated exactly.
_DEFLATED = 4


def _factored(lower: sparse.coo_array) -> CholeskyFactor:
    symbolic = analyse(lower.shape[0], lower.row, lower.col)
    require_memory(3 * symbolic.bytes, "the fixed effects", "Write iid() for one of the factors.")
    return symbolic.factor(lower.data)


class Gram:
    """[[diag(totals), B], [B', C]], which must be positive definite."""

    def __init__(self, totals: np.ndarray, B: sparse.csr_array, C: sparse.csr_array) -> None:
        self.totals, self._B, self._C = totals, B, C
        self.means = sparse.csr_array(sparse.diags_array(1 / totals) @ B)
        self.iterates = C.shape[0] > MOST_DIRECT

    @cached_property
    def reduced(self) -> sparse.csr_array:
        return self._C - self._B.T @ self.means

    @cached_property
    def _factor(self) -> CholeskyFactor:
        return _factored(sparse.tril(self.reduced, format="coo"))

    @cached_property
    def _root(self) -> np.ndarray:
        """Of the diagonal of S, as a column."""
        return np.sqrt(self._C.diagonal() - self._B.power(2).T @ (1 / self.totals))[:, None]

    def solve(self, b: np.ndarray) -> np.ndarray:
        sums, rest = np.split(b, [len(self.totals)])
        if len(rest := rest - self.means.T @ sums):
            found = self._iterated(rest / self._root, _SOLVED) if self.iterates else None
            rest = self._factor.solve(rest) if found is None else found[0] / self._root
        return np.vstack([sums / self.totals[:, None] - self.means @ rest, rest])

    def _times(self, x: np.ndarray) -> np.ndarray:
        """By S, scaled to a unit diagonal."""
        x = x / self._root
        return (self._C @ x - self._B.T @ (self.means @ x)) / self._root

    def _iterated(self, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, ...] | None:
        """Conjugate gradients on each column: solutions, and each step's two coefficients."""
        x, residual, direction, steps = np.zeros_like(b), b, b, list[tuple]()
        first = size = (b * b).sum(axis=0)
        while (going := size > tolerance**2 * first).any():
            if len(steps) == _MOST_STEPS:
                self.iterates = False
                return None
            image = self._times(direction)
            length = going * size / np.where(going, (direction * image).sum(axis=0), 1)
            x, residual, last = x + length * direction, residual - length * image, size
            size = (residual * residual).sum(axis=0)
            turn = going * size / np.where(going, last, 1)
            direction = residual + turn * direction
            steps.append((length, turn))
        return x, np.array(steps).T

    def probed(self, maps: Sequence[sparse.csr_array]) -> tuple[list[np.ndarray], float] | None:
        """diag(L inverse L') for each L, and the log-determinant; or None if it should be factored.

        A row of L has at most one of the first columns. Only what the diagonal of S leaves of a
        variance is estimated, by random signs with a fixed seed (Hutchinson, 1990).
        """
        if not self.iterates:
            return None
        rng, size = np.random.default_rng(0), len(self._root)
        low = rng.standard_normal((size, _DEFLATED))
        for _ in range(2):
            if (found := self._iterated(low, _PROBED)) is None:
                return None
            low = np.linalg.qr(found[0])[0]
        low = low @ np.linalg.inv(np.linalg.cholesky(low.T @ self._times(low))).T
        known = [
            self._near_diagonal(L) + np.square(L @ self._spread(low)).sum(axis=1) for L in maps
        ]
        moments, logs = [np.zeros((2, len(each))) for each in known], list[float]()
        for count in range(_PROBES, _PROBES * _MOST_BATCHES + 1, _PROBES):
            signs = rng.choice([-1.0, 1.0], (size, _PROBES))
            if (found := self._iterated(signs, _PROBED)) is None:
                return None
            logs += map(_mean_log, found[1])
            left, right = map(self._spread, (signs, found[0] - signs - low @ (low.T @ signs)))
            error = 0.0
            for L, own, total in zip(maps, known, moments, strict=True):
                for start in range(0, len(own), step := 20_000):
                    some = L[start : start + step]
                    terms = (some @ left) * (some @ right)
                    total[0, start : start + step] += terms @ np.ones(_PROBES)
                    total[1, start : start + step] += np.einsum("ij,ij->i", terms, terms)
                mean, square = total / count
                share = (square - mean**2) / np.where(own > 0, own + mean, 1) ** 2
                error = max(error, np.sqrt(share.max(initial=0) / count) / 2)
            if error <= _SD_ERROR:
                logdet = np.log(self.totals).sum() + 2 * np.log(self._root).sum()
                variances = [
                    own + total[0] / count for own, total in zip(known, moments, strict=True)
                ]
                return variances, float(logdet + size * np.mean(logs))
            if count * (error / _SD_ERROR) ** 2 > 2 * _PROBES * _MOST_BATCHES:
                break
        return None

    def _spread(self, x: np.ndarray) -> np.ndarray:
        """All the effects, given scaled values of the later ones."""
        x = x / self._root
        return np.vstack([-(self.means @ x), x])

    def _near_diagonal(self, L: sparse.csr_array) -> np.ndarray:
        """The variances, if S were its diagonal."""
        first, later = L[:, : len(self.totals)], L[:, len(self.totals) :].tocoo()
        inverse = self._root[:, 0] ** -2
        out = first.power(2) @ (1 / self.totals + self.means.power(2) @ inverse)
        shared = np.zeros(later.nnz)
        if (both := np.flatnonzero(np.diff(first.indptr)[later.row])).size:
            entry = first.indptr[later.row[both]]
            shared[both] = first.data[entry] * self.means[first.indices[entry], later.col[both]]
        terms = later.data * (later.data - 2 * shared) * inverse[later.col]
        return out + np.bincount(later.row, terms, len(out))


class Inverse:
    """Of any such matrix: `solve`, `logdet`, and as `variances` diag(L inverse L') for each map L.

    Only if it `is_drawn` from must it have a `factor`.
    """

    def __init__(self, G: sparse.csr_array, maps: list[sparse.csr_array], is_drawn: bool) -> None:
        lower = sparse.tril(G, format="coo")
        k = int(lower.row[lower.row > lower.col].min(initial=G.shape[0]))
        is_simple = all(np.diff(L[:, :k].indptr).max(initial=0) <= 1 for L in maps)
        if G.shape[0] - k > MOST_DIRECT and is_simple and not is_drawn:
            gram = Gram(G.diagonal()[:k], G[:k, k:], G[k:, k:])
            if found := gram.probed(maps):
                self.solve, (self.variances, self.logdet) = gram.solve, found
                return
        paired = [L for L in maps if np.diff(L.indptr).max(initial=0) > 1]
        lower = sparse.tril(sum((abs(L).T @ abs(L) for L in paired), abs(G)), format="coo")
        lower.data = G[lower.row, lower.col]
        self.factor = _factored(lower)
        self.solve, self.logdet = self.factor.solve, self.factor.logdet
        inverse = sparse.csr_array((self.factor.selected_inverse(), lower.coords), G.shape)
        self.variances = [_sandwiched(L, inverse) for L in maps]


def _sandwiched(L: sparse.csr_array, lower: sparse.csr_array) -> np.ndarray:
    """diag(L A L'), where `lower` has the entries of A that rows of L pair."""
    out, lengths = L.power(2) @ lower.diagonal(), np.diff(L.indptr)
    for i, j in combinations(range(lengths.max(initial=0)), 2):
        first = L.indptr[rows := np.flatnonzero(lengths > j)]
        columns = np.sort([L.indices[first + i], L.indices[first + j]], axis=0)
        out[rows] += 2 * L.data[first + i] * L.data[first + j] * lower[columns[1], columns[0]]
    return out


def _mean_log(steps: np.ndarray) -> float:
    """b' log(S) b / b' b, from the Lanczos matrix that conjugate gradients imply."""
    length, turn = steps[:, steps[0] > 0]
    diagonal = 1 / length + np.append(0, (turn / length)[:-1])
    values, vectors = eigh_tridiagonal(diagonal, (np.sqrt(turn) / length)[:-1])
    return float(vectors[0] ** 2 @ np.log(values))
