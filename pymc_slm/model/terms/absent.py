"""What areas with no row in a period spill over on their neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.terms.base import Building, Source, Term
from pymc_slm.model.terms.rows import indicator

# In sds of the response. It is as good as flat, and stays proper where other effects overlap it.
_WIDTH = 1000.0


@dataclass(frozen=True, eq=False)
class Spillovers(Term):
    matrix: sparse.csr_array  # see `panel.absent.spillovers`
    rows: pd.Index

    text = "the spillovers of absent rows"

    @property
    def variables(self) -> tuple[str, ...]:
        return ("spillover",)

    @property
    def projector(self) -> sparse.csr_array:
        return self.matrix

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {"spillover_column": np.arange(self.matrix.shape[1])}

    def for_rows(self, source: Source) -> Self:
        rows = source.rows.index
        places = rows.get_indexer(self.rows)
        moved = indicator(places[places >= 0], len(rows)).T @ self.matrix[places >= 0]
        return replace(self, matrix=sparse.csr_array(moved), rows=rows)

    def add(self, mean: Tensor, building: Building) -> Tensor:
        sd = _WIDTH * building.family.centre_and_unit(building.response)[1]
        return mean + sparse_dot(self.matrix, pm.Normal("spillover", 0, sd, dims=[*self.coords]))
