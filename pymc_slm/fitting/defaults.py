"""A warning where a default prior, which is meant to be weak, outweighs the data."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor.random.basic import HalfNormalRV

from pymc_slm.analysis.joint import draws_of
from pymc_slm.common import prefix_of, show, warn
from pymc_slm.model.design import Design
from pymc_slm.model.design.hyperparameters import key_of
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.terms.coefficients import normal_columns

# The prior's share of the precision, in any direction, beyond which it says more than the data.
_LARGEST_SHARE = 0.5
# How far a prior may pull an estimate, in posterior sds.
_LARGEST_PULL = 1.0
# With fewer draws than this for each parameter, their covariance would raise false alarms.
_DRAWS_EACH = 20


def warn_of_defaults(result: xr.DataTree, model: pm.Model, design: Design, prefix: str) -> None:
    if names := _coefficients(result, model, design) + _scales(result, model, design):
        names = [prefix + name for name in names]
        warn(
            f"The default priors of {show(names, 8)} outweigh the data, so those estimates are "
            "pulled towards zero or rest on the prior. The usual causes are columns that are "
            "nearly collinear (write powers and products in the formula, not in the table), very "
            "strong effects, and too few rows. Give priors of your own in priors=."
        )


def _coefficients(result: xr.DataTree, model: pm.Model, design: Design) -> list[str]:
    """Those involved in a direction that the data leave to the prior, or that it pulls far."""
    if "coefficients_raw" not in result["posterior"].variables:
        return []
    columns = normal_columns(model)
    default = np.array([design.linear.priors[j] is None for j in columns])
    sd = _last_parameter(model["coefficients_raw"])
    u = (draws_of(result, "coefficients_raw") / sd)[:, default]  # whose prior is N(0, I)
    if not default.any() or len(u) < _DRAWS_EACH * u.shape[1]:
        return []
    shares, directions = np.linalg.eigh(np.atleast_2d(np.cov(u.T)))
    # Without the prior, the mean in each direction would be this many sds further out.
    pulls = abs(u.mean(axis=0) @ directions) * np.sqrt(shares.clip(0)) / (1 - shares).clip(0.1)
    doubtful = directions[:, (shares > _LARGEST_SHARE) | (pulls > _LARGEST_PULL)]
    return [
        design.linear.coefficients[j] for j in columns[default][(doubtful**2).sum(axis=1) > 0.1]
    ]


def _scales(result: xr.DataTree, model: pm.Model, design: Design) -> list[str]:
    """Half-normal sds whose posterior lies so far out that the prior pulls it back."""
    given, found = design.arguments.priors or {}, []
    for rv in (rv for rv in model.free_RVs if not prefix_of(rv.name)):
        is_default = (
            key_of(rv.name, given) not in given and rv.name in result["posterior"].variables
        )
        if is_default and rv.ndim == 0 and isinstance(rv.owner.op, HalfNormalRV):
            z = draws_of(result, rv.name) / _last_parameter(rv)
            # Under the prior alone the mean is 0.8, and this product 0.5.
            if len(z) >= _DRAWS_EACH and z.mean() > 2 and z.mean() * z.std() > _LARGEST_PULL:
                found.append(rv.name)
    return found


def _last_parameter(rv: pm.Distribution) -> np.ndarray:
    return np.asarray(fixed_value(rv.owner.op.dist_params(rv.owner)[-1]))
