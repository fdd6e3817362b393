"""The sign of a joined model's loadings, which NUTS cannot find for itself.

A chain whose first steps take the wrong sign stays there, with the first response's field gone.
"""

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval

from pymc_slm.common import Tensor
from pymc_slm.inference.inla import Posterior
from pymc_slm.model.distributions.internals import with_transforms

_CERTAIN = 5.0  # sds from zero


def loadings_of(model: pm.Model) -> list[Tensor]:
    return [rv for rv in model.free_RVs if getattr(rv.tag, "is_loading", False)]


def with_signed_loadings(model: pm.Model, posterior: Posterior | None) -> pm.Model:
    """A view that keeps each one to its side of zero, if the other has no probability."""
    for rv in (rv for rv in loadings_of(model) if model.rvs_to_transforms[rv] is None):
        if posterior is not None:
            nodes, weights = posterior.at_nodes(rv.name), posterior.rule.weights
            mean = weights @ nodes
            is_far = abs(mean) > _CERTAIN * np.sqrt(weights @ (nodes - mean) ** 2)
            if is_far and weights @ (nodes * mean < 0) < 1e-6:
                side = Interval(0.0, None) if mean > 0 else Interval(None, 0.0)
                model = with_transforms(model, {rv: side})
                model.rvs_to_initial_values = model.rvs_to_initial_values | {rv: mean}
    return model
