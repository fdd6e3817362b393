"""Recognise likelihoods that are built from others: two-part counts, ranges and ordered levels."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from pymc_slm.inference.lgm import Point, Sites
from pymc_slm.inference.reader.families import Match, match_of, sites_of
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.hazards import followed_sites
from pymc_slm.inference.reader.values import (
    Pointwise,
    Rewrite,
    Unsupported,
    as_affine,
    blocks_of,
    broadcast,
    given_theta,
    names,
)
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.hazards import CoxRV
from pymc_slm.model.distributions.internals import HurdleRV
from pymc_slm.model.distributions.ranges import RangedRV, is_count
from pymc_slm.numerics import likelihoods
from pymc_slm.numerics.likelihoods import Likelihood
from pymc_slm.numerics.likelihoods.base import require

_COUNTS = (likelihoods.Poisson, likelihoods.NegativeBinomial)


def known_sites(rv: Variable, y: np.ndarray, reader: GraphReader) -> Sites | None:
    """The sites of an observed variable, or None if it is no known family and link."""
    if isinstance(rv.owner.op, CoxRV):
        return followed_sites(rv, reader)
    if type(rv.owner.op) is pm.Categorical.rv_type:
        return _ordered(rv, y, reader)
    if not isinstance(rv.owner.op, RangedRV):
        return sites_of(rv.name, y, _two_part(rv, reader) or match_of(rv, reader))
    dist, _, upper = rv.owner.inputs
    match = _two_part(dist, reader) or _one_of(dist, reader, likelihoods.Weibull, *_COUNTS)
    if match is None:
        return None
    ranged = partial(_ranged, match[0], np.asarray(fixed_value(upper)), is_count(dist))
    return sites_of(rv.name, y, (ranged, *match[1:]))


def _ranged(
    family: Callable[..., Likelihood], upper: np.ndarray, discrete: bool, *given: np.ndarray
) -> Likelihood:
    return likelihoods.Ranged(given[0], upper, family(*given), discrete)


def _one_of(dist: Variable, reader: GraphReader, *families: type) -> Match | None:
    match = match_of(dist, reader)
    return match if match is not None and match[0] in families else None


def _two_part(dist: Variable, reader: GraphReader) -> Match | None:
    """PyMC's zero-inflated and hurdle counts. The coefficients of psi become hyperparameters."""
    op = dist.owner.op
    if not isinstance(op, HurdleRV | pm.Mixture.rv_type) or len(dist.owner.inputs) != 4:
        return None
    _, weights, zero, counts = dist.owner.inputs
    if not (isinstance(zero.owner.op, pm.DiracDelta.rv_type) and _is(zero.owner.inputs[-1], 0)):
        return None
    if isinstance(op, HurdleRV) and (counts := _positive_part(counts)) is None:
        return None
    if (variable := _second_weight(weights, reader)) is None:
        return None
    if (match := _one_of(counts, reader, *_COUNTS)) is None or match[1] is None:
        return None
    if blocks_of(psi := reader.value(variable)):
        reason = (
            f"psi depends on {names(psi)}, and a second linear predictor may have only a few "
            "coefficients, and no field"
        )
        raise Unsupported(reason, psi, rewrite=Rewrite.ONE_PREDICTOR)
    kind = likelihoods.Hurdle if isinstance(op, HurdleRV) else likelihoods.ZeroInflated

    def family(y: np.ndarray, psi: np.ndarray, *others: np.ndarray) -> Likelihood:
        return kind(y, psi, match[0](y, *others))

    return family, match[1], psi, *match[2:]


def _is(variable: Variable, number: float) -> bool:
    value = fixed_value(variable)
    return value is not None and bool((value == number).all())


def _positive_part(counts: Variable) -> Variable | None:
    """The distribution that has been cut at one."""
    op = counts.owner.op
    if not isinstance(op, pm.Truncated.rv_type):
        return None
    *inputs, lower, upper = counts.owner.inputs[: len(op.base_rv_op.ndims_params) + 4]
    if not (_is(lower, 1) and _is(upper, np.inf)):
        return None
    return op.base_rv_op.make_node(*inputs).outputs[-1]


