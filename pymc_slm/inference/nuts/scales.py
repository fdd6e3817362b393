"""The coordinates in which NUTS sees sds that compete for the same variation.

The data fix the sum of their squares, an arc. Logarithms would bend that arc into two long,
narrow legs, which NUTS rarely enters, and so it would understate their sds without diverging.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, Transform

from pymc_slm.common import Tensor
from pymc_slm.model.design import Design, find_design
from pymc_slm.model.priors.parameters import Dispersion, Parameter, Scale
from pymc_slm.model.terms import Areal, Effect, Spatial, Term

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


def _fields(design: Design) -> list[Areal | Term]:
    """The kind's field, and the terms that have a value for each area."""
    return [
        design.noise,
        *(
            term
            for term in design.effects
            if isinstance(term, Spatial)
            or (isinstance(term, Effect) and term.projector.shape[1] == design.rows.n_areas)
        ),
    ]


def _rivals(model: pm.Model, design: Design) -> dict[Tensor, Parameter]:
    """The free variables among the parameters of those fields and of the family."""
    family, response = design.family, design.response
    own = [each for field in _fields(design) for each in field.parameters(family, response)]
    by_name = {each.name: each for each in (*own, *family.parameters(response))}
    return {rv: by_name[rv.name] for rv in model.free_RVs if rv.name in by_name}


def compete_over_a_large_field(model: pm.Model) -> bool:
    """Whether a formula model's many latent values leave several sources of noise to tell apart."""
    if (design := find_design(model)) is None:
        return False
    family, response, free = design.family, design.response, {rv.name for rv in model.free_RVs}
    # The two parts of a BYM field are one source, since their coordinates allow for each other.
    groups = [field.parameters(family, response) for field in _fields(design)]
    groups += [(each,) for each in family.parameters(response)]
    sources = sum(
        any(isinstance(each, Scale | Dispersion) and each.name in free for each in group)
        for group in groups
    )
    return sources > 1 and max(f.projector.shape[1] for f in _fields(design)) > _LARGE_FIELD


def competing_scales(model: pm.Model) -> dict[Tensor, Transform]:
    """New transforms for the sds of a formula model that has several sources of noise."""
    if (design := find_design(model)) is None:
        return {}
    rivals = _rivals(model, design)
    if sum(isinstance(each, Scale | Dispersion) for each in rivals.values()) < 2:
        return {}
    weights = design.response.case_weights
    weight = 1.0 if weights is None else max(weights.mean(), 1.0)
    transform = Softplus(KNEE * design.family.centre_and_unit(design.response)[1] * np.sqrt(weight))
    logged = [rv for rv in rivals if isinstance(model.rvs_to_transforms[rv], LogTransform)]
    return {rv: transform for rv in logged if isinstance(rivals[rv], Scale)}
