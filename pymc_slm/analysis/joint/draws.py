"""The draws of a result as plain arrays, whichever back-end made them."""

from collections.abc import Iterator

import numpy as np
import xarray as xr


def draws_of(result: xr.DataTree, name: str) -> np.ndarray:
    """The draws of a variable, with the chains end to end."""
    stored = result.children["posterior"].variables
    if name not in stored:
        marginals = result.children.get("marginals")
        if marginals is not None and f"{name}.mean" in marginals.variables:
            raise ValueError(
                f"The result has no draws of {name!r}, which was too large. Fit with fewer `draws`."
            )
        raise ValueError(f"The result has no draws of {name!r}. Is it the fit of this model?")
    values = stored[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def sample_shape(result: xr.DataTree) -> tuple[int, int]:
    sizes = result.children["posterior"].sizes
    return sizes["chain"], sizes["draw"]


def blocks(draws: np.ndarray, rows: int, order: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The draws a few at a time, by increasing `order`, so that (draws, rows) arrays stay small."""
    if order is not None:
        draws = draws[np.argsort(order[draws], kind="stable")]
    size = max(2**16 // rows, min(16, 2**22 // rows), 1)
    for start in range(0, len(draws), size):
        yield draws[start : start + size]
