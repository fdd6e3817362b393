"""Recognise weighted sums of exp(eta), or of probabilities, however they are spelled.

Such a sum is read as the same function of a stand-in z, so that links and families are proved as
for any predictor. The stand-in must end up as the predictor of an observed variable.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply
from scipy import sparse

from pymc_slm.inference.lgm import Affine, Aggregated, Block, Sites
from pymc_slm.inference.reader.elementwise import combine, logarithm
from pymc_slm.inference.reader.families import link_of
from pymc_slm.inference.reader.operations import operate
from pymc_slm.inference.reader.values import (
    Pointwise,
    Unsupported,
    Value,
    applies,
    as_affine,
    blocks_of,
    broadcast,
    is_constant,
)

_MEANS = {
    "log": lambda z: combine(ps.exp, z),
    "logit": lambda z: combine(ps.sigmoid, z),
    "probit": lambda z: combine(ps.mul, np.array(0.5), combine(ps.erfc, z * -(0.5**0.5))),
}


@dataclass(frozen=True, eq=False)
class Summed(Block):
    """z = link(matrix @ mean(cells)), where each row of the matrix sums to one."""

    cells: Affine
    matrix: sparse.csr_array
    link: str


def has_sums(*values: Value) -> bool:
    return any(isinstance(block, Summed) for value in values for block in blocks_of(value))


def refuse_sums(*values: Value) -> None:
    if has_sums(*values):
        raise Unsupported("a sum over cells can only be the mean of an observed variable")


def summed(node: Apply, inputs: Sequence[Value]) -> Value | None:
    """The output of a node, if it adds up the means of predictors with constant weights."""
    latent = [i for i, value in enumerate(inputs) if blocks_of(value)]
    if len(latent) != 1 or not isinstance(means := inputs[latent[0]], Pointwise) or has_sums(means):
        return None
    if (found := _linked(means)) is None:
        return None
    weights, link, cells = found
    block = Block("means", 0, int(np.prod(means.shape)))
    traced = [*inputs[: latent[0]], Affine.identity(block, means.shape), *inputs[latent[0] + 1 :]]
    total = None
    with suppress(Unsupported):
        (total, *_) = operate(node, traced)
    if not isinstance(total, Affine) or list(total.terms) != [((), block)]:
        return None
    scaling = sparse.diags_array(np.broadcast_to(weights, means.shape).ravel())
    matrix = sparse.csr_array(sparse.csr_array(total.terms[(), block]) @ scaling)
    matrix.eliminate_zeros()
    if not ((matrix.data > 0).all() and ((sums := matrix.sum(axis=1)) > 0).all()):
        return None
    cells = as_affine(broadcast(cells, means.shape), "the predictor of the cells").ravel()
    matrix = sparse.csr_array(sparse.diags_array(1 / sums) @ matrix)
    z = Summed("a sum over cells", 0, total.size, cells, matrix, link)
    mean = _MEANS[link](Affine.identity(z, total.shape))
    is_average = np.allclose(sums, 1, rtol=1e-12, atol=0)
    return mean if is_average else combine(ps.mul, sums.reshape(total.shape), mean)


def _linked(value: Value) -> tuple[np.ndarray, str, Affine] | None:
    """w, a link and eta, if the value is w mean(eta). w may be zero, as a cell's people may."""
    link, eta = ("log", log) if (log := logarithm(value)) is not None else link_of(value)
    if eta is not None and link in _MEANS:
        return np.ones(()), link, eta
    if applies(value, ps.Mul | ps.TrueDiv):
        first, *others = [each for each in value.arguments if not is_constant(each)]
        is_factor = not others and (applies(value, ps.Mul) or first is value.arguments[0])
        if is_factor and (found := _linked(first)) is not None:
            factors = (found[0] if each is first else each for each in value.arguments)
            return np.asarray(combine(value.op, *factors)), *found[1:]
    return None


def aggregated(sites: Sites) -> Sites:
    """The sites, with the cells in the place of any stand-in."""
    if not (keys := [key for key in sites.eta.terms if isinstance(key[1], Summed)]):
        return sites
    (monomial, z), picks = keys[0], sparse.csr_array(sites.eta.terms[keys[0]])
    assert isinstance(z, Summed)
    picks.eliminate_zeros()
    rest = Affine((term for term in sites.eta.terms.items() if term[0] != keys[0]), sites.eta.shape)
    is_pick = (np.diff(picks.indptr) == 1).all() and np.allclose(picks.data, 1, 0, 1e-12)
    # Only under a log link is a term of the region a term of each of its cells.
    is_alone = all(abs(matrix).max() < 1e-12 for matrix in rest.terms.values())
    if monomial or len(keys) > 1 or not is_pick or not (is_alone or z.link == "log"):
        refuse_sums(sites.eta)
    found = Aggregated.of(sites, z.cells, z.matrix[picks.indices], z.link)
    if is_alone:
        return found
    return Aggregated.of(sites, found.cells + rest.take(found.region), found.mixing.matrix, z.link)
