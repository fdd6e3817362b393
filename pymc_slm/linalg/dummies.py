"""Regressors that are mostly zeros, as the dummies of a factor with many levels are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .cholesky import CholeskyFactor, analyse

type Matrix = np.ndarray | sparse.csc_array

# With fewer columns than this, or more entries in each row, dense algebra is the quicker.
FEWEST, MOST_IN_ROW = 100, 20
# The usual value of a column is the median of so many of its rows.
_SAMPLED = 31
_SLAB = 1000


@dataclass(frozen=True)
class Shifted:
    """A sparse matrix with `usual` added to every row. It stands for an array in `standardise`."""

    rest: sparse.csc_array
    usual: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csc_array) -> Self:
        """Full columns are centred at once, since a year less its mean would cancel later."""
        usual = matrix.mean(axis=0) * _is_full(matrix)
        return cls(matrix - _tiled(usual, matrix.shape[0]), usual)

    @classmethod
    def found_in(cls, matrix: np.ndarray) -> Self | None:
        """None unless few entries depart from their column's usual value."""
        if matrix.shape[1] <= FEWEST:
            return None
        sample = matrix[np.random.default_rng(0).integers(len(matrix), size=_SAMPLED)]
        if (sample != (usual := np.median(sample, axis=0))).sum() > MOST_IN_ROW * _SAMPLED:
            return None
        slabs = (
            sparse.csr_array(matrix[i : i + _SLAB] - usual) for i in range(0, len(matrix), _SLAB)
        )
        return cls(sparse.vstack(list(slabs), format="csc"), usual)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rest.shape

    def __array__(self, dtype: None = None, copy: bool | None = None) -> np.ndarray:
        return self.rest.toarray() + self.usual

    def mean(self, axis: int) -> np.ndarray:
        return self.rest.mean(axis=axis) + self.usual

    def std(self, axis: int) -> np.ndarray:
        return np.sqrt(
            (self.rest.power(2).mean(axis=axis) - self.rest.mean(axis=axis) ** 2).clip(0)
        )

    def __sub__(self, row: np.ndarray) -> Self:
        return type(self)(self.rest, self.usual - row)

    def __mul__(self, row: np.ndarray) -> Self:
        return type(self)(sparse.csc_array(self.rest * row), self.usual * row)


def _is_full(matrix: sparse.csc_array) -> np.ndarray:
    return 2 * np.diff(matrix.indptr) > matrix.shape[0]


def _tiled(row: np.ndarray, count: int) -> sparse.csc_array:
    return sparse.csc_array(sparse.kron(np.ones((count, 1)), sparse.csr_array([row])))


def split(matrix: sparse.csc_array) -> tuple[np.ndarray, sparse.csc_array]:
    """The columns that are mostly full, and the others."""
    return matrix[:, (is_full := _is_full(matrix))].toarray(), matrix[:, ~is_full]


def unit_columns(matrix: sparse.csc_array, uncentred: np.ndarray) -> sparse.csc_array:
    """Scaled to a length of one, after centring those that are full and not `uncentred`."""
    centred = matrix - _tiled(matrix.mean(axis=0) * _is_full(matrix) * ~uncentred, matrix.shape[0])
    length, size = (np.sqrt(each.power(2).sum(axis=0)) for each in (centred, matrix))
    return sparse.csc_array(centred * (1 / np.where(length > 1e-13 * size, length, np.inf)))


def normal_equations(Z: sparse.csc_array, weights: np.ndarray, ridge: float) -> CholeskyFactor:
    """Of Z' diag(weights) Z + ridge I. It raises LinAlgError unless that is positive definite."""
    gram = Z.T @ (Z * weights[:, None]) + ridge * sparse.eye_array(Z.shape[1])
    lower = sparse.tril(gram, format="coo")
    return analyse(Z.shape[1], lower.row, lower.col).factor(lower.data)


def unexplained(matrix: sparse.csc_array, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What weighted least squares on a constant and these columns leaves of the values."""
    columns = sparse.hstack([np.ones((len(values), 1)), matrix], format="csc")
    Z = unit_columns(columns, np.arange(columns.shape[1]) == 0)
    # The ridge lets the constant repeat other columns, and a second pass takes back its bias.
    factor = normal_equations(Z, weights, 1e-10 * weights.max())
    for _ in range(2):
        values = values - Z @ factor.solve(Z.T @ (weights * values))
    return values
