"""Variances and third cumulants of linear combinations of the latent vector."""

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.rows import Evaluated, ObservedRows, Pairs
from pymc_slm.inference.inla.conditional.system import Gaussian, System, belongs_in_border
from pymc_slm.inference.lgm import Affine, LatentModel
from pymc_slm.inference.lgm.affine import SMALL_BLOCK

_SOLVED_AT_ONCE = 64
# In a system of up to this size, a hundred solves cost less than the rest of a node.
SMALL_SYSTEM = 1000


class SolvedQuery:
    """By one solve for each element: exact in every site, and meant for short vectors."""

    pairs: tuple[Pairs, ...] = ()

    def __init__(self, rows: ObservedRows) -> None:
        self.rows = rows

    def cumulants(
        self, gaussian: Gaussian, rows: Evaluated, third: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and the sums over sites of third * cov(element, eta)**3."""
        out = np.zeros((2, self.rows.size))
        for start in range(0, self.rows.size, _SOLVED_AT_ONCE):
            some = slice(start, start + _SOLVED_AT_ONCE)
            columns = rows.columns(some)
            solved = gaussian.factor.solve(columns)
            out[0, some] = np.maximum(np.einsum("ij,ij->j", columns, solved), 0)
            if third is not None:
                covariance = gaussian.problem.predictor.times(solved)
                out[1, some] = third @ (covariance * covariance * covariance)
        return out[0], out[1]


class SelectedQuery:
    """From the selected inverse. Skewness comes from the sites that an element enters directly."""

    def __init__(self, rows: ObservedRows, affine: Affine, system: System) -> None:
        self.rows = rows
        own, sites = (sparse.csr_array(r.pattern > 0).astype(int) for r in (rows, system.predictor))
        sites = sparse.csr_array(sites * ~system.is_region[:, None])  # whose rows are not fixed
        sites.eliminate_zeros()
        self._element = self._site = np.zeros(0, dtype=int)
        if own.sum(axis=0) @ sites.sum(axis=0) <= 20 * (rows.size + system.predictor.size):
            overlap = (own @ sites.T).tocoo()
            within = overlap.data == rows.lengths[overlap.row]
            self._element, self._site = overlap.row[within], overlap.col[within]
        # Such an element plus its site has the site's pattern, so its variance is at hand too.
        total = affine.ravel().take(self._element) + system.eta.take(self._site)
        self._sums = ObservedRows(total, system.layout)
        self.pairs = (Pairs(rows), Pairs(self._sums))

    def cumulants(
        self, gaussian: Gaussian, rows: Evaluated, third: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        variance = gaussian.variances(rows, self.pairs[0])
        if third is None:
            return variance, np.zeros_like(variance)
        total = gaussian.variances(self._sums.at(gaussian.problem.point), self.pairs[1])
        covariance = (total - variance[self._element] - gaussian.eta_variance[self._site]) / 2
        terms = third[self._site] * covariance * covariance * covariance
        return variance, np.bincount(self._element, terms, len(variance))


type Query = SolvedQuery | SelectedQuery


def is_large_field(value: Affine, model: LatentModel) -> bool:
    """Whether it is a field in a large system, whose sds the selected inverse gives for nothing."""
    is_large = model.size > SMALL_SYSTEM and value.size > SMALL_BLOCK and not model.ties
    return is_large and not any(belongs_in_border(block, model) for block in value.blocks)


def query(affine: Affine, system: System) -> Query:
    rows = ObservedRows(affine, system.layout)
    is_short = rows.size <= 2 * _SOLVED_AT_ONCE and not is_large_field(affine, system.model)
    if is_short or rows.pair_count > 100 * rows.size:
        return SolvedQuery(rows)
    return SelectedQuery(rows, affine, system)
