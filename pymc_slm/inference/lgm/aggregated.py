"""Observations of regions, whose means are sums over fine cells."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm.affine import Affine
from pymc_slm.inference.lgm.model import Latent, Sites
from pymc_slm.inference.lgm.scalars import Point
from pymc_slm.numerics.mixing import Mixing


@dataclass(frozen=True, kw_only=True)
class Aggregated(Sites):
    """The likelihood sees mixing(cells). `eta` is only the cells' weighted mean, and no predictor.

    Each cell is in one region, and they are in the order of their regions.
    """

    cells: Affine
    mixing: Mixing

    @classmethod
    def of(cls, sites: Sites, cells: Affine, matrix: sparse.csr_array, link: str) -> Self:
        """With the likelihood of `sites`. This matrix may have a cell in any number of regions."""
        cells = cells.take(matrix.indices)
        mixing = Mixing(sparse.csr_array((matrix.data, np.arange(matrix.nnz), matrix.indptr)), link)
        offset = cells.terms.get(((), None), np.zeros((cells.size, 1)))[:, 0]
        eta = cells.apply(mixing.averaging(offset))
        return cls(sites.name, eta, sites.family, sites.parameters, cells=cells, mixing=mixing)

    @property
    def region(self) -> np.ndarray:
        """Of each cell."""
        return np.repeat(np.arange(self.eta.size), np.diff(self.mixing.matrix.indptr))

    def predictor(self, point: Point, latent: Latent) -> np.ndarray:
        return self.mixing(self.cells.value(point, latent).T).T

    def take(self, rows: np.ndarray) -> Self:
        taken = super().take(rows)
        return self.of(taken, self.cells, self.mixing.matrix[rows], self.mixing.link)
