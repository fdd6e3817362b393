"""The rows of a model, their areas, and the spatial lag of values by row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import ReadOnly, show
from pymc_slm.weights import Weights, match_ids
from pymc_slm.weights.estimated import Estimated


@dataclass(frozen=True, eq=False)
class Rows(ReadOnly):
    """One row for each area of W, in its order."""

    ids: np.ndarray
    weights: Weights | None
    M: Weights | None  # the matrix of autoregressive errors, on the same areas
    area: np.ndarray  # each row's position in W

    are_areas: ClassVar[bool] = True
    link: ClassVar[str] = "id"  # the argument that matches rows to areas
    field_dim: ClassVar[str] = "area"  # of a field on W

    @classmethod
    def of(cls, W: Weights, M: Weights | None = None) -> Rows:
        return cls(np.array(W.ids), W, M, np.arange(W.n))

    def __len__(self) -> int:
        return len(self.area)

    @property
    def has_map(self) -> bool:
        return self.weights is not None

    @property
    def W(self) -> Weights:
        if self.weights is None:
            raise ValueError(
                "This model's rows are on no map. Build it with W, kind='none' and id=."
            )
        return self.weights

    @property
    def n_areas(self) -> int:
        return self.W.n if self.has_map else 0

    @property
    def n_absent(self) -> int:
        """How many rows, at the end, are not the table's but complete a panel's map."""
        return len(self) - self.n_present

    @property
    def n_present(self) -> int:
        return len(self)

    @property
    def absent(self) -> np.ndarray:
        return np.arange(len(self)) >= self.n_present

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.ids, name="id", tupleize_cols=False)

    @property
    def map(self) -> tuple[pd.Index, np.ndarray]:
        """The ids of the areas on the map, and each row's position among them."""
        return self.W.ids, self.area

    @property
    def by_area(self) -> sparse.csr_array | None:
        """If tables by area average over each area's rows, the indicator of the rows' areas."""
        return None

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The lag of each column of `values`."""
        return (self.W.sparse.T if transposed else self.W.sparse) @ values

    def under(self, W: Weights) -> Rows:
        """With other weights on the same areas."""
        return replace(self, weights=W)

    def key_of(self, W: Weights) -> str:
        """The variable that holds the settings of its W or its M, if those are estimated."""
        if not isinstance(W, Estimated):
            return ""
        is_second = isinstance(self.weights, Estimated) and self.weights != W
        return W.scheme.name + "_M" * (is_second and W.scheme.name == self.key_of(self.W))

    @property
    def lag_diagonal(self) -> np.ndarray:
        """Each row's weight in its own lag."""
        return self.W.sparse.diagonal()

    @property
    def lag_of_one(self) -> np.ndarray:
        return (self.W.sparse @ np.ones(self.W.n))[self.area]

    def check_can_lag(self) -> None:
        """Raise unless every covariate that a lag needs is there."""

    def areas_of(self, fitted: Rows) -> np.ndarray:
        """Where each area of the `fitted` W is in this one."""
        try:
            return match_ids(fitted.W.ids, self.W.ids)
        except ValueError as error:
            raise ValueError(
                "The table and W must hold every fitted area as well as any new ones, with the "
                f"same ids, since predictions are conditional on them. {error}"
            ) from None

    def places_of(self, fitted: Rows, areas: np.ndarray) -> np.ndarray | None:
        """Where each `fitted` row is among these, given where its areas are. None if any is not."""
        return areas


class GroupedRows(Rows):
    """Any number of rows to an area. They have the table's labels, and lag their areas' means."""

    are_areas, link = False, "area"

    @cached_property
    def _member(self) -> sparse.csr_array:
        return indicator(self.area, self.W.n)

    @cached_property
    def _share(self) -> np.ndarray:
        """Each row's weight in the mean of its area."""
        return 1 / np.bincount(self.area)[self.area]

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        member, share = self._member, self._share[:, None]
        if transposed:
            return share * (member @ (self.W.sparse.T @ (member.T @ values)))
        return member @ (self.W.sparse @ (member.T @ (share * values)))

    @property
    def lag_diagonal(self) -> np.ndarray:
        return self.W.sparse.diagonal()[self.area] * self._share

    def check_can_lag(self) -> None:
        counts = np.bincount(self.area, minlength=self.W.n)
        if (lacking := (abs(self.W.sparse).T @ counts > 0) & (counts == 0)).any():
            raise ValueError(
                f"The areas {show(self.W.ids[lacking])} have no row, so there are no "
                "covariates to lag for their neighbours. Give each a row with a missing response, "
                "leave them out with W.subset, or choose a kind without lagged covariates."
            )

    def places_of(self, fitted: Rows, areas: np.ndarray) -> np.ndarray | None:
        before, after, rows = fitted.index, self.index, np.arange(len(fitted))
        if not before.equals(after):
            if not (len(before) == len(after) and before.is_unique and after.is_unique):
                return None
            rows = after.get_indexer(before)
        if (rows < 0).any() or (self.has_map and (self.area[rows] != areas[fitted.area]).any()):
            return None
        return rows


class FreeRows(GroupedRows):
    """The rows of a model with no field of its own."""

    @staticmethod
    def on(
        labels: np.ndarray, W: Weights | None = None, area: np.ndarray | None = None
    ) -> FreeRows:
        if W is None or area is None:
            return _Unmapped(labels, None, None, np.arange(len(labels)))
        return FreeRows(labels, W, None, area)

    @property
    def index(self) -> pd.Index:
        """The table's own labels, which are no area's ids."""
        return pd.Index(self.ids.tolist())

    @property
    def map(self) -> tuple[pd.Index, np.ndarray]:
        """Only the areas that have a row."""
        present, place = np.unique(self.area, return_inverse=True)
        return self.W.ids[present], place

    @property
    def by_area(self) -> sparse.csr_array | None:
        ids, place = self.map
        return indicator(place, len(ids))


class _Unmapped(FreeRows):
    """Each row is a place of its own, with no neighbour."""

    by_area = None

    @property
    def map(self) -> tuple[pd.Index, np.ndarray]:
        return self.index, self.area

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.zeros(values.shape)

    @property
    def lag_diagonal(self) -> np.ndarray:
        return np.zeros(len(self))

    lag_of_one = lag_diagonal

    def areas_of(self, fitted: Rows) -> np.ndarray:
        return np.zeros(0, dtype=int)


def with_rows(
    matrix: sparse.csr_array, rows: sparse.csr_array, places: np.ndarray
) -> sparse.csr_array:
    """`matrix` with these rows in place of those at `places`."""
    source = np.arange(matrix.shape[0])
    source[places] = matrix.shape[0] + np.arange(len(places))
    return sparse.vstack([matrix, rows], format="csr")[source]


def indicator(index: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix with a one in column index[i] of row i."""
    count = len(index)
    return sparse.csr_array((np.ones(count), index.copy(), np.arange(count + 1)), (count, size))


def first_levels(projector: sparse.csr_array) -> np.ndarray:
    """The first column in each row, which for an indicator is the only one."""
    return projector.indices[projector.indptr[:-1]]
