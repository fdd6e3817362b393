"""Priors of correlation matrices and of shares, in coordinates where they are independent.

Under the LKJ prior the partial correlations of a vine are Betas (Lewandowski, Kurowicka and Joe,
2009), and so are the pieces that a Dirichlet breaks off a stick.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Affine, Hyper, Point
from pymc_slm.inference.reader.computed import elements
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.hyperpriors import beta_density, prior_density
from pymc_slm.inference.reader.values import Unsupported, given_theta
from pymc_slm.model.distributions.internals import LKJCholeskyCovRV
from pymc_slm.model.distributions.support import default_limits

type Map = Callable[[np.ndarray], np.ndarray]


class _Coordinates(NamedTuple):
    names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    # From (batch, axes) to (batch, elements), and back.
    value: Map
    inverse: Map
    log_prior: Callable[[np.ndarray, Point], np.ndarray]


def is_structured(rv: Variable) -> bool:
    return type(rv.owner.op) in _RULES


def structured_hyper(rv: Variable, reader: GraphReader) -> Hyper:
    shape = reader.shape(rv)
    if len(shape) != rv.owner.op.ndim_supp:
        raise Unsupported("it is a batch of them: write one variable for each")
    own, start = _RULES[type(rv.owner.op)](rv, shape, reader), reader.out.dimension
    span = slice(start, start + len(own.names))
    axes = frozenset(range(span.start, span.stop))
    value = elements(lambda point: own.value(point.theta[:, span]), shape, axes, most=np.inf)
    return Hyper(
        rv.name,
        start,
        shape,
        own.lower,
        own.upper,
        Affine.of(value),
        lambda point: own.log_prior(point.theta[:, span], point),
        names=[f"{rv.name} {name}" for name in own.names],
        coordinates=own.inverse,
    )


def _root(partials: np.ndarray, n: int) -> np.ndarray:
    """The Cholesky factor of the correlation matrix, (batch, n, n)."""
    z = np.tile(np.eye(n), (len(partials), 1, 1))
    z[:, *np.tril_indices(n, -1)] = partials
    z[:, :, 1:] *= np.cumprod(np.sqrt(1 - z[:, :, :-1] ** 2), axis=2)
    return z


def _partials(root: np.ndarray) -> np.ndarray:
    rest = np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1]
    below = np.tril_indices(root.shape[-1], -1)
    return root[:, *below] / np.sqrt(rest[:, *below])


def _correlations(n: int, eta: Variable, reader: GraphReader) -> _Coordinates:
    rows, columns = np.tril_indices(n, -1)
    concentration = given_theta(reader.value(eta), "its prior")

    def log_prior(partials: np.ndarray, point: Point) -> np.ndarray:
        shape = concentration(point) + (n - 2 - columns) / 2
        return beta_density(partials, shape, shape, -1.0, 1.0)

    return _Coordinates(
        [f"partial correlation[{i},{j}]" for i, j in zip(rows, columns, strict=True)],
        -np.ones(len(rows)),
        np.ones(len(rows)),
        lambda partials: _root(partials, n).reshape(len(partials), -1),
        lambda root: _partials(root.reshape(-1, n, n)),
        log_prior,
    )


def _lkj_correlation(rv: Variable, shape: tuple[int, ...], reader: GraphReader) -> _Coordinates:
    if len(shape) != 2:
        raise Unsupported("this version of PyMC packs it in a vector: use pm.LKJCholeskyCov")
    return _correlations(shape[0], rv.owner.inputs[3], reader)


def _lkj_covariance(rv: Variable, shape: tuple[int, ...], reader: GraphReader) -> _Coordinates:
    _, size, eta, sd = rv.owner.inputs
    n, start = int(np.asarray(reader.value(size))), reader.out.dimension
    if sd.owner.op.ndim_supp or (limits := default_limits(sd)) is None:
        raise Unsupported("its sd_dist is not a plain prior on an interval")
    pairs, packed = _correlations(n, eta, reader), np.tril_indices(n)
    of_sds = prior_density(sd, (n,), lambda point: point.theta[:, start : start + n], reader)

    def inverse(values: np.ndarray) -> np.ndarray:
        root = np.zeros((len(values), n, n))
        root[:, *packed] = values
        return np.hstack([np.linalg.norm(root, axis=2), _partials(root)])

    return _Coordinates(
        [f"sd[{i}]" for i in range(n)] + pairs.names,
        np.append(np.broadcast_to(np.maximum(limits[0], 0), n), pairs.lower),
        np.append(np.broadcast_to(limits[1], n), pairs.upper),
        lambda own: (own[:, :n, None] * _root(own[:, n:], n))[:, *packed],
        inverse,
        lambda own, point: np.hstack([of_sds(point), pairs.log_prior(own[:, n:], point)]),
    )


def _dirichlet(rv: Variable, shape: tuple[int, ...], reader: GraphReader) -> _Coordinates:
    weights, count = given_theta(reader.parameters(rv)[0], "its prior"), shape[0] - 1

    def rest(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]

    def shares(pieces: np.ndarray) -> np.ndarray:
        ones = np.ones((len(pieces), 1))
        return np.hstack([pieces, ones]) * np.hstack([ones, np.cumprod(1 - pieces, axis=1)])

    return _Coordinates(
        [f"part {i + 1}" + " of the rest" * (i > 0) for i in range(count)],
        np.zeros(count),
        np.ones(count),
        shares,
        lambda values: (values / rest(values))[:, :-1],
        lambda own, point: beta_density(own, weights(point)[:, :-1], rest(weights(point))[:, 1:]),
    )


_RULES = {
    pm.LKJCorr.rv_type: _lkj_correlation,
    LKJCholeskyCovRV: _lkj_covariance,
    pm.Dirichlet.rv_type: _dirichlet,
}
