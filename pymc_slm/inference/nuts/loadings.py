"""Where NUTS starts the loadings of a joined model."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform

from pymc_slm.common import Tensor
from pymc_slm.inference.inla import Posterior


class Standardised(Transform):
    """So that a chain's random start lies within a few sds of the centre."""

    name, ndim_supp = "standardised", 0

    def __init__(self, centre: float, sd: float) -> None:
        self.centre, self.sd = centre, sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + self.sd * value

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) / self.sd

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return 0 * value + np.log(self.sd)


def loadings_of(model: pm.Model) -> list[Tensor]:
    return [rv for rv in model.free_RVs if getattr(rv.tag, "is_loading", False)]


def placed_loadings(model: pm.Model, posterior: Posterior | None) -> dict[Any, Standardised]:
    """A chain that starts with the wrong sign stays there, with the first response's field gone."""
    if posterior is None:
        return {}
    space, mode = posterior.rule.space, posterior.modes[0]
    axes = {rv: space.labels.index(rv.name) for rv in loadings_of(model)}
    return {
        rv: Standardised(mode.t[axis], mode.precision[axis, axis] ** -0.5)
        for rv, axis in axes.items()
        if space.real[axis]
    }
