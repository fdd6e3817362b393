"""The innovations of a field that is wholly observed, as a product of two thin matrices."""

from math import prod

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint.model import Joint
from pymc_slm.numerics.fields.precision import Polynomial

# With more values in the mean than this, the product is no cheaper than the draws themselves.
_FEW_VALUES = 64


def innovation_factors(joint: Joint) -> tuple[np.ndarray, np.ndarray] | None:
    """`joint.innovations` as (draws, k) @ (k, areas), if they rest on few values.

    The first column is one, and the others are uncorrelated, so that no large terms cancel.
    """
    design = joint.design
    projectors = [term.projector for term in design.terms]
    is_seen = joint.is_response and design.rows.are_areas and design.response.known.all()
    if (
        not is_seen
        or design.noise.is_unequal
        or sum(matrix.shape[1] for matrix in projectors) > _FEW_VALUES
    ):
        return None
    (noise,) = joint.noise
    X = np.hstack([sparse.csr_array(matrix).toarray() for matrix in projectors])
    values = np.hstack([joint.values_of(term, joint.draws) for term in design.terms])
    centre, shape = values.mean(axis=0), noise.shape(joint.draws)
    y = np.column_stack([design.response.y - design.response.shift, np.zeros(X.shape)])
    # Polynomials in each shape parameter's distance from its mean.
    around = [Polynomial([((), own.mean()), ((k,), 1.0)]) for k, own in enumerate(shape)]
    x, mu = (Polynomial([((), part)]) for part in (y, np.column_stack([X @ centre, X])))
    terms = noise.field.residual(x, mu, around, lambda matrix, v: v.after(matrix)).terms
    weights = np.column_stack([np.ones(len(values)), values - centre])
    gaps = [(own - own.mean())[:, None] for own in shape]
    left = np.hstack([prod((gaps[k] for k in powers), start=weights) for powers in terms])
    right = np.hstack(list(terms.values())).T
    used = right.any(axis=1)
    left, right = left[:, used], right[used]
    mean = left.mean(axis=0)
    scores, root = np.linalg.qr(left - mean)
    return np.column_stack([np.ones(len(left)), scores]), np.vstack([mean, root]) @ right
