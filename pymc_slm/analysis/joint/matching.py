"""Whether a result is the fit of a model."""

import numpy as np
import xarray as xr

from pymc_slm.analysis.joint import migration
from pymc_slm.model.design import Design
from pymc_slm.model.design.fingerprints import TOLERANCE, fingerprints
from pymc_slm.results import check_result, json_attr, response_digest
from pymc_slm.results.migration import is_format_1

_LEAVE_OUT = "Leave out the model, and the result's own is used."


def check_single_model(result: xr.DataTree) -> None:
    check_result(result)
    if "models" in result.children:
        raise ValueError(
            "This result is an average of models, so no one model describes its draws. Work with "
            "each model's own result. To average other impacts, call add_impacts on each first."
        )


def check_fit_of(result: xr.DataTree, design: Design, remedy: str = _LEAVE_OUT) -> None:
    """Refuse a result that visibly came from another model."""
    check_single_model(result)
    stored, attrs = result.children["posterior"].variables, result.attrs

    def labels(dim: str) -> tuple[str, ...]:
        return tuple(stored[dim].values.tolist()) if dim in stored else ()

    same = {
        "kind": attrs.get("kind", design.kind) == design.kind,
        "family": attrs.get("family", design.family.name) == design.family.name,
        "terms": (labels("term"), labels("lag_term"))
        == (design.linear.names, design.linear.lag_names),
        "spatial parameters": all(
            (name in stored) == (name in design.noise.names and name not in design.fixed)
            for name in ("rho", "lam")
        ),
        "response": design.response.censoring is not None
        or "kind" not in attrs
        or attrs.get("response_digest")
        in (None, response_digest(design.observed.response.y, design.observed.rows.ids)),
    }
    if all(same.values()):
        same = _same_details(result, design)
    if not all(same.values()):
        carried = f" {remedy}" * ("specification" in result.children)
        raise ValueError(
            "The result is not a fit of this model: they differ in their "
            f"{' and '.join(what for what, equal in same.items() if not equal)}."
            + (migration.advice(result, design) if is_format_1(result) else carried)
        )


def _same_details(result: xr.DataTree, design: Design) -> dict[str, bool]:
    same = {"fixed parameters": json_attr(result, "fixed", design.fixed) == design.fixed}
    now = fingerprints(design)
    then = json_attr(result, "fingerprints", now)
    prints = {
        name: abs(then.get(name, np.nan) - now.get(name, np.nan)) < TOLERANCE for name in then | now
    }
    return same | (
        migration.same_details(result, design, prints) if is_format_1(result) else prints
    )