def _bare(variable: Variable) -> Iterator[Variable]:
    """A variable, and then whatever it is a reshaping of."""
    yield variable
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        yield (variable := variable.owner.inputs[0])


def _second_weight(weights: Variable, reader: GraphReader) -> Variable | None:
    """psi, if the weights are the stack of 1 - psi and psi."""
    for stacked in _bare(weights):
        for psi in _bare(stacked.owner.inputs[-1]) if stacked.owner else ():
            if hasattr(psi, "ndim") and _equal(pm.math.stack([1 - psi, psi], -1), stacked, reader):
                return psi
    return None


def _equal(built: Variable, found: Variable, reader: GraphReader) -> bool:
    named = list(reader.named)
    return built.type.ndim == found.type.ndim and equal_computations([built], [found], named, named)


def _ordered(rv: Variable, y: np.ndarray, reader: GraphReader) -> Sites | None:
    """`pm.OrderedLogistic` and `pm.OrderedProbit`, proved by building their graphs again."""
    if (found := _ordered_parts(rv.owner.inputs[-1], reader)) is None:
        return None
    eta, cutpoints, *sigma = map(reader.value, found)
    cuts, count = given_theta(cutpoints, f"the cutpoints of {rv.name!r}"), cutpoints.shape[0]
    if isinstance(eta, Pointwise):
        as_affine(eta, f"eta of {rv.name!r}")
    require((y >= 0) & (y <= count) & (y % 1 == 0), y, repr(rv.name), f"levels from 0 to {count}")
    index = y.ravel().astype(int)

    def limit(side: int) -> Callable[[Point], np.ndarray]:
        def values(point: Point) -> np.ndarray:
            ends = np.full((len(point), 1), np.inf)
            padded = np.hstack([-ends, cuts(point), ends])
            # Cutpoints out of order give no distribution, even where no row lies between them.
            rises = (np.diff(padded, axis=1) >= 0).all(axis=1, keepdims=True)
            return np.where(rises, padded[:, index + side], np.nan)

        return values

    scales = [given_theta(broadcast(each, y.shape), f"sigma of {rv.name!r}") for each in sigma]
    return Sites(
        rv.name,
        as_affine(broadcast(eta, y.shape), f"the linear predictor of {rv.name!r}").ravel(),
        likelihoods.NoisyInterval if sigma else likelihoods.LogisticInterval,
        (limit(0), limit(1), *scales),
    )


def _ordered_parts(p: Variable, reader: GraphReader) -> tuple[Variable, ...] | None:
    """eta, the cutpoints and, for a probit, sigma."""
    *_, p = _bare(p)
    while p.owner and isinstance(p.owner.op, ViewOp):  # as under its Deterministic
        p = p.owner.inputs[0]
    nodes = [v.owner for v in ancestors([p], reader.named) if v.owner and v not in reader.named]

    def operands(kind: type) -> list[list[Variable]]:
        return [n.inputs for n in nodes if isinstance(getattr(n.op, "scalar_op", None), kind)]

    def pairs(order: int) -> Iterator[tuple[Variable, Variable]]:
        for column, row in (inputs[::order] for inputs in operands(ps.Sub)):
            if column.owner and isinstance(column.owner.op, DimShuffle):
                cutpoints = (each for each in _bare(row) if each.ndim == 1)
                yield from ((column.owner.inputs[0], each) for each in cutpoints)

    for eta, cutpoints in pairs(-1):
        if _equal(pm.OrderedLogistic.compute_p(eta, cutpoints), p, reader):
            return eta, cutpoints
    if not operands(ps.Erfcx):
        return None
    divisors = dict.fromkeys(each for _, below in operands(ps.TrueDiv) for each in _bare(below))
    for eta, cutpoints in pairs(1):
        for sigma in sorted((d for d in divisors if d.ndim <= eta.ndim), key=_is_not_one):
            # PyMC passes a plain number on as it is, and its graph then differs.
            number = fixed_value(sigma) if sigma.ndim == 0 else None
            for given in [sigma] if number is None else [number.item(), sigma]:
                if _equal(pm.OrderedProbit.compute_p(eta, cutpoints, given), p, reader):
                    return eta, cutpoints, sigma
    return None


def _is_not_one(variable: Variable) -> tuple[bool, int]:
    return not _is(variable, 1), variable.ndim
