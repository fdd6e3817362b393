"""What a change in one area does to every area, from a result and its weights alone."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_slm.analysis.impacts.areas import source_factors
from pymc_slm.analysis.impacts.channels import plain_channels
from pymc_slm.analysis.impacts.request import ImpactRequest
from pymc_slm.analysis.joint import Regression, draws_of, multiplier_of
from pymc_slm.model.terms import Rows
from pymc_slm.results import Quantity, json_attr, quantity, variable_names
from pymc_slm.weights import Weights
from pymc_slm.weights.checksum import weights_checksum

_BLOCK = 1000  # areas whose draws are held at once


def spillover(result: xr.DataTree, W: Weights, source: int, term: str) -> Iterator[Quantity]:
    """Draws of column `source` of (I − ρW)⁻¹(β I + γ W), in blocks of areas."""
    stored = result.attrs.get("weights_checksum")
    if stored is not None and not np.isclose(stored, weights_checksum(W), rtol=1e-11, atol=0):
        raise ValueError(
            "W is not the matrix of this fit: its ids, links or weights differ, or the fit is "
            "of a panel or of estimated weights. Pass the fit's own, or map "
            "slm.spillover(result, model, ...)['mean'], which takes W from the model."
        )
    impacts = result.children.get("impacts", result)
    if term in [*json_attr(result, "varying", []), *json_attr(impacts, "merged", [])]:
        raise ValueError(
            f"The coefficient of {term} varies, so its spillover needs the model. Map "
            "slm.spillover(result, model, ...)['mean']."
        )
    beta, gamma = _coefficient(result, "beta", term), _coefficient(result, "gamma", term)
    if beta is None:
        raise ValueError(f"The result has no row beta[{term}]. Name a term of its summary.")
    if "models" in result.children and stored is None:
        raise ValueError(
            "This is an average of models that are not known to share one W. Map each model's own."
        )
    rho = np.full_like(beta, json_attr(result, "fixed", {}).get("rho", 0.0))
    if "rho" in result["posterior"].variables:
        rho = draws_of(result, "rho")
    coefficients = np.column_stack([beta, np.zeros_like(beta) if gamma is None else gamma])
    multiplier = multiplier_of(Rows.of(W), rho, len(rho))
    regression = Regression(result, ("x",), ("x",), coefficients, multiplier)
    request = ImpactRequest(regression, plain_channels(regression))
    left, right = source_factors(request, np.arange(W.n) == source)

    moments = 2
    if "total" in variable_names(result, "impacts"):
        total = quantity(result, "total", "impacts")
        moments = dict(zip(total.elements, total.moments, strict=True)).get(term, 2)
    for start in range(0, W.n, _BLOCK):
        draws = left @ right[:, start : start + _BLOCK]
        rows = np.arange(draws.shape[1])
        yield Quantity(term, "impacts", {}, rows, None, draws[None], np.full(len(rows), moments))


def _coefficient(result: xr.DataTree, name: str, term: str) -> np.ndarray | None:
    part = quantity(result, name) if name in variable_names(result) else None
    if part is None or part.draws is None or term not in part.elements:
        return None
    return part.draws[..., part.elements.index(term)].ravel()
