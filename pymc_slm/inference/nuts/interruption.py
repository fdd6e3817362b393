"""Ctrl-C during NUTS, which the samplers swallow to return whatever they have drawn."""

from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from pymc_slm.common import warn

INTERRUPTED = "NUTS was interrupted, so there is no result."


def check_finished(run: xr.DataTree, chains: int, draws: int, has_callback: bool) -> None:
    """Notice a run that was stopped without a signal, as PyMC lets a callback do."""
    posterior = run["posterior"].to_dataset()
    found = posterior.sizes["chain"], posterior.sizes["draw"]
    if found[0] >= chains and found[1] >= draws:
        last = posterior.isel(draw=-1).data_vars.values()
        # nutpie pads the floats of a chain that it has not finished.
        padded = [
            v.isnull().values.reshape(found[0], -1).all(axis=1) for v in last if v.dtype.kind == "f"
        ]
        if not any(map(all, zip(*padded, strict=True))):
            return
    elif has_callback:
        warn(
            f"The callback stopped NUTS early: {found[0]} chains have {found[1]} of {draws} draws."
        )
        return
    raise KeyboardInterrupt(INTERRUPTED)


@contextmanager
def keeping_draws(step: str) -> Iterator[None]:
    """Hours of sampling must not be lost to a fault in what follows it."""
    try:
        yield
    except Exception as error:
        warn(
            f"{step} failed, and the draws are returned without it. If you passed var_names, it "
            f"needs more of them. {type(error).__name__}: {error}"
        )
