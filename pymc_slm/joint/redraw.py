"""Draws of latent variables that were too large for an INLA result to keep."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.inla import Options
from pymc_slm.inla.again import draws_at, gaussian_draws
from pymc_slm.inla.representatives import representatives
from pymc_slm.joint.draws import draws_of, sample_shape
from pymc_slm.reader import read_model
from pymc_slm.results import build_result


def redrawn(
    result: xr.DataTree,
    model: pm.Model,
    names: Sequence[str],
    count: int,
    rng: np.random.Generator,
) -> xr.DataTree:
    """A result with about `count` new joint draws of these variables.

    The hyperparameters take a few of the result's own draws, and the latent vector is drawn anew
    at each. With so many latent values, little of any one's variance comes from the former.
    """
    latent = read_model(model)
    theta = latent.theta_of(partial(draws_of, result), int(np.prod(sample_shape(result))))
    theta = theta[representatives(theta, count)]
    each = -(-count // len(theta))
    strategy = str(result.attrs.get("strategy", "auto")).replace("exact", "auto")
    if not (latent.sites or "fe_raw" in latent.affine or set(names) & set(latent.derived)):
        drawn = {n: v[None] for n, v in gaussian_draws(latent, theta, each, names, rng).items()}
        return build_result(drawn, dims={}, coords={}, attrs={"method": "inla"})
    kept: dict[str, np.ndarray] = {}
    for number, found in enumerate(draws_at(latent, theta, Options(strategy, draws=each), rng)):
        for name in set(names) & set(found):
            if name not in kept:
                kept[name] = np.empty((1, each * len(theta), *found[name].shape[1:]))
            kept[name][0, number * each : (number + 1) * each] = found[name]
    return build_result(kept, dims={}, coords={}, attrs={"method": "inla"})
