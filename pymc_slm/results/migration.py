"""What a result of format 1 does not record, as far as the rest of it tells.

`joint/migration.py` matches such a result to its model.
"""

import xarray as xr


def is_format_1(result: xr.DataTree) -> bool:
    return result.attrs.get("pymc_slm_format") == 1


def implied_groups(result: xr.DataTree) -> list[str]:
    """The groups of a file without a list of them, as far as its other attributes tell."""
    attrs, groups = result.attrs, result.children
    by_inla, left_out = attrs.get("method") == "inla", attrs.get("left_out")
    terms = groups["posterior"].variables.get("term") if "posterior" in groups else None
    has_covariates = terms is not None and bool(set(terms.values.tolist()) - {"Intercept"})
    kept_impacts = not any(
        f'"{name}' in (left_out or "") for name in ("direct", "indirect", "total", "impacts")
    )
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
