"""Keep the draws of an INLA result to a size that can be saved and sent."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.model.distributions.interval import Limits
from pymc_slm.model.joining import members_of
from pymc_slm.results import marginal_of

MOST_BYTES = 100_000_000
# Variables up to this size, such as coefficients, are never touched.
_SHORT = 100
# Rounding to steps of this many sds errs by far less than the Monte Carlo error of a mean.
_STEP = 2.0**-7
# The zero bits that rounding leaves take no room in a file.
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}


def slim(result: xr.DataTree, model: pm.Model) -> None:
    """Round the draws of long variables, and then drop those that others determine.

    Their marginals stay as they are, and so does every variable that prediction reads.
    """
    posterior = result["posterior"]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    long = {
        str(name): marginal
        for name, draws in posterior.data_vars.items()
        if draws.size > _SHORT * count
        and (marginal := marginal_of(result, str(name), "posterior")) is not None
    }

    def size() -> int:
        return sum(posterior[name].nbytes for name in long if name in posterior)

    if size() <= MOST_BYTES:
        return
    # Rounding could carry a value across its limit.
    rounds = not any(isinstance(each, Limits) for each in model.rvs_to_transforms.values())
    for name in _redundant(result, model):
        if name in long and size() > MOST_BYTES * (2 if rounds else 1):
            del posterior[name]
    for name, marginal in long.items():
        if rounds and name in posterior:
            posterior[name] = _rounded(posterior.to_dataset()[name], marginal.mean, marginal.sd)


def _redundant(result: xr.DataTree, model: pm.Model) -> list[str]:
    """Variables that can be done without, the least useful first."""
    posterior = result["posterior"]
    if not (members := members_of(model)):
        return []
    # A product's cells say all that its coordinates do.
    found = [f"{name}_raw" for name in posterior.data_vars if f"{name}_raw" in posterior]
    for own in members:
        if {own.name("eta"), own.name("field")} <= set(posterior.data_vars):
            # Where the field is the whole linear predictor, eta is read. Otherwise it is rebuilt.
            found += map(own.name, ["field_iid", "field" if own.design.rows.are_areas else "eta"])
    return found


def _rounded(draws: xr.DataArray, mean: np.ndarray, sd: np.ndarray) -> xr.DataArray:
    """In single precision, unless the values lie too many sds from zero for that."""
    if not (np.finfo(np.float32).eps * np.abs(mean) < _STEP * sd).all():
        return draws
    step = np.exp2(np.floor(np.log2(_STEP * sd))).reshape(draws.shape[2:])
    values = np.empty(draws.shape, dtype=np.float32)
    for chain, own in enumerate(draws.values):
        values[chain] = np.round(own / step) * step
    rounded = draws.copy(deep=False, data=values)
    rounded.encoding = dict(_COMPRESSED)
    return rounded
