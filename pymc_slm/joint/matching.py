"""Whether a result is the fit of a model."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_slm.files.floats import is_float32
from pymc_slm.formula import Design
from pymc_slm.formula.covariates import offset_codes
from pymc_slm.formula.fingerprints import TOLERANCE, fingerprints
from pymc_slm.formula.places import matern_terms
from pymc_slm.formula.syntax import spelling
from pymc_slm.results import check_result, json_attr, response_digest
from pymc_slm.results.storage import safe_labels
from pymc_slm.terms import Term
from pymc_slm.terms.clock import Clock


def check_single_model(result: xr.DataTree) -> None:
    check_result(result)
    if "models" in result.children:
        raise ValueError(
            "This result is an average of models, so no one model describes its draws. Work with "
            "each model's own result. To average other impacts, call add_impacts on each first."
        )


def check_fit_of(result: xr.DataTree, design: Design) -> None:
    """Refuse a result that visibly came from another model."""
    check_single_model(result)
    stored, attrs = result.children["posterior"].variables, result.attrs

    def labels(dim: str) -> tuple[str, ...]:
        return tuple(stored[dim].values.tolist()) if dim in stored else ()

    checksums = design.checksums()
    same = {
        "kind": attrs.get("kind", design.kind) == design.kind,
        "family": attrs.get("family", design.family.name) == design.family.name,
        "terms": (labels("term"), labels("lag_term"))
        == (design.linear.names, design.linear.lag_names),
        "spatial parameters": all(
            (name in stored) == (name in design.noise.names and name not in design.fixed)
            for name in ("rho", "lam")
        ),
        "weights, covariates or row order": np.allclose(
            json_attr(result, "design_checksums", checksums), checksums, rtol=1e-11, atol=0
        ),
        "response": design.response.censoring is not None
        or "kind" not in attrs
        or attrs.get("response_digest")
        in (None, response_digest(design.response.y, design.rows.ids)),
    }
    if all(same.values()):
        same = _same_details(result, design)
    if not all(same.values()):
        raise ValueError(
            "The result is not a fit of this model: they differ in their "
            f"{' and '.join(what for what, equal in same.items() if not equal)}."
            + _earlier_defaults(result, design)
        )


def _earlier_defaults(result: xr.DataTree, design: Design) -> str:
    """Where today's defaults built another model than an earlier release did, how to get that."""
    # Taking absent rows off the map can leave islands, and so lag the intercept.
    may_lag = min(design.linear.lagged, default=0) < 0 or design.spillovers is not None
    changed = {
        "absent='nonexistent'": design.rows.n_absent,
        "lag_intercept=False": may_lag and design.arguments.lag_intercept is None,
        "allow_bias=True": design.corrects_dummies,
        "calendar=False in its terms of time, on times with no zone (from polars, in UTC)": any(
            map(_clocks, design.effects)
        ),
    }
    if "fingerprints" not in result.attrs and (then := json_attr(result, "design_checksums")):
        is_other = not np.allclose(then[:2], design.checksums()[:2], rtol=1e-11, atol=0)
        changed |= {
            "weights made with great_circle=False, if from longitudes and latitudes": is_other
            and not design.rows.n_absent,
            "crs=False": any(term.mesh.plane.projection for term in matern_terms(design)),
            "its float32 columns converted by .astype(float)": any(
                map(is_float32, design.arguments.data.dtypes)
            ),
        }
    if not (needed := " and ".join(text for text, applies in changed.items() if applies)):
        return ""
    return f" If an earlier release fitted it from the same call, build the model with {needed}."


def _same_details(result: xr.DataTree, design: Design) -> dict[str, bool]:
    same = {"fixed parameters": json_attr(result, "fixed", design.fixed) == design.fixed}
    if (then := json_attr(result, "fingerprints")) is None:
        return same | _same_text(result, design)
    now = fingerprints(design)
    return same | {
        name: abs(then.get(name, np.nan) - now.get(name, np.nan)) < TOLERANCE for name in then | now
    }


def _same_text(result: xr.DataTree, design: Design) -> dict[str, bool]:
    """Results of earlier releases have no fingerprints, but some say how the model was typed."""
    recorded = json_attr(result, "covariates", {})
    offsets = {spelling(name) for name in recorded if name.startswith("offset(")}
    typed = {spelling(f"offset({code})") for code in offset_codes(design)}
    is_array = design.response.offset is not None and not typed
    terms = [term.text for term in design.effects]
    unscaled = (
        sum(spelling(text).count("scale=False") for text in own)
        for own in (json_attr(result, "effects", terms), terms)
    )
    stored = result.children["posterior"].variables
    dated = [own for term in design.effects if _clocks(term) for own in term.coords.items()]
    # Their shortest step was a day.
    is_refined = any(clock.is_refined for term in design.effects for clock in _clocks(term))
    return {
        "offset": not offsets or is_array or offsets == typed,
        "scale=": len({*unscaled}) == 1,
        "times": not is_refined
        and all(_are_alike(stored[dim].values, own) for dim, own in dated if dim in stored),
    }


def _clocks(term: Term) -> list[Clock]:
    factors = getattr(term, "factors", [term])
    return [clock for factor in factors if (clock := getattr(factor, "clock", None))]


def _are_alike(stored: np.ndarray, labels: Collection) -> bool:
    own = safe_labels(labels)
    if own.shape == stored.shape and own.dtype.kind == stored.dtype.kind == "f":
        return np.allclose(own, stored, rtol=1e-9)
    return np.array_equal(own.astype(str), stored.astype(str))
