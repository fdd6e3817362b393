"""Where the regions of aggregated sites, and their cells, stand in the sparse system."""

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.rows import Evaluated, ObservedRows
from pymc_slm.inference.lgm import Affine, Aggregated, Block, Factor, Scalar
from pymc_slm.numerics.likelihoods.base import LOG_2PI


def stand_in(sites: Aggregated) -> tuple[Affine, Factor]:
    """A map with the pattern of any linearisation, and the prior of its own standard normals.

    Those are the regions' departures: what no linear map of the cells can give of a predictor.
    They are correlated among regions that are akin.
    """
    size = sites.eta.size
    block = Block(f"{sites.name} departures", 0, size)
    departures, members = Affine.identity(block, (size,)), sites.mixing.matrix.astype(bool)
    terms = [(((), own), abs(m)) for (_, own), m in sites.cells.terms.items() if own is not None]
    one = Scalar(lambda point: np.ones(len(point)), ())
    normaliser = Scalar(lambda point: np.full(len(point), -size * LOG_2PI / 2), ())
    prior = Factor(block.name, departures, [(one, sparse.eye_array(size).tocsr())], normaliser)
    kin = sparse.csr_array((np.ones(size), (np.arange(size), sites.kin)))
    return Affine(terms, sites.cells.shape).apply(members) + departures.apply(kin @ kin.T), prior


class Cells:
    """Of aggregated sites, which are the rows `own` of the system's predictor."""

    def __init__(self, sites: Aggregated, block: Block, start: int, whole: ObservedRows) -> None:
        layout, size = whole.layout, sites.eta.size
        self.mixing, self.own = sites.mixing, slice(start, start + size)
        self.rows, self._region = ObservedRows(sites.cells, layout), sites.region
        keys = whole.row * layout.inner + whole.pattern.indices

        def places(region: np.ndarray, column: np.ndarray) -> np.ndarray:
            return np.searchsorted(keys, (start + region) * layout.inner + column)

        # Among the predictor's sparse entries: those that the cells' add to, and the departures'.
        self._places = places(self._region[self.rows.row], self.rows.pattern.indices)
        self.departures, self._roots = layout.span(block), []
        order, sizes = np.argsort(sites.kin, kind="stable"), np.bincount(sites.kin)[sites.kin]
        for count in np.unique(sizes):
            kin = order[sizes[order] == count].reshape(-1, count)
            self._roots.append((kin, places(kin[:, :, None], layout.start[block] + kin[:, None])))

    def add(self, out: Evaluated, cells: Evaluated, slopes: np.ndarray) -> None:
        """Add to each region's row those of its cells, times their slopes."""
        entries, matrix = slopes[self.rows.row] * cells.inner.data, self.mixing.matrix
        out.inner.data += np.bincount(self._places, entries, len(out.inner.data))
        weights = sparse.csr_array((slopes, matrix.indices, matrix.indptr), matrix.shape)
        out.border[self.own] += weights @ cells.border

    def add_departures(self, out: Evaluated, draws: np.ndarray) -> None:
        """With the covariance of these draws, by the symmetric root, which is continuous."""
        for kin, places in self._roots:
            values, vectors = np.linalg.eigh(draws[kin] @ draws[kin].swapaxes(1, 2))
            scaled = vectors * np.sqrt(values.clip(0) / draws.shape[1])[:, None]
            out.inner.data[places] = scaled @ vectors.swapaxes(1, 2)
