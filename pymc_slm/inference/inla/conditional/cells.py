"""Where the regions of aggregated sites, and their cells, stand in the sparse system."""

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.rows import Evaluated, ObservedRows
from pymc_slm.inference.lgm import Affine, Aggregated, Block, Factor, Scalar
from pymc_slm.numerics.likelihoods.base import LOG_2PI


def stand_in(sites: Aggregated) -> tuple[Affine, Factor]:
    """A map with the pattern of any linearisation, and the prior of its own standard normals.

    Those are the regions' departures: what no linear map of the cells can give of a predictor.
    """
    size = sites.eta.size
    block = Block(f"{sites.name} departures", 0, size)
    departures, members = Affine.identity(block, (size,)), sites.mixing.matrix.astype(bool)
    terms = [(((), own), abs(m)) for (_, own), m in sites.cells.terms.items() if own is not None]
    one = Scalar(lambda point: np.ones(len(point)), ())
    normaliser = Scalar(lambda point: np.full(len(point), -size * LOG_2PI / 2), ())
    prior = Factor(block.name, departures, [(one, sparse.eye_array(size).tocsr())], normaliser)
    return Affine(terms, sites.cells.shape).apply(members) + departures, prior


class Cells:
    """Of aggregated sites, which are the rows `own` of the system's predictor."""

    def __init__(self, sites: Aggregated, block: Block, start: int, whole: ObservedRows) -> None:
        layout, size = whole.layout, sites.eta.size
        self.mixing, self.own = sites.mixing, slice(start, start + size)
        self.rows, self._region = ObservedRows(sites.cells, layout), sites.region
        keys = whole.row * layout.inner + whole.pattern.indices

        def places(region: np.ndarray, column: np.ndarray) -> np.ndarray:
            return np.searchsorted(keys, (start + region) * layout.inner + column)

        # Among the predictor's sparse entries: those that the cells' add to, and the departures.
        self._places = places(self._region[self.rows.row], self.rows.pattern.indices)
        self.departures = places(np.arange(size), layout.start[block] + np.arange(size))

    def add(self, out: Evaluated, cells: Evaluated, slopes: np.ndarray) -> None:
        """Add to each region's row those of its cells, times their slopes."""
        entries, matrix = slopes[self.rows.row] * cells.inner.data, self.mixing.matrix
        out.inner.data += np.bincount(self._places, entries, len(out.inner.data))
        weights = sparse.csr_array((slopes, matrix.indices, matrix.indptr), matrix.shape)
        out.border[self.own] += weights @ cells.border
