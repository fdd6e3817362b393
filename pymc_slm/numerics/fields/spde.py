"""The Matérn field of smoothness 1 on a mesh (Lindgren, Rue and Lindström, 2011)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_slm.linalg.pencil import Pencil
from pymc_slm.numerics.fields.base import Field, Math, Operand
from pymc_slm.numerics.mesh import Mesh

BARRIER_RANGE = 0.1  # of the range elsewhere, as in Bakka et al. (2019)


class MeshField(Field):
    """Precision K B^-1 K / (4 pi k**2 sigma**2), with K = k**2 C + G and k = sqrt(8) / range.

    C is the lumped mass matrix, and G the stiffness matrix. B is C, except that a barrier's
    triangles count for less in B and in G.
    """

    name = "Matern"
    parameters = ("range",)

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.n, self.typical = mesh, len(mesh.vertices), mesh.diagonal / 10
        weights = np.where(mesh.in_barrier, BARRIER_RANGE**2, 1.0)
        self.mass, self.noise = mesh.elements.mass(), mesh.elements.mass(weights)
        self.stiffness = G = mesh.elements.stiffness(weights)
        mixed = sparse.diags_array(self.mass / self.noise) @ G
        self.structures = (
            sparse.diags_array(self.mass**2 / self.noise, format="csr"),
            sparse.csr_array(mixed + mixed.T),
            sparse.csr_array(G @ sparse.diags_array(1 / self.noise) @ G),
        )
        self._pencil = Pencil(self.mass, G)

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        kappa2 = 8 / shape[0] ** 2
        return [kappa2 / (4 * np.pi), 0 * kappa2 + 1 / (4 * np.pi), 1 / (4 * np.pi * kappa2)]

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        t = np.log(8) - 2 * math.xp.log(shape[0])
        constant = float(np.log(4 * np.pi * self.noise).sum())
        return 2 * self._pencil.expression(t, math.xp) - self.n * t - constant

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (0.0, np.inf)
