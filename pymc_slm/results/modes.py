"""Which mode of a posterior each draw belongs to."""

import numpy as np
import xarray as xr


def nearest_modes(modes: xr.DataTree, *results: xr.DataTree) -> list[np.ndarray]:
    """For each result, the index (chain, draw) of the mode that each of its draws is nearest to.

    `modes` is the group of that name. Distances are in the hyperparameters' sds within modes,
    pooled over the results, so that all are cut along the same boundaries.
    """
    posteriors = [result.children["posterior"].dataset for result in results]
    names = [
        str(name)
        for name, variable in modes.data_vars.items()
        if variable.dims == ("mode",)
        and name != "mass"
        and all(name in group.data_vars and group[str(name)].ndim == 2 for group in posteriors)
    ]
    if not names:
        raise ValueError("The posterior holds none of the hyperparameters that locate its modes.")
    centres = np.column_stack([modes.variables[name].values for name in names])
    draws = [np.stack([group[name].values for name in names], axis=-1) for group in posteriors]
    pooled = np.concatenate([values.reshape(-1, len(names)) for values in draws])

    def nearest(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        offsets = (points[..., None, :] - centres) / np.where(scale > 0, scale, np.inf)
        return (offsets**2).sum(axis=-1).argmin(axis=-1)

    within = (pooled - centres[nearest(pooled, pooled.std(axis=0))]).std(axis=0)
    return [nearest(values, within) for values in draws]
