"""Rewrite a model so that centred dummies are sparse again.

The column of a dummy less its mean is a constant plus a few entries. So the constants of all such
columns, times their coefficients, become one latent value, which a constraint holds to that sum.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Aggregated, Block, Factor, LatentModel, Scalar
from pymc_slm.linalg.dummies import uncentred


def with_sparse_dummies(model: LatentModel) -> LatentModel:
    """The same posterior. Only a proper prior keeps the rewritten precision definite."""
    proper = {f.name for f in model.factors if f.constraints is None and not len(f.pins)}
    maps = [*(sites.eta for sites in model.sites), *(f.residual for f in model.factors)]
    is_plain = not (model.ties or model.responses or model.unequal)
    is_plain &= not any(isinstance(sites, Aggregated) for sites in model.sites)
    for block in (b for b in model.blocks if is_plain and b.name in proper):
        uses = [m for each in maps for (_, own), m in each.terms.items() if own is block]
        tall = [m for m in uses if _is_dense(m)]
        if len(tall) == 1 and (split := uncentred(tall[0])) is not None:
            return _rewritten(model, block, tall[0], *split)
    return model


def _is_dense(matrix: sparse.csr_array) -> bool:
    return matrix.shape[0] > matrix.shape[1] and matrix.size > 0.2 * np.prod(matrix.shape)


def _rewritten(
    model: LatentModel,
    block: Block,
    matrix: sparse.csr_array,
    usual: np.ndarray,
    rest: sparse.csr_array,
) -> LatentModel:
    total = Block(f"{block.name} centring", model.size, 1)
    probe = np.random.default_rng(0).uniform(1, 2, block.size)
    image = matrix @ probe

    def sparser(value: Affine) -> Affine:
        terms = dict(value.terms)
        for (monomial, own), m in value.terms.items():
            if own is block and m.shape == matrix.shape and (m @ probe == image).all():
                terms[monomial, block], terms[monomial, total] = rest, np.ones((len(image), 1))
        return Affine(terms.items(), value.shape)

    own, zero = Affine.identity(total, (1,)), Scalar(lambda point: np.zeros(len(point)), ())
    gap = own - Affine([(((), block), sparse.csr_array([usual]))], (1,))
    tie = Factor(total.name, own, [(zero, sparse.eye_array(1, format="csr"))], zero, gap)
    return replace(
        model,
        blocks=[*model.blocks, total],
        factors=[*(replace(f, residual=sparser(f.residual)) for f in model.factors), tie],
        sites=[replace(sites, eta=sparser(sites.eta)) for sites in model.sites],
        affine={name: sparser(value) for name, value in model.affine.items()},
    )
