"""A sum of many latent values that is added to many rows, as in x - x.mean() or centred dummies.

Spread over the rows it would fill a dense matrix. So it becomes one more latent value, which a
constraint holds to the sum.
"""

from math import prod

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Block, Factor, LatentModel, Scalar
from pymc_slm.inference.reader.values import Value
from pymc_slm.linalg import dummies


def with_named_sums(inputs: list[Value], model: LatentModel) -> list[Value]:
    """The inputs of an elementwise operation."""
    rows = max(prod(getattr(v, "shape", ())) for v in inputs)
    return [_named(v, rows, model) if isinstance(v, Affine) and v.size == 1 else v for v in inputs]


def _named(value: Affine, rows: int, model: LatentModel) -> Affine:
    # Only a proper prior keeps the precision definite, before the constraint is imposed.
    proper = {f.name for f in model.factors if f.constraints is None and not len(f.pins)}
    long = {
        (monomial, block): matrix
        for (monomial, block), matrix in value.terms.items()
        if block and not monomial and block.name in proper
        if dummies.FEWEST < (matrix != 0).sum() <= rows
    }
    if not long:
        return value
    block = Block(f"sum {len(model.sums)}", model.size, 1)
    own, zero = Affine.identity(block, (1,)), Scalar(lambda point: np.zeros(len(point)), ())
    model.blocks.append(block)
    model.sums[block] = total = Affine(long.items(), (1,))
    unit = sparse.eye_array(1, format="csr")
    model.factors.append(Factor(block.name, own, [(zero, unit)], zero, own - total))
    rest = (term for term in value.terms.items() if term[0] not in long)
    return Affine([*rest, *own.terms.items()], value.shape)
