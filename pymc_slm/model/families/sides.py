"""The coefficients of a regression beside the main one: of the zeros, or of the variance."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor
from pymc_slm.model.families.response import Side
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.priors.parameters import Vector


def side_coefficients(name: str, dim: str, side: Side, level_sd: float, slope_sd: float) -> Vector:
    """By default they are independent and normal once the columns are centred and scaled."""

    def default(name: str) -> Tensor:
        X, is_level = side.X, np.array(side.names) == "Intercept"
        origin = X.mean(axis=0) * ~is_level * is_level.any()
        scale = np.sqrt(((X - origin) ** 2).mean(axis=0))
        T = (np.eye(len(scale)) - np.outer(is_level, origin)) / scale
        pm.modelcontext(None).add_coord(dim, side.names)
        raw = pm.Normal(f"{name}_raw", 0.0, np.where(is_level, level_sd, slope_sd), dims=dim)
        return pm.Deterministic(name, pt.dot(T, raw), dims=dim)

    def under(prior: Prior) -> Tensor:
        (model := pm.modelcontext(None)).add_coord(dim, side.names)
        return model.register_rv(prior.fresh((len(side.names),)), name, dims=dim)

    return Vector(name, default, under)
