"""A beta prior on any interval."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.logprob.transforms import Transform
from pytensor.graph import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.model.distributions.arguments import Parameter
from pymc_slm.model.distributions.internals import print_as, register_transform


class ScaledBetaRV(RandomVariable):
    name = "scaled_beta"
    signature = "(),(),(),()->()"
    dtype = "float64"

    def rng_fn(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        *params, size = inputs
        alpha, beta, lower, upper = np.broadcast_arrays(*params)
        return lower + (upper - lower) * rng.beta(alpha, beta, size=size)


print_as(ScaledBetaRV, "ScaledBeta")


class ScaledBeta(BoundedContinuous):
    """lower + (upper - lower) * Beta(alpha, beta), the usual prior for rho.

    Examples
    --------
    >>> prior = slm.ScaledBeta.dist(1.01, 1.01, lower=-1, upper=1)
    """

    rv_op = ScaledBetaRV()
    bound_args_indices = (4, 5)

    @classmethod
    def dist(
        cls,
        alpha: Parameter,
        beta: Parameter,
        lower: Parameter = -1.0,
        upper: Parameter = 1.0,
        **kwargs: object,
    ) -> TensorVariable:
        params = [pt.as_tensor_variable(p).astype("float64") for p in (alpha, beta, lower, upper)]
        return super().dist(params, **kwargs)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        alpha: TensorVariable,
        beta: TensorVariable,
        lower: TensorVariable,
        upper: TensorVariable,
    ) -> TensorVariable:
        return pt.broadcast_to(lower + (upper - lower) * alpha / (alpha + beta), rv.shape)

    def logp(
        value: TensorVariable,
        alpha: TensorVariable,
        beta: TensorVariable,
        lower: TensorVariable,
        upper: TensorVariable,
    ) -> TensorVariable:
        width = upper - lower
        return pm.Beta.logp((value - lower) / width, alpha, beta) - pt.log(width)


@register_transform(ScaledBeta)
def _scaled_beta_transform(op: Op, rv: TensorVariable) -> Transform:
    return bounded_cont_transform(op, rv, ScaledBeta.bound_args_indices)
