"""Variables that are not Gaussian, as axes of theta."""

from dataclasses import replace
from functools import partial

import numpy as np
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Affine, Hyper, Scalar
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.hyperpriors import prior_density
from pymc_slm.inference.reader.structured_priors import is_structured, structured_hyper
from pymc_slm.inference.reader.values import Rewrite, Unsupported, given_theta
from pymc_slm.model.distributions.support import default_limits, restricts, transform_limits

MOST_HYPERPARAMETERS = 30


def read_hyper(rv: Variable, transform: Transform | None, reader: GraphReader) -> Hyper:
    op, shape = rv.owner.op, reader.shape(rv)
    if not rv.dtype.startswith("float") or isinstance(op, CensoredRV | DiracDeltaRV):
        raise Unsupported("it is unobserved and not continuous", rewrite=Rewrite.SUM_OUT)
    parents = [reader.value(parent) for parent in reader.parents(rv)]  # their axes come first
    if is_structured(rv) and not restricts(transform, rv):
        hyper = structured_hyper(rv, reader)
        _check_room(len(hyper.lower), reader.out.dimension)
        return hyper
    size, start = int(np.prod(shape)), reader.out.dimension
    _check_room(size, start)
    if getattr(op, "ndim_supp", 0):
        reason = "it is a joint prior that is neither Gaussian, LKJ nor Dirichlet"
        raise Unsupported(reason, rewrite=Rewrite.GAUSSIAN)
    for parent in parents:
        given_theta(parent, "its prior")
    natural, imposed = default_limits(rv), transform_limits(transform, rv)
    is_ordered = isinstance(transform, Ordered) and transform.ascending and len(shape) == 1
    is_unbounded = natural is not None and all(np.isinf(end).all() for end in natural)
    if transform is not None and is_ordered and is_unbounded:
        imposed = np.append(0 if transform.positive else -np.inf, np.zeros(size - 1)), np.inf
    if natural is None or imposed is None:
        raise Unsupported("its range is not a fixed interval", rewrite=Rewrite.STRETCH)
    lower = np.broadcast_to(np.maximum(natural[0], imposed[0]), shape).ravel()
    upper = np.broadcast_to(np.minimum(natural[1], imposed[1]), shape).ravel()
    if not (lower < upper).all():
        raise ValueError(f"The prior of {rv.name!r} has its lower limit above its upper one.")

    axes = [Scalar(lambda p, a=a: p.theta[:, a], [a]) for a in range(start, start + size)]  # type: ignore[misc]
    unit = np.tri(size) if is_ordered else np.eye(size)
    value = Affine(((((axis,), None), unit[:, [i]]) for i, axis in enumerate(axes)), shape)
    log_prior = prior_density(rv, shape, value.value, reader)
    hyper = Hyper(rv.name, start, shape, lower, upper, value, log_prior)
    if not is_ordered:
        return hyper
    # The axes of rising values are the first of them and the steps between them.
    own = hyper.labels
    steps = [f"{high} - {low}" for low, high in zip(own, own[1:], strict=False)]
    return replace(hyper, names=[own[0], *steps], coordinates=partial(np.diff, prepend=0))


def _check_room(count: int, taken: int) -> None:
    if taken + count > MOST_HYPERPARAMETERS:
        beside = f", beside {taken} others," if count <= MOST_HYPERPARAMETERS else ""
        raise Unsupported(
            f"it is not one of the Gaussian distributions that INLA knows, and with {count} values"
            f"{beside} it cannot be among the {MOST_HYPERPARAMETERS} scalar hyperparameters",
            rewrite=Rewrite.GAUSSIAN,
        )
