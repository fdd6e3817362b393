"""Observations of regions, whose means are sums over fine cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm.affine import SMALL_BLOCK, Affine
from pymc_slm.inference.lgm.model import Latent, Sites
from pymc_slm.inference.lgm.scalars import Point
from pymc_slm.numerics.mixing import Mixing

# Regions are akin if the values that vary within them have this cosine, up to so many at a time.
_AKIN, _MOST_AKIN = 0.3, 64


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

    @cached_property
    def kin(self) -> np.ndarray:
        """A label for regions within which the same values vary, as one district's years do."""
        mean, parts = self.mixing.averaging(np.zeros(self.cells.size)), []
        for (_, block), matrix in self.cells.terms.items():
            own = sparse.csr_array(matrix)
            spread = (squares := mean @ (own * own)) - (mean @ own) ** 2
            if block is not None and (spread := spread * (spread > 1e-9 * squares)).sum() > 0:
                parts.append((block.size > SMALL_BLOCK, spread / spread.sum()))
        label = np.full(self.eta.size, -1)
        if not parts:
            return np.arange(len(label))
        # Beside a field, coefficients are too well known to count.
        has_field = any(is_field for is_field, _ in parts)
        V = sparse.hstack([own for is_field, own in parts if is_field == has_field], format="csr")
        V = sparse.csr_array(V / np.sqrt((V * V).sum(axis=1) + 1e-300)[:, None])
        columns = sparse.csr_array(V.T)
        for first in (region for region in range(len(label)) if label[region] < 0):
            cosine = (V[[first]] @ columns).toarray()[0].round(9) * (label < 0)
            akin = np.flatnonzero(cosine > _AKIN)
            label[[first, *akin[np.argsort(-cosine[akin], kind="stable")[:_MOST_AKIN]]]] = first
        return label

    def predictor(self, point: Point, latent: Latent) -> np.ndarray:
        return self.mixing(self.cells.value(point, latent).T).T

    def tangent(self, point: Point, latent: Latent) -> Affine:
        """The slope of the predictor at one value of the latent vector, as a linear map."""
        slopes = self.mixing.with_pull(self.cells.value(point, latent)[0])[1](1.0)
        return self.cells.apply(sparse.csr_array(self.mixing.matrix.astype(bool) * slopes))

    def take(self, rows: np.ndarray) -> Self:
        taken = super().take(rows)
        return self.of(taken, self.cells, self.mixing.matrix[rows], self.mixing.link)
