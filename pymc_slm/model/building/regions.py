"""The likelihood of an aggregated model, written as one would by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Values
from pymc_slm.model.design.design import Design
from pymc_slm.model.distributions.sparse_ops import sparse_product

_PROBABILITIES = {"logit": pm.math.invlogit, "probit": pm.math.invprobit}


def observe_regions(design: Design, values: Values, eta: Tensor, dim: str) -> None:
    """`eta` holds the cells' offsets, and `dim` labels the regions that have a response."""
    assert design.regions is not None
    (response, mixing, _), family = design.regions, design.family
    rows = np.flatnonzero(response.known)
    response, matrix = response.take(rows), mixing.matrix[rows]
    if family.is_linear:
        family.observe(sparse_product(matrix, eta), response, values, dim)
    elif family.link == "log":
        family.observe(pt.log(sparse_product(matrix, pt.exp(eta))), response, values, dim)
    else:
        p = sparse_product(matrix, _PROBABILITIES[family.link](eta))
        pm.Binomial("y", response.totals.astype(np.int64), p, observed=response.y, dims=dim)
