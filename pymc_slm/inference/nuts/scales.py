"""The coordinates in which NUTS sees sds that compete for the same variation.

The data fix the sum of their squares, an arc. Logarithms would bend that arc into two long,
narrow legs, which NUTS rarely enters, and so it would understate their sds without diverging.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, Transform

from pymc_slm.common import Tensor
from pymc_slm.model.design import Design
from pymc_slm.model.joining import Member, members_of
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


def _sources(member: Member) -> list[dict[str, Parameter]]:
    """By their names in the model, the parameters of each of those fields and of the family.

    The two parts of a BYM field are one source, since their coordinates allow for each other.
    """
    design, response = member.design, member.design.observed.response
    groups = [field.parameters(design.family, response) for field in _fields(design)]
    groups += [(each,) for each in design.family.parameters(response)]
    free = {rv.name for rv in member.whole.free_RVs}
    return [{name: p for p in group if (name := member.name(p.name)) in free} for group in groups]


def compete_over_a_large_field(model: pm.Model) -> bool:
    """Whether a formula model's many latent values leave several sources of noise to tell apart."""
    return any(
        sum(any(map(_is_noise, own.values())) for own in _sources(member)) > 1
        and max(field.projector.shape[1] for field in _fields(member.design)) > _LARGE_FIELD
        for member in members_of(model)
    )


def _is_noise(parameter: Parameter) -> bool:
    return isinstance(parameter, Scale | Dispersion)


def competing_scales(model: pm.Model) -> dict[Tensor, Transform]:
    """New transforms for the sds of a formula model that has several sources of noise."""
    found: dict[Tensor, Transform] = {}
    for member in members_of(model):
        rivals = {model[name]: each for own in _sources(member) for name, each in own.items()}
        if sum(map(_is_noise, rivals.values())) < 2:
            continue
        response = member.design.observed.response
        weight = 1.0 if response.case_weights is None else max(response.case_weights.mean(), 1.0)
        knee = KNEE * member.design.family.centre_and_unit(response)[1] * np.sqrt(weight)
        logged = [rv for rv in rivals if isinstance(model.rvs_to_transforms[rv], LogTransform)]
        found |= {rv: Softplus(knee) for rv in logged if isinstance(rivals[rv], Scale)}
    return found
