"""Which groups a result should have, so that one that has lost some is noticed."""

import json

import xarray as xr

from pymc_slm.common import warn

IMPACTS = ("direct", "indirect", "total")
_LISTED = "pymc_slm_groups"
# The variables of a group without which it was cut off while being written.
_NEEDED = {
    "impacts": {"total", "term"},
    "impact_marginals": {"direct.mean", "total.cdf", "term"},
}


def list_groups(result: xr.DataTree, *, keep: bool = False) -> None:
    """Record the groups in the root's attributes, which a file holds before any group.

    With `keep`, groups that have been lost stay on the list, unless they were the old impacts.
    """
    lost = [name for name in missing_groups(result) if keep and name not in _NEEDED]
    result.attrs = {**result.attrs, _LISTED: json.dumps([*result.children, *lost])}


def missing_groups(result: xr.DataTree) -> list[str]:
    """The groups that the result once had, and now lacks in whole or in part."""
    from_file = "source" in result.encoding
    if _LISTED in result.attrs:
        expected = json.loads(result.attrs[_LISTED])
    else:
        expected = _implied(result) if from_file else []
    groups = result.children
    return [
        name
        for name in expected
        if name not in groups
        or (from_file and not _NEEDED.get(name, set()) <= set(groups[name].variables))
    ]


def report_missing(result: xr.DataTree) -> None:
    """Warn if the result is incomplete."""
    is_excerpt = "impacts" in result.children and not result.children["posterior"].variables
    if not is_excerpt and (missing := missing_groups(result)):
        warn(
            f"This result is incomplete: it has lost {', '.join(missing)}, as happens when saving "
            "is interrupted. Fit again and write it with slm.save. If you removed them yourself, "
            "slm.save and slm.load give a result that expects only what is left."
        )


def _implied(result: xr.DataTree) -> list[str]:
    """The groups of a file without a list of them, as far as its other attributes tell."""
    attrs, groups = result.attrs, result.children
    by_inla, left_out = attrs.get("method") == "inla", attrs.get("left_out")
    terms = groups["posterior"].variables.get("term") if "posterior" in groups else None
    has_covariates = terms is not None and bool(set(terms.values.tolist()) - {"Intercept"})
    kept_impacts = not any(f'"{name}' in (left_out or "") for name in (*IMPACTS, "impacts"))
    has_moments = "impacts" in groups and "direct_moments" in groups["impacts"].variables
    implied = {
        "marginals": by_inla,
        "grid": "doubts" in attrs and left_out is None,
        "modes": "doubts" in attrs and left_out is None,
        "models": left_out is not None,
        "sample_stats": attrs.get("method") == "nuts" and "latent" in attrs,
        "log_likelihood": "waic" in attrs,
        "criteria": "log_cpo" in attrs,
        "impacts": "impacts" in groups or ("family" in attrs and has_covariates and kept_impacts),
        "impact_marginals": by_inla and "impacts" in groups and not has_moments,
    }
    return [name for name, expected in implied.items() if expected]
