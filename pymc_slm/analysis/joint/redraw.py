"""Draws of latent variables that were too large for an INLA result to keep."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.draws import draws_of, sample_shape
from pymc_slm.inference.inla.integration.thinning import Nodes, thinned
from pymc_slm.inference.inla.posterior.again import draws_at, gaussian_draws
from pymc_slm.inference.reader import read_model
from pymc_slm.results import build_result

# Each point costs a few factorisations. These many can match two moments.
_FEWEST_POINTS, _POINTS_PER_AXIS = 16, 6


def _star(theta: np.ndarray) -> Nodes:
    """The draws nearest to two points on each of the posterior's d axes, at √d sds."""
    varying = theta[:, np.ptp(theta, axis=0) > 0]
    z, d = np.linalg.qr(varying - varying.mean(axis=0))[0] * np.sqrt(len(theta)), varying.shape[1]
    points = np.sqrt(d) * np.vstack([np.eye(d), -np.eye(d)])
    nearest = ((z**2).sum(axis=1) - 2 * points @ z.T).argmin(axis=1)
    return Nodes(nearest, np.full(2 * d, 0.5 / d))


def redrawn(
    result: xr.DataTree,
    model: pm.Model,
    names: Sequence[str],
    count: int,
    rng: np.random.Generator,
    is_brief: bool = False,
) -> xr.DataTree:
    """A result with `count` new joint draws of these variables.

    The hyperparameters take a few of the result's own draws, and the latent vector is drawn anew
    at each. With so many latent values, little of any one's variance comes from the former. If it
    `is_brief`, they take the fewest that have their mean and covariance.
    """
    latent = read_model(model)
    theta = latent.theta_of(partial(draws_of, result), int(np.prod(sample_shape(result))))
    wanted = min(max(_FEWEST_POINTS, _POINTS_PER_AXIS * theta.shape[1]), count)
    nodes = _star(theta) if is_brief and np.ptp(theta, axis=0).any() else thinned(theta, wanted)
    used, counts = np.unique(nodes.allotted(count), return_counts=True)
    theta = theta[nodes.positions[used]]
    strategy = str(result.attrs.get("strategy", "auto")).replace("exact", "auto")
    if not (latent.sites or "fe_raw" in latent.affine or set(names) & set(latent.derived)):
        drawn = {n: v[None] for n, v in gaussian_draws(latent, theta, counts, names, rng).items()}
        return build_result(drawn, dims={}, coords={}, attrs={"method": "inla"})
    kept: dict[str, np.ndarray] = {}
    drawn_at = draws_at(latent, theta, counts, names, strategy, rng)
    for end, own, found in zip(counts.cumsum(), counts, drawn_at, strict=True):
        for name in set(names) & set(found):
            if name not in kept:
                kept[name] = np.empty((1, count, *found[name].shape[1:]))
            kept[name][0, end - own : end] = found[name]
    return build_result(kept, dims={}, coords={}, attrs={"method": "inla"})
