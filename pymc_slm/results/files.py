"""Results in netCDF files."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_slm.files.writing import holding_interrupts
from pymc_slm.results.completeness import list_groups
from pymc_slm.results.storage import check_result, finish
from pymc_slm.results.sums import Summand, with_sums, without_sums


def as_netcdf(result: xr.DataTree, sums: dict[str, list[Summand]]) -> memoryview:
    """The file's content. It is made in memory, because HDF5 ends the process if a write fails."""
    result = finish(result)
    list_groups(result)
    result = without_sums(result, sums)
    try:  # a write to memory can fail too
        np.empty(int(1.25 * result.nbytes) + 2**25, dtype=np.uint8)
    except MemoryError:
        raise MemoryError(
            f"Saving takes another {result.nbytes / 2**20:,.0f} MiB of memory. Free some, or use "
            'result.to_netcdf(path, engine="h5netcdf") on a disk with room to spare.'
        ) from None
    with holding_interrupts():
        return result.to_netcdf(engine="h5netcdf")


def load(path: str | os.PathLike) -> xr.DataTree:
    """Read into memory a result that `save` or `to_netcdf` wrote, and close the file.

    Examples
    --------
    >>> slm.save(result, "boston.nc")
    >>> slm.summary(slm.load("boston.nc"))
    """
    source = Path(path).expanduser()
    source.open("rb").close()  # a wrong path or permission is not a damaged file
    try:
        with xr.open_datatree(source, engine="h5netcdf") as file:
            result = with_sums(file.load())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{source.name} is not a saved result, or is truncated or damaged ({error}). Copy it "
            "again, or fit again and write it with slm.save."
        ) from error
    check_result(result)
    return result
