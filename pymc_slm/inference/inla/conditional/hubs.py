"""A factor whose residual stays sparse, by a latent value for the sum along each hub's row."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Block, Factor, concatenate
from pymc_slm.inference.lgm.affine import SMALL_BLOCK
from pymc_slm.linalg.hubs import hubs_of


def without_hubs(factor: Factor) -> tuple[Factor, list[Factor]]:
    """The same density with the sums constrained, and for each new block what would pin it.

    The second are no part of the model. They say how firmly the sums may be held while the rest
    is eliminated, since a residual cannot make more values definite than it has elements.
    """
    if factor.residual_by is None or not any(b.size > SMALL_BLOCK for b in factor.residual.blocks):
        return factor, []
    ties: list[Affine] = []
    loose: list[Factor] = []
    weight, structure = factor.structures[0]

    def dot(matrix: sparse.csr_array, operand: Affine) -> Affine:
        is_long = any(block.size > SMALL_BLOCK for block in operand.blocks)
        if not is_long or (hubs := hubs_of(matrix.tocsr())) is None:
            return operand.apply(matrix)
        block = Block(f"{factor.name} sums {len(ties)}", 0, hubs.size)
        sums = Affine.identity(block, (hubs.size,))
        ties.append(sums - operand.apply(hubs.sums))
        typical = np.median(structure.diagonal()) * sparse.eye_array(hubs.size, format="csr")
        pins = np.arange(hubs.size)
        loose.append(Factor(block.name, sums, [(weight, typical)], weight, pins=pins))
        return operand.apply(hubs.ordinary) + sums.apply(hubs.placing)

    residual = factor.residual_by(dot)
    if not ties:
        return factor, []
    planes = concatenate([*ties, *([factor.constraints] if factor.constraints else [])])
    return replace(factor, residual=residual, constraints=planes), loose
