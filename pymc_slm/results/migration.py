"""What a result of format 1 does not record, as far as the rest of it tells.

`analysis/joint/migration.py` matches such a result to its model.
"""

import re

import xarray as xr

_NAME = re.compile(r"`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]*\s*[(=])")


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


def implied_roles(names: list[str]) -> dict[str, str]:
    """From the names of its variables, which are also all that a hand-written model has."""
    pattern = r"(rho|lam|phi)($|\d?_.*(ar1|leroux|bym2)_)"
    return {name: "dependence" for name in names if re.match(pattern, name)}


def implied_covariates(labels: list[str], names: list[str]) -> dict[str, frozenset[str]]:
    """Likewise the columns behind the coefficients with these labels, and behind the effects."""
    effects = (name for name in names if name.startswith(("rw1_", "rw2_", "iid_")))
    found = {name: frozenset({name[4:], *name.split("_")[1:]}) for name in effects}
    return {label: columns_in(label) for label in labels} | found


def columns_in(label: str) -> frozenset[str]:
    label = re.sub(r"\[[^]]*\]", "", label)
    if "(" not in label:
        return frozenset(label.split(":"))
    return frozenset(quoted or bare for quoted, bare in _NAME.findall(label))
