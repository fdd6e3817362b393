"""The shares of a blend and the rate of a decay, as parameters of a formula model."""

from dataclasses import dataclass
from functools import partial

import pymc as pm

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.reweighted import default_settings, dims_of
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.priors.parameters import Parameter, Vector
from pymc_slm.weights.schemes import Scheme, Shares


class _Shares(Vector):
    def fault(self, lower: float, upper: float) -> str | None:
        return "but it is several numbers. For fixed shares, pass blend.at([...]) as the weights"


@dataclass(frozen=True)
class _Decay(Parameter):
    upper: float

    def fault(self, lower: float, upper: float) -> str | None:
        if lower < 0 or upper > self.upper:
            return (
                f"but this Decay has the range (0, {self.upper:g}). Give it another upper=, and "
                "keep the prior inside, for example with pm.Truncated.dist"
            )
        return None


def _under(key: str, scheme: Shares, prior: Prior) -> Tensor:
    dist: Tensor = prior.value
    if not isinstance(dist.owner.op, pm.Dirichlet.rv_type):
        raise ValueError(f"The prior for {key} must be a pm.Dirichlet.dist, since shares sum to 1.")
    dist = prior.fresh(scheme.typical.shape)
    own = {"dims": dims_of(key, scheme), "default_transform": pm.distributions.transforms.simplex}
    return pm.modelcontext(None).register_rv(dist, key, **own)


def settings_parameter(key: str, scheme: Scheme) -> Parameter:
    default = partial(default_settings, scheme=scheme)
    if isinstance(scheme, Shares):
        return _Shares(key, default, partial(_under, key, scheme))
    return _Decay(key, default, scheme.upper)
