"""The filter of flows, A = I - a Wo ⊗ I - b I ⊗ Wd - c Wo ⊗ Wd, on the pairs that exist.

A flow's `cell` is its origin's position times the number of destinations, plus its destination's.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from .refilled import Refilled, SharedPattern
from .structure import symmetrised
from .systems import FilterSystem

# Nearest neighbours often give a matrix with too few eigenvectors. One this close to it has them
# all, with about this condition (Davies, 2007).
_NUDGE, _WORST_CONDITION = 1e-6, 1e5
_CACHED = 60_000  # numbers

# Vectors over the origins and over the destinations, whose rows' outer products are tables.
type Tables = tuple[np.ndarray, np.ndarray]


class Across:
    """left ⊗ right among these cells. It acts on dense columns as on tables, and is not formed."""

    def __init__(self, left: sparse.csr_array, right: sparse.csr_array, cells: np.ndarray) -> None:
        self._left, self._right, self._cells = left, right, cells
        self._grid, self.shape = (left.shape[0], right.shape[0]), (len(cells),) * 2

    def __matmul__(self, values: np.ndarray | sparse.sparray) -> np.ndarray:
        if sparse.issparse(values) or np.prod(self._grid) > 4 * len(self._cells):
            return self.tocsr() @ values
        columns = values.reshape(len(values), -1)
        out, table = np.zeros(columns.shape), np.zeros(self._grid)
        for k in np.flatnonzero(columns.any(axis=0)):
            table.ravel()[self._cells] = columns[:, k]
            out[:, k] = (self._left @ (self._right @ table.T).T).ravel()[self._cells]
        return out.reshape(values.shape)

    def tocsr(self) -> sparse.csr_array:
        """For latent flows, whose precision must be formed."""
        return self._formed

    @cached_property
    def _formed(self) -> sparse.csr_array:
        origin, destination = np.divmod(self._cells, self._grid[1])
        first = self._left[origin].tocoo()
        second = self._right[destination[first.row]].tocoo()
        wanted = first.col[second.row].astype(np.int64) * self._grid[1] + second.col
        order = np.argsort(self._cells)
        column = order[np.searchsorted(self._cells, wanted, sorter=order).clip(max=len(order) - 1)]
        exists, values = self._cells[column] == wanted, first.data[second.row] * second.data
        places = first.row[second.row][exists], column[exists]
        return sparse.csr_array((values[exists], places), self.shape)


class Eigen:
    """W = vectors @ diag(nearby) @ duals.T, where `nearby` is `values` unless W was nudged."""

    def __init__(self, W: sparse.csr_array) -> None:
        self._W, self._similar = W, symmetrised(W)

    @cached_property
    def values(self) -> np.ndarray:
        return np.linalg.eigvals(self._W.toarray()) if self._similar is None else self.parts[0]

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._similar is not None:
            values, Q = np.linalg.eigh(self._similar[0].toarray())
            scale = np.exp(self._similar[1] - self._similar[1].mean())[:, None]
            return values, Q / scale, Q * scale
        noise = np.random.default_rng(0).standard_normal(self._W.shape) / self._W.shape[0] ** 0.5
        for nudge in (0.0, _NUDGE):
            values, vectors = np.linalg.eig(self._W.toarray() + nudge * noise)
            if np.linalg.cond(vectors, 1) < _WORST_CONDITION * len(values) ** 0.5:
                break
        return values, vectors, np.linalg.inv(vectors).T


def _roots(first: np.ndarray, second: np.ndarray, rho: Sequence[float]) -> np.ndarray:
    return (1 - rho[0] * first)[:, None] - np.outer(rho[1] + rho[2] * first, second)


def log_roots(first: np.ndarray, second: np.ndarray, rho: Sequence[float]) -> float:
    """Σ log|1 - a λ - b μ - c λ μ| over all pairs of these eigenvalues."""
    parts = np.array_split(first, 1 + len(first) * len(second) // _CACHED)
    return float(sum(np.log(abs(_roots(own, second, rho))).sum() for own in parts))


class Spectral:
    """A complete table's filter is diagonal between the eigenvectors of Wo and of Wd.

    A few absent pairs change its inverse and its determinant by a Schur complement.
    """

    def __init__(self, sides: tuple[Eigen, Eigen], cells: np.ndarray) -> None:
        self.sides, self.cells = sides, cells
        self.grid = len(sides[0].values), len(sides[1].values)
        exists = np.zeros(self.grid, dtype=bool)
        exists.ravel()[cells] = True
        self.absent = np.nonzero(~exists)
        count, products = len(self.absent[0]), sum(size**3 for size in self.grid)
        self.seconds = 8e-9 * exists.size + bool(count) * (
            count**3 / 3e10 + 1e-7 * count**2 + products / 1e9
        )

    def logdet(self, rho: Sequence[float]) -> float:
        return self.at(rho).logdet

    def at(self, rho: Sequence[float]) -> "SpectralSystem":
        return SpectralSystem(self, rho)


class SpectralSystem:
    def __init__(self, table: Spectral, rho: Sequence[float]) -> None:
        self._table, self._rho = table, rho

    @property
    def logdet(self) -> float:
        origins, destinations = self._table.sides
        whole = log_roots(origins.values, destinations.values, self._rho)
        if not len(self._table.absent[0]):
            return whole
        return whole + float(np.log(abs(self._among_absent[0].diagonal())).sum())

    @cached_property
    def _gains(self) -> np.ndarray:
        first, second = (side.parts[0] for side in self._table.sides)
        return 1 / _roots(first, second, self._rho)

    @cached_property
    def _thin(self) -> Tables:
        """The gains as left @ right.T. They are smooth in both eigenvalues, so of low rank."""
        gains, rng, rank = self._gains, np.random.default_rng(0), 16
        while rank < min(gains.shape):
            left, root = np.linalg.qr(gains @ rng.standard_normal((gains.shape[1], rank)))
            if (kept := abs(root.diagonal()) > 1e-13 * abs(root[0, 0])).sum() < rank - 2:
                return left[:, kept], gains.T @ left[:, kept].conj()
            rank *= 2
        return gains, np.eye(gains.shape[1])

    @cached_property
    def _among_absent(self) -> tuple[np.ndarray, np.ndarray]:
        """The LU factors of the complete table's inverse among the absent pairs."""
        total = np.zeros((len(self._table.absent[0]),) * 2)
        sides = []
        for side, places, gains in zip(self._table.sides, self._table.absent, self._thin):  # noqa: B905
            used, place = np.unique(places, return_inverse=True)
            sides.append((side.parts[1][used], side.parts[2][used].T, gains, place))
        for k in range(self._thin[0].shape[1]):
            first, second = ((V * g[:, k] @ D)[at][:, at] for V, D, g, at in sides)
            total += (first * second).real
        return scipy.linalg.lu_factor(total, check_finite=False)

    def _whole(self, tables: np.ndarray, transposed: bool) -> np.ndarray:
        (_, V, Dv), (_, U, Du) = (side.parts for side in self._table.sides)
        V, Dv, U, Du = (Dv, V, Du, U) if transposed else (V, Dv, U, Du)
        return (V @ (Dv.T @ tables @ Du * self._gains) @ U.T).real

    def _solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        table, columns = self._table, b.reshape(len(b), -1)
        tables = np.zeros((columns.shape[1], *table.grid))
        tables.reshape(len(tables), -1)[:, table.cells] = columns.T
        if len(table.absent[0]):  # they are pushed just so that they stay at zero
            leak = self._whole(tables, transposed)[:, *table.absent]
            tables[:, *table.absent] = -scipy.linalg.lu_solve(
                self._among_absent, leak.T, transposed
            ).T
        return (
            self._whole(tables, transposed).reshape(len(tables), -1).T[table.cells].reshape(b.shape)
        )

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b, False)

    def solve_transposed(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b, True)

    def inverse_diagonal(self) -> np.ndarray:
        raise NotImplementedError

    def sums(self, masks: Sequence[Tables], pushes: Sequence[Tables]) -> np.ndarray:
        """Σ over i of <mask i, A^-1 push i>, for each set of masks and of pushes.

        Masks come times the eigenvectors, and pushes times their duals.
        """
        (g, h), table = self._thin, self._table
        out = np.array(
            [[((a * p @ g) * (b * q @ h)).sum().real for p, q in pushes] for a, b in masks]
        )
        if not len(table.absent[0]):
            return out

        def at_absent(part: int, tables: Tables) -> np.ndarray:
            V, U = (
                side.parts[part][own] for side, own in zip(table.sides, table.absent, strict=True)
            )
            terms = (
                (V * a @ tables[0].T) * (U * b @ tables[1].T) for a, b in zip(g.T, h.T, strict=True)
            )
            return np.real(sum(terms))

        leaks = [scipy.linalg.lu_solve(self._among_absent, at_absent(1, own)) for own in pushes]
        return out - [
            [np.vdot(own, leak) for leak in leaks] for own in (at_absent(2, m) for m in masks)
        ]


class Factored:
    """For a table that lacks many pairs: the sparse LU of the filter among the others."""

    def __init__(self, lags: Mapping[int, Across]) -> None:
        matrices, self._used = [lag.tocsr() for lag in lags.values()], list(lags)
        pattern = sparse.csr_array(sum(matrices[1:], matrices[0]))
        pattern.sort_indices()
        places = pattern.tocoo().coords
        self._shared = SharedPattern(pattern)
        self._entries = np.array([own[places] if pattern.nnz else [] for own in matrices])

    @property
    def seconds(self) -> float:
        return self._shared.seconds

    def logdet(self, rho: Sequence[float]) -> float:
        return self.at(rho).logdet

    def at(self, rho: Sequence[float]) -> FilterSystem:
        return Refilled(self._shared, np.take(rho, self._used) @ self._entries).at(1.0)
