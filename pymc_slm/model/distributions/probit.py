"""A binomial distribution with a probit link that stays accurate far into the tails."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import ndtr

from pymc_slm.model.distributions.arguments import Parameter
from pymc_slm.model.distributions.internals import print_as


class ProbitRV(RandomVariable):
    name = "probit"
    signature = "(),()->()"
    dtype = "int64"

    def rng_fn(
        self, rng: np.random.Generator, n: np.ndarray, eta: np.ndarray, size: tuple[int, ...] | None
    ) -> np.ndarray:
        return rng.binomial(n, ndtr(eta), size=size)


print_as(ProbitRV, "Probit")


def _log_ndtr(x: TensorVariable) -> TensorVariable:
    # Each branch sees only its own half-line, so neither can spoil the gradient of the other.
    negative = x < 0
    left, right = pt.switch(negative, x, 0.0), pt.switch(negative, 0.0, x)
    return pt.switch(
        negative,
        pt.log(pt.erfcx(-left / np.sqrt(2)) / 2) - left**2 / 2,
        pt.log1p(-pt.erfc(right / np.sqrt(2)) / 2),
    )


class Probit(Discrete):
    """y ~ Binomial(n, Phi(eta)).

    Parameters
    ----------
    eta : the linear predictor
    n : the number of trials, default 1

    Examples
    --------
    >>> with pm.Model():
    ...     slm.Probit("y", eta=pm.Normal("b") * data["RM"].to_numpy(), observed=data["CHAS"])
    """

    rv_op = ProbitRV()

    def __new__(cls, name: str, *args: Parameter, **kwargs: Any) -> TensorVariable:
        observed = kwargs.get("observed")
        if observed is not None and not isinstance(observed, pt.TensorVariable):
            values = np.asarray(observed, dtype=float)
            if (values[~np.isnan(values)] % 1 != 0).any():
                raise ValueError(f"{name} must hold whole numbers of successes, not fractions.")
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, eta: Parameter, n: Parameter = 1, **kwargs: object) -> TensorVariable:
        trials = pt.as_tensor_variable(n).astype("int64")
        return super().dist([trials, pt.as_tensor_variable(eta).astype("float64")], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, n: TensorVariable, eta: TensorVariable
    ) -> TensorVariable:
        return pt.broadcast_to(pt.round(n * pt.erfc(-eta / np.sqrt(2)) / 2), rv.shape)

    def logp(value: TensorVariable, n: TensorVariable, eta: TensorVariable) -> TensorVariable:
        if isinstance(n, pt.TensorConstant) and (n.data == 1).all():
            logp = _log_ndtr((2 * value - 1) * eta)
        else:
            logp = binomln(n, value) + value * _log_ndtr(eta) + (n - value) * _log_ndtr(-eta)
        return pt.switch((value >= 0) & (value <= n), logp, -np.inf)
