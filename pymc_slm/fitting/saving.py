"""`save`: a result as a file, without the draws that its model derives from the others."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.joint import draws_of, sample_shape
from pymc_slm.analysis.joint.carried import model_of
from pymc_slm.files.writing import write_file
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.results import check_result
from pymc_slm.results.estimates import Estimated, as_result
from pymc_slm.results.files import as_netcdf
from pymc_slm.results.sums import Summand, with_sums

# Fewer numbers than this are not worth reading the model for.
_FEWEST = 100_000


def save(result: xr.DataTree | Estimated, path: str | os.PathLike) -> None:
    """Write a result as netCDF. A file already at `path` is replaced only by a complete new one.

    Draws that are sums of others, as those of `eta` are, take no room: `load` restores them.

    Examples
    --------
    >>> slm.save(result, "boston.nc")
    """
    if isinstance(result, str | os.PathLike):
        raise TypeError("save takes the result first and the path second: save(result, path).")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Add a file's name, such as result.nc.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    write_file(target, as_file(result))


def as_file(result: xr.DataTree | Estimated) -> memoryview:
    check_result(draws := as_result(result))
    return as_netcdf(draws := with_sums(draws), _sums(draws))


def _sums(result: xr.DataTree) -> dict[str, list[Summand]]:
    stored = result["posterior"].data_vars
    if not (long := {name for name, draws in stored.items() if draws.size >= _FEWEST}):
        return {}
    try:
        latent = read_model(model_of(result))
        count = int(np.prod(sample_shape(result)))
        point = Point(latent.theta_of(partial(draws_of, result), count))
    except (ValueError, KeyError):  # without a model that INLA can read, every draw is stored
        return {}
    free = {block.name for block in latent.blocks}
    # The user may have kept only some elements.
    whole = {
        n for n, v in latent.affine.items() if n in stored and stored[n].size == count * v.size
    }
    return {
        name: [
            Summand(
                None if block is None else block.name,
                (point.product(monomial) * np.ones(count)).reshape(sample_shape(result)),
                matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix),
            )
            for (monomial, block), matrix in value.terms.items()
        ]
        for name, value in latent.affine.items()
        if name in long - free and {name, *(block.name for block in value.blocks)} <= whole
    }
