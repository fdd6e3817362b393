"""Log densities of hyperpriors, without compiling."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor.random import basic as random
from scipy.special import betaln, gammaln, xlog1py, xlogy

from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.values import broadcast, given_theta
from pymc_slm.model.distributions.graphs import Interpreter
from pymc_slm.model.priors.complexity import PCMixingRV
from pymc_slm.model.priors.scaled_beta import ScaledBetaRV

Values = Callable[[Point], np.ndarray]


def _normal(x: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return -(((x - mu) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))


def _gamma(x: np.ndarray, alpha: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return xlogy(alpha - 1, x) - x / scale - alpha * np.log(scale) - gammaln(alpha)


def beta_density(
    x: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    lower: np.ndarray | float = 0.0,
    upper: np.ndarray | float = 1.0,
) -> np.ndarray:
    width = upper - lower
    unit = (x - lower) / width
    return xlogy(alpha - 1, unit) + xlog1py(beta - 1, -unit) - betaln(alpha, beta) - np.log(width)


# The common priors, by the class of their Op. Asking PyMC for a graph takes several milliseconds.
_DIRECT: dict[type, Callable[..., np.ndarray]] = {
    random.NormalRV: _normal,
    random.HalfNormalRV: lambda x, origin, sigma: _normal(x, origin, sigma) + np.log(2),
    random.LogNormalRV: lambda x, mu, sigma: _normal(np.log(x), mu, sigma) - np.log(x),
    random.UniformRV: lambda x, lower, upper: 0 * x - np.log(upper - lower),
    random.GammaRV: _gamma,
    random.InvGammaRV: lambda x, alpha, scale: _gamma(1 / x, alpha, 1 / scale) - 2 * np.log(x),
    random.ExponentialRV: lambda x, scale: -x / scale - np.log(scale),
    random.BetaRV: beta_density,
    ScaledBetaRV: beta_density,
}


def prior_density(
    dist: Variable, shape: tuple[int, ...], own: Values, reader: GraphReader
) -> Values:
    """The log density of each element, where `own` gives the elements."""
    parents = [(parent, reader.value(parent)) for parent in reader.parents(dist)]
    given = [(parent, value.shape, given_theta(value, "its prior")) for parent, value in parents]
    if isinstance(op := dist.owner.op, PCMixingRV):
        return lambda point: op.curve.log_density(own(point), np)
    if (density := _DIRECT.get(type(op))) is None:
        return graph_density(dist, shape, own, given)
    params = [given_theta(broadcast(p, shape), "its prior") for p in reader.parameters(dist)]
    return lambda point: density(own(point), *(f(point) for f in params))


def graph_density(
    rv: Variable,
    shape: tuple[int, ...],
    own: Values,
    parents: Sequence[tuple[Variable, tuple[int, ...], Values]],
) -> Values:
    """Any other prior, from PyMC's own logp. Parents come with their shape and their values."""
    inputs = [parent.type() for parent, _, _ in parents]
    swaps = dict(zip((parent for parent, _, _ in parents), inputs, strict=True))
    value = rv.type()
    logp = pm.logp(graph_replace(rv, swaps) if swaps else rv, value, warn_rvs=False)
    if not parents and not shape:
        batch = pt.vector(dtype=rv.dtype)
        at_once = Interpreter([batch], [vectorize_graph(logp, {value: batch})])
        return lambda point: np.broadcast_to(at_once(own(point)[:, 0])[0], len(point))[:, None]
    function = Interpreter([value, *inputs], [logp])

    def row_by_row(point: Point) -> np.ndarray:
        columns = [own(point).reshape(-1, *shape)]
        columns += [values(point).reshape(-1, *layout) for _, layout, values in parents]
        return np.array([np.ravel(function(*row)[0]) for row in zip(*columns, strict=True)])

    return row_by_row
