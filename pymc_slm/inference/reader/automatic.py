"""Any other pointwise likelihood, from PyMC's own logp and automatic derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import Elemwise

from pymc_slm.inference.lgm import Affine, Sites
from pymc_slm.inference.reader.families import single_predictor
from pymc_slm.inference.reader.values import (
    Pointwise,
    Rewrite,
    Unsupported,
    Value,
    as_affine,
    blocks_of,
    given_theta,
    is_constant,
    names,
)
from pymc_slm.model.distributions.graphs import Interpreter
from pymc_slm.numerics.likelihoods import Likelihood


class _Graphs:
    """The log density and its kin, as functions of a batch of eta and of the parameters."""

    def __init__(self, rv: Variable, y: np.ndarray, eta: Variable, inputs: list[Variable]) -> None:
        self.rv, self.y, self.eta, self.inputs = rv, y, eta, inputs
        self.logp = self._stable(pm.logp(rv, y.astype(rv.dtype), warn_rvs=False))

    @staticmethod
    def _stable(graph: Variable) -> Variable:
        return rewrite_graph(graph, include=("canonicalize", "stabilize"), clone=False)

    def _batched(self, outputs: list[Variable]) -> Interpreter:
        batch = pt.tensor(dtype="float64", shape=(None, *self.eta.type.shape))
        return Interpreter([batch, *self.inputs], vectorize_graph(outputs, {self.eta: batch}))

    @cached_property
    def density(self) -> Interpreter:
        return self._batched([self.logp])

    @cached_property
    def derivatives(self) -> Interpreter:
        outputs = [self.logp]
        for _ in range(3):
            outputs.append(pt.grad(outputs[-1].sum(), self.eta, disconnected_inputs="ignore"))
        return self._batched(outputs[1:])

    @cached_property
    def log_cdf(self) -> Interpreter | None:
        try:
            return self._batched([pm.logcdf(self.rv, self.y.astype(self.rv.dtype), warn_rvs=False)])
        except NotImplementedError:
            return None


@dataclass(frozen=True)
class Automatic(Likelihood):
    graphs: _Graphs
    # Each is (size,) or (batch, size), in the flattened shape of its input to the graph.
    parameters: tuple[np.ndarray, ...]
    index: np.ndarray

    log_concave = False
    unit_scale = False
    is_known = False

    def _run(self, function: Interpreter, eta: np.ndarray) -> np.ndarray:
        if self.parameters and self.parameters[0].ndim == 2:
            rows = zip(eta, *self.parameters, strict=True)
            outputs = [replace(self, parameters=tuple(p))._run(function, e) for e, *p in rows]
            return np.stack(outputs, axis=1)
        full = np.zeros((eta.size // len(self.index), self.graphs.y.size))
        full[:, self.index] = eta.reshape(len(full), -1)
        batch = full.reshape(-1, *self.graphs.y.shape)
        pairs = zip(self.parameters, self.graphs.inputs, strict=True)
        outputs = function(batch, *(value.reshape(given.type.shape) for value, given in pairs))
        flat = np.array([np.broadcast_to(out, batch.shape).reshape(full.shape) for out in outputs])
        return flat[..., self.index].reshape(-1, *eta.shape)

    def log_density(self, eta: np.ndarray) -> np.ndarray:
        return self._run(self.graphs.density, eta)[0]

    def derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second, third = self._run(self.graphs.derivatives, eta)
        return first, second, third

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        if self.graphs.log_cdf is None:
            return np.full(eta.shape, np.nan)
        return np.exp(self._run(self.graphs.log_cdf, eta)[0])

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        # The scale of eta is unknown, so try both link-sized values and the response itself.
        ones = np.ones(len(self.y))
        trials = np.vstack(
            [np.outer([0, -1, 1, -2, 2], ones), self.y, np.log(np.abs(self.y) + 0.5)]
        )
        fit = np.nan_to_num(self.log_density(trials), nan=-np.inf)
        eta = np.take_along_axis(trials, fit.argmax(axis=0)[None], axis=0)[0]
        curvature = -self.derivatives(eta)[1]
        return eta, np.where(curvature > 0, curvature, 0.5)

    def subset(self, index: np.ndarray) -> Self:
        return replace(self, y=self.y[index], index=self.index[index])


def automatic_sites(
    rv: Variable, y: np.ndarray, read: Callable[[Variable], Value], named: set[Variable]
) -> Sites:
    """Sites for an observed variable whose parameters share one linear predictor."""
    values = {parameter: read(parameter) for parameter in _parameters(rv, named)}
    latent = [value for value in values.values() if blocks_of(value)]
    eta = single_predictor(latent) if latent else Affine([], y.shape)
    if eta is None or eta.shape != y.shape or any(value.shape != y.shape for value in latent):
        involved = ", ".join(dict.fromkeys(map(names, latent)))
        smallest = sorted(latent, key=lambda v: sum(block.size for block in blocks_of(v)))
        reason = f"it is not a function of a single linear predictor in {involved}"
        raise Unsupported(reason, *smallest, rewrite=Rewrite.ONE_PREDICTOR)
    predictor = pt.tensor(dtype="float64", shape=y.shape)
    inputs, functions = [], []

    def symbolic(value: Value) -> Variable:
        if is_constant(value):
            return pt.as_tensor_variable(value)
        if blocks_of(value):
            return value.replay(symbolic, Elemwise) if isinstance(value, Pointwise) else predictor
        inputs.append(pt.tensor(dtype="float64", shape=value.shape))
        functions.append(given_theta(value, rv.name))
        return inputs[-1]

    swaps = {old: symbolic(value).astype(old.dtype) for old, value in values.items()}
    try:
        graphs = _Graphs(graph_replace(rv, swaps), y, predictor, inputs)
    except NotImplementedError as error:
        raise Unsupported(f"PyMC has no log density for it ({error})") from error
    if getattr(rv.owner.op, "ndim_supp", 0) or graphs.logp.ndim != y.ndim:
        reason = "its likelihood is not one term for each observation"
        raise Unsupported(reason, *latent, rewrite=Rewrite.POINTWISE)

    def family(*parameters: np.ndarray) -> Automatic:
        return Automatic(y.ravel(), graphs, parameters, np.arange(y.size))

    _check_pointwise(graphs, latent)
    return Sites(rv.name, as_affine(eta, rv.name).ravel(), family, tuple(functions))


def _parameters(rv: Variable, named: set[Variable]) -> Iterator[Variable]:
    """The tensor inputs of a distribution, and of the components that it wraps or mixes."""
    for parent in rv.owner.inputs:
        if isinstance(parent, pt.TensorVariable) and parent.owner is not None:
            if isinstance(parent.owner.op, MeasurableOp) and parent not in named:
                yield from _parameters(parent, named)
            else:
                yield parent


def _check_pointwise(graphs: _Graphs, latent: list[Value]) -> None:
    """A custom logp can claim to be pointwise and not be: move some eta, and watch the rest."""
    rng, shape = np.random.default_rng(0), graphs.y.shape
    moved = rng.random((12, *shape)) < 0.5
    eta = rng.uniform(0.2, 0.5, shape) + np.concatenate([np.zeros((1, *shape)), 0.3 * moved])
    parameters = [np.full(given.type.shape, 0.5) for given in graphs.inputs]
    logp = np.broadcast_to(graphs.density(eta, *parameters)[0], eta.shape)
    if not np.isclose(logp[1:], logp[0], rtol=1e-10, equal_nan=True)[~moved].all():
        reason = "each term of its likelihood involves other observations"
        raise Unsupported(reason, *latent, rewrite=Rewrite.POINTWISE)
