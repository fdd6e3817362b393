"""The coordinates in which NUTS sees sds that compete for the same variation.

The data fix the sum of their squares, an arc. Logarithms would bend that arc into two long,
narrow legs, which NUTS rarely enters, and so it would understate their sds without diverging.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, Transform

from pymc_slm.common import Tensor
from pymc_slm.formula import find_design

SDS = ("sigma", "sigma_noise", "sigma_spatial", "sigma_iid")
KNEE = 0.2  # in the units of the linear predictor
# A trajectory turns back when a large field's values do, after about 31 steps, by which time the
# shares of the variance have barely moved. At least 2**6 steps triple their effective draws.
LEAST_DEPTH = 6
# With fewer values than this, the shares keep up with them.
_LARGE_FIELD = 500


class Softplus(Transform):
    """sd = knee * log(1 + exp(z)): logarithmic below the knee, and straight above it."""

    name = "softplus"
    ndim_supp = 0

    def __init__(self, knee: float) -> None:
        self.knee = knee

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.knee * pt.softplus(value)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.knee + pt.log1mexp(-value / self.knee)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(self.knee) - pt.softplus(-value)


def compete_over_a_large_field(model: pm.Model) -> bool:
    """Whether a formula model's many latent values leave several sources of noise to tell apart."""
    design = find_design(model)
    rivals = [rv for rv in model.free_RVs if rv.name in (*SDS, "alpha", "phi")]
    return design is not None and len(rivals) > 1 and design.noise.projector.shape[1] > _LARGE_FIELD


def competing_scales(model: pm.Model) -> dict[Tensor, Transform]:
    """New transforms for the sds of a formula model that has several sources of noise."""
    design = find_design(model)
    rivals = [rv for rv in model.free_RVs if rv.name in (*SDS, "alpha")]
    if design is None or len(rivals) < 2:
        return {}
    weight = (
        1.0
        if design.response.case_weights is None
        else max(design.response.case_weights.mean(), 1.0)
    )
    transform = Softplus(KNEE * design.family.centre_and_unit(design.response)[1] * np.sqrt(weight))
    logged = [rv for rv in rivals if isinstance(model.rvs_to_transforms[rv], LogTransform)]
    return {rv: transform for rv in logged if rv.name in SDS}
