"""Variables on which no observation depends, such as missing counts, are drawn after the fit."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_slm.common import warn
from pymc_slm.fitting.describe import observed_data
from pymc_slm.inference.reader import data_variables
from pymc_slm.model.distributions.graphs import Interpreter, parents_of
from pymc_slm.model.distributions.internals import view_of
from pymc_slm.model.distributions.support import restricts


def without_discrete_leaves(model: pm.Model) -> tuple[pm.Model, list[str]]:
    """A view of the model that NUTS can sample, and the names of the variables that it lacks."""
    informed = set(ancestors(data_variables(model)))
    leaves = {
        rv for rv in model.free_RVs if rv not in informed and not rv.dtype.startswith("float")
    }
    removed = [
        variable
        for variable in (*model.free_RVs, *model.deterministics)
        if leaves.intersection(ancestors([variable]))
    ]
    # Drawing forward would ignore a transform that changes a variable's distribution.
    if not removed or any(restricts(model.rvs_to_transforms.get(v), v) for v in removed):
        return model, []
    view = view_of(model)
    view.free_RVs = [rv for rv in model.free_RVs if rv not in removed]
    view.deterministics = [variable for variable in model.deterministics if variable not in removed]
    return view, [variable.name for variable in removed]


def draw_forward(
    result: xr.DataTree, model: pm.Model, names: list[str], rng: np.random.Generator
) -> None:
    """Add draws of the named variables to the posterior, given each draw of the others."""
    posterior, outputs = result["posterior"], [model[name] for name in names]
    given = [rv for rv in model.basic_RVs if rv.name not in names]
    parents, data = parents_of(outputs, given), observed_data(model)
    if absent := [rv.name for rv in parents if rv.name not in {*posterior.data_vars, *data}]:
        warn(
            f"{names} are left out, because the result has no draws of {absent}. "
            "Lower `draws` so that they are stored."
        )
        return
    # In graph order, which unlike the order of a set is the same in every run.
    seeds = [v for v in ancestors(outputs, given) if isinstance(v.type, RandomType) and not v.owner]
    function = Interpreter([*parents, *seeds], outputs)
    stored = {rv.name: np.asarray(posterior[rv.name]) for rv in parents if rv.name not in data}
    sample = (posterior.sizes["chain"], posterior.sizes["draw"])
    draws = [
        function(
            *(data[rv.name] if rv.name in data else stored[rv.name][index] for rv in parents),
            *rng.spawn(len(seeds)),
        )
        for index in np.ndindex(sample)
    ]
    for name, values in zip(names, zip(*draws, strict=True), strict=True):
        array = np.reshape(values, (*sample, *np.shape(values[0])))
        dims = model.named_vars_to_dims.get(name) or [
            f"{name}_dim_{i}" for i in range(array.ndim - 2)
        ]
        coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
        posterior[name] = xr.DataArray(array, coords, ("chain", "draw", *dims))
