"""What a change in one area does to every area."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_slm.results import Quantity, json_attr, quantity, variable_names
from pymc_slm.weights import Weights
from pymc_slm.weights.checksum import weights_checksum

_BLOCK = 1000  # areas whose draws are held at once


def spillover(result: xr.DataTree, W: Weights, source: int, term: str) -> Iterator[Quantity]:
    """Draws of column `source` of (I − ρW)⁻¹(β I + γ W), in blocks of areas."""
    from scipy.interpolate import CubicSpline
    from scipy.sparse.linalg import spsolve

    stored = result.attrs.get("weights_checksum")
    if stored is not None and not np.isclose(stored, weights_checksum(W), rtol=1e-11, atol=0):
        raise ValueError(
            "W is not the matrix of this fit: its ids, links or weights differ. Pass the fit's "
            "own, or map slm.spillover(result, model, ...)['mean'], which takes W from the model."
        )
    beta, gamma = _draws(result, "beta", term), _draws(result, "gamma", term)
    if beta is None:
        raise ValueError(f"The result has no row beta[{term}]. Name a term of its summary.")
    if "models" in result.children:
        warnings.warn(
            "This is an average of models. Its spillover is right only if all of them used this W.",
            stacklevel=3,
        )
    gamma = np.zeros_like(beta) if gamma is None else gamma
    rho = _draws(result, "rho")
    if rho is None:
        rho = np.full_like(beta, json_attr(result, "fixed", {}).get("rho", 0.0))

    # Solve at some values of rho and interpolate. Nodes crowd into the tails, where a bound may
    # be near, and the extreme draws are nodes themselves.
    tail = np.union1d(np.geomspace(1, len(rho) / 2, 20), np.linspace(1, len(rho) / 2, 8))
    ranks = tail.astype(int) - 1
    nodes = np.unique(np.sort(rho)[np.append(ranks, -1 - ranks)])
    unit = np.zeros(W.n)
    unit[source] = 1
    identity = sparse.eye_array(W.n, format="csc")
    own = np.stack([spsolve(identity - node * W.sparse.tocsc(), unit) for node in nodes])
    both = np.stack([own, (W.sparse @ own.T).T], axis=1)

    moments = 2
    if "total" in variable_names(result, "impacts"):
        total = quantity(result, "total", "impacts")
        moments = dict(zip(total.elements, total.moments, strict=True)).get(term, 2)
    for start in range(0, W.n, _BLOCK):
        block = both[..., start : start + _BLOCK]
        if len(nodes) > 1:
            block = CubicSpline(nodes, block)(rho)
        draws = beta[:, None] * block[:, 0] + gamma[:, None] * block[:, 1]
        rows = np.arange(draws.shape[1])
        yield Quantity(term, "impacts", {}, rows, None, draws[None], np.full(len(rows), moments))


def _draws(result: xr.DataTree, name: str, term: Any = None) -> np.ndarray | None:
    if name not in variable_names(result):
        return None
    part = quantity(result, name)
    if part.draws is None or (term is not None and term not in part.elements):
        return None
    return part.draws[..., 0 if term is None else part.elements.index(term)].ravel()
