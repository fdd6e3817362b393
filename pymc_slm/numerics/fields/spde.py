"""The Matérn field of smoothness 1 on a mesh (Lindgren, Rue and Lindström, 2011)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from pymc_slm.linalg import NotPositiveDefinite, Symbolic, analyse
from pymc_slm.linalg.pencil import Pencil
from pymc_slm.numerics.fields.base import Math, Operand
from pymc_slm.numerics.fields.surface import Surface, metric
from pymc_slm.numerics.mesh import Mesh

BARRIER_RANGE = 0.1  # of the range elsewhere, as in Bakka et al. (2019)
# Triangles of side h lose this times (k h)**2 of what they keep. So much passes for noise when they
# are fitted to the dense model's covariance, to 30% for k h up to 2 and any spacing of sites.
LOST = 0.07


class MeshField(Surface):
    """Precision K B^-1 K / (4 pi k**2 sigma**2), with K = k**2 C + G and k = sqrt(8) / range.

    C is the lumped mass matrix, and G the stiffness matrix. B is C, except that a barrier's
    triangles count for less in B and in G.

    After the vertices come any `sites`, each with an independent value that has the variance which
    its triangle loses.
    """

    def __init__(
        self, mesh: Mesh, is_stretched: bool = False, sites: np.ndarray | None = None
    ) -> None:
        super().__init__(mesh.plane, mesh.diagonal, is_stretched)
        elements, self.mesh, self.sites = mesh.elements, mesh, sites
        weights = np.where(mesh.in_barrier, BARRIER_RANGE**2, 1.0)
        self.mass, self.noise = elements.mass(), elements.mass(weights)
        self.stiffness = elements.stiffness(weights)
        self._pencil = Pencil(self.mass, self.stiffness)
        self._pieces = [sparse.diags_array(self.mass, format="csr"), self.stiffness]
        self._pieces += elements.stretched_stiffness(weights) if is_stretched else []
        self._pairs = list(combinations_with_replacement(range(len(self._pieces)), 2))
        structures = []
        for a, b in self._pairs:
            product = self._pieces[a] @ sparse.diags_array(1 / self.noise) @ self._pieces[b]
            structures.append(sparse.csr_array(product if a == b else product + product.T))
        self.n = len(self.mass)
        if sites is not None:
            squares = elements.areas[mesh.locate(sites)] * 4 / np.sqrt(3)
            # Sides are rounded to a few values, each of which is a term of the determinant.
            squares = np.exp(np.round(np.log(squares / squares.min()), 1)) * squares.min()
            self._squares, self._counts = np.unique(squares, return_counts=True)
            none = np.zeros(self.n)
            self.n += len(sites)
            for matrix in structures:
                matrix.resize(self.n, self.n)
            for own in (np.ones(len(sites)), 1 / squares):
                structures.append(sparse.diags_array(np.append(none, own), format="csr"))
        self.structures = tuple(structures)

    @staticmethod
    def loss(shape: Sequence[Operand]) -> Operand:
        """The variance that a triangle loses over what it keeps, for a side of one."""
        return LOST * 8 / shape[0] ** 2 * (metric(shape)[0] if len(shape) > 1 else 1)

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        kappa2 = 8 / shape[0] ** 2
        factors = [kappa2, *(metric(shape) if len(shape) > 1 else [1.0])]
        weights = [factors[a] * factors[b] / (4 * np.pi * kappa2) for a, b in self._pairs]
        return weights if self.sites is None else [*weights, 0 * kappa2 + 1, 1 / self.loss(shape)]

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        t = np.log(8) - 2 * math.xp.log(shape[0])
        if len(shape) > 1:
            of_operator = math.call(self._of_operator, shape)[..., 0]
        else:
            of_operator = self._pencil.expression(t, math.xp)
        total = 2 * of_operator - len(self.mass) * t - float(np.log(4 * np.pi * self.noise).sum())
        for square, count in () if self.sites is None else zip(self._squares, self._counts):  # noqa: B905
            total = total + int(count) * math.xp.log1p(1 / (square * self.loss(shape)))
        return total

    @cached_property
    def _operator(self) -> tuple[Symbolic, np.ndarray]:
        """The pattern of K, and on it the entries of each piece."""
        lower = sparse.tril(self.stiffness, format="coo")
        entries = [piece[lower.row, lower.col] for piece in self._pieces]
        return analyse(len(self.mass), lower.row, lower.col), np.array(entries)

    def _of_operator(self, *shape: float) -> np.ndarray:
        """log|K|, which no curve gives once it depends on three numbers."""
        symbolic, entries = self._operator
        try:
            return np.array([symbolic.logdet([8 / shape[0] ** 2, *metric(shape)] @ entries)])
        except NotPositiveDefinite:
            return np.array([np.nan])
