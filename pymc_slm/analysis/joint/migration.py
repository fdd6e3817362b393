"""How a result of format 1, which holds no specification, is matched to a model built today.

`results/migration.py` has the part of the migration that needs no model.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_slm.common import show, warn
from pymc_slm.files.floats import is_float32
from pymc_slm.model.building.places import matern_terms
from pymc_slm.model.changes.causes import is_plain, merged
from pymc_slm.model.changes.switches import switches_among
from pymc_slm.model.design import Design
from pymc_slm.model.design.covariates import offset_codes
from pymc_slm.model.formula.syntax import spelling
from pymc_slm.model.priors.parameters import Dispersion
from pymc_slm.model.terms import Effect, MaternTerm, MeshTerm, Product, Spatial, Term
from pymc_slm.model.terms.clock import Clock
from pymc_slm.model.terms.control import Control
from pymc_slm.model.terms.rows import first_levels
from pymc_slm.model.terms.uncertain import TrueCovariates
from pymc_slm.results import json_attr, safe_labels
from pymc_slm.results.migration import is_format_1
from pymc_slm.weights.checksum import probe, weight_sums


def same_details(result: xr.DataTree, design: Design, prints: dict[str, bool]) -> dict[str, bool]:
    """`prints` compares any fingerprints, which then left out what the checksums held."""
    now = _checksums(design)
    if not np.allclose(json_attr(result, "design_checksums", now), now, rtol=1e-11, atol=0):
        return {"weights, covariates or row order": False}
    summed = {"weights W", "weights M", "correction of dummies"} | {
        f"term {' + '.join(term.variables)}"
        for term in design.effects
        if any(isinstance(each, Spatial | MaternTerm | TrueCovariates) for each in term.pieces)
    }
    same = {name: equal for name, equal in prints.items() if name not in summed}
    text = _same_text(result, design)
    return same | ({"scale=": text["scale="]} if "fingerprints" in result.attrs else text)


def advice(result: xr.DataTree, design: Design) -> str:
    """Where today's defaults built another model than an earlier release did, how to get that."""
    # Taking absent rows off the map can leave islands, and so lag the intercept.
    may_lag = min(design.linear.lagged, default=0) < 0 or design.spillovers is not None
    changed = {
        "absent='nonexistent'": design.rows.n_absent,
        "lag_intercept=False": may_lag and design.arguments.lag_intercept is None,
        "slm.Mesh(..., sphere=False)": any(term.plane.is_globe for term in matern_terms(design)),
        "allow_bias=True": design.corrects_dummies,
        "calendar=False in its terms of time, on times with no zone (from polars, in UTC)": any(
            map(_clocks, design.effects)
        ),
    }
    if "fingerprints" not in result.attrs and (then := json_attr(result, "design_checksums")):
        is_other = not np.allclose(then[:2], _checksums(design)[:2], rtol=1e-11, atol=0)
        changed |= {
            "weights made with great_circle=False, if from longitudes and latitudes": is_other
            and not design.rows.n_absent,
            "crs=False": any(term.plane.projection for term in matern_terms(design)),
            "its float32 columns converted by .astype(float)": any(
                map(is_float32, design.arguments.data.dtypes)
            ),
        }
    if not (needed := " and ".join(text for text, applies in changed.items() if applies)):
        return ""
    return f" If an earlier release fitted it from the same call, build the model with {needed}."


def merges_impacts(result: xr.DataTree, design: Design) -> bool:
    """Not if the result holds a row for each regressor, so that all its tables agree."""
    stored = result.children.get("impacts")
    if stored is None or "merged" in stored.attrs:
        return True
    if shared := [name for name, moved in merged(design).items() if not is_plain(name, moved)]:
        warn(
            "This result was saved with impacts for each regressor, the others held still. For "
            f"the average effect of {show(shared)} pass merge=True, and to keep these merge=False."
        )
    return False


def has_contrasts(result: xr.DataTree, design: Design) -> bool:
    """Not if the result holds derivatives in its dummies, so that all its tables agree."""
    stored = result.children.get("impacts")
    if stored is None or "contrasts" in stored.attrs or design.family.is_linear:
        return True
    if dummies := [
        name for own in switches_among(design, merged(design)) for name in own.levels if name
    ]:
        warn(
            f"This result was saved with derivatives in {show(dummies)}. For the change from the "
            "reference level pass contrasts=True, and to keep these contrasts=False."
        )
    return False


def refuse_changed_priors(result: xr.DataTree, design: Design) -> None:
    """A result without fingerprints was drawn under other default priors of a dispersion."""
    if not is_format_1(result) or "fingerprints" in result.attrs:
        return
    for name, parameter in design.parameters.items():
        if isinstance(parameter, Dispersion) and name not in (design.arguments.priors or {}):
            raise ValueError(
                f"An earlier release fitted this result, under another default prior of {name}. "
                f"Fit again, or build the model with priors={{{name!r}: ...}} as in CHANGELOG.md."
            )


def require_recorded_data(result: xr.DataTree, name: str) -> None:
    """A latent variable moves by the change in its `pm.Data`, which was not always recorded."""
    if "constant_data" not in result.children:
        raise ValueError(f"This result does not record the data behind {name!r}. Fit it again.")


def _checksums(design: Design) -> list[float]:
    """The attribute `design_checksums`: of W, of M, and of the columns and terms."""
    weights, sides = probe(len(design.rows)), design.sides.values()
    columns = sum(np.log1p(weights @ np.abs(own.linear.X)).sum() for own in (design, *sides))
    terms = sum(_checksum(term, weights) for term in design.effects)
    return [
        *weight_sums(design.rows.weights, design.rows.M),
        columns + design.corrects_dummies + terms,
    ]


def _checksum(term: Term, weights: np.ndarray) -> float:
    if isinstance(term, Product):
        own = np.log1p(weights @ (abs(term.x) * (1 + first_levels(term.cells))))
        return own + sum(_checksum(factor, weights) for factor in term.factors)
    if isinstance(term, MeshTerm):
        rows = weights @ (term.matrix @ probe(term.field.n))
        return np.log1p(abs(rows)) + np.log1p(term.field.noise.sum())
    if isinstance(term, TrueCovariates):
        return sum(np.log1p(weights @ np.arctan(each.sd)) for each in term.covariates)
    if isinstance(term, Control):
        return np.log1p(weights @ abs(term.projector[:, 0]))
    if not isinstance(term, Effect) or term.call.function in ("iid", "rw1", "rw2"):
        return 0.0
    of_map = weight_sums(term.W if isinstance(term, Spatial) else None)[0]
    return np.log1p(weights @ term.matrix.indices) + np.log1p(of_map)


def _same_text(result: xr.DataTree, design: Design) -> dict[str, bool]:
    """Without fingerprints, a result may still say how the model was typed."""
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
    return [clock for factor in term.pieces if (clock := getattr(factor, "clock", None))]


def _are_alike(stored: np.ndarray, labels: Collection) -> bool:
    own = safe_labels(labels)
    if own.shape == stored.shape and own.dtype.kind == stored.dtype.kind == "f":
        return np.allclose(own, stored, rtol=1e-9)
    return np.array_equal(own.astype(str), stored.astype(str))
