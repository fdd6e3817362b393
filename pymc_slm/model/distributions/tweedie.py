"""The Tweedie distribution, for amounts that may be exactly zero."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.model.distributions.arguments import Parameter
from pymc_slm.model.distributions.internals import print_as
from pymc_slm.numerics.likelihoods.tweedie import series_terms

_LARGEST_RATE = 1e18  # that NumPy can draw from


class TweedieRV(RandomVariable):
    name = "tweedie"
    signature = "(),(),()->()"
    dtype = "float64"

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: np.ndarray,
        dispersion: np.ndarray,
        power: np.ndarray,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        rate = np.minimum(mu ** (2 - power) / (dispersion * (2 - power)), _LARGEST_RATE)
        shape = (2 - power) / (power - 1)
        amounts = rng.standard_gamma(rng.poisson(rate, size) * shape)
        return np.asarray(amounts * mu / np.maximum(rate * shape, 1e-300))


print_as(TweedieRV, "Tweedie")


class Tweedie(Continuous):
    """A Poisson number of gamma amounts, summed: mean mu, and variance dispersion * mu**power.

    It is zero with probability exp(-mu**(2 - power) / (dispersion (2 - power))). That point mass
    suits an observed variable only.

    Parameters
    ----------
    mu, dispersion : positive
    power : between 1 and 2

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.math.exp(pm.Normal("eta"))
    ...     slm.Tweedie("catch", mu=mu, dispersion=2.0, power=1.5, observed=[0.0, 3.2, 0.4])
    """

    rv_op = TweedieRV()

    @classmethod
    def dist(
        cls, mu: Parameter, dispersion: Parameter, power: Parameter, **kwargs: object
    ) -> TensorVariable:
        given = [pt.as_tensor_variable(each).astype("float64") for each in (mu, dispersion, power)]
        return super().dist(given, **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, mu: TensorVariable, *others: TensorVariable
    ) -> TensorVariable:
        return pt.broadcast_to(mu, rv.shape)

    def logp(
        value: TensorVariable, mu: TensorVariable, dispersion: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        given = pt.broadcast_arrays(pt.switch(value > 0, value, mu), dispersion, power)
        terms = series_terms(given[0].ravel(), given[1].ravel(), given[2].ravel(), pt, pt.gammaln)
        factor = pt.switch(value > 0, pt.logsumexp(terms, axis=0).reshape(given[0].shape), 0.0)
        kernel = value * mu ** (1 - power) / (1 - power) - mu ** (2 - power) / (2 - power)
        logp = pt.switch(value >= 0, factor + kernel / dispersion, -np.inf)
        limits = (mu > 0, dispersion > 0, power > 1, power < 2)
        return check_parameters(logp, *limits, msg="mu > 0, dispersion > 0, 1 < power < 2")
