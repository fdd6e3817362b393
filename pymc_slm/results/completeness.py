"""Which groups a result should have, so that one that has lost some is noticed."""

import json

import xarray as xr

from pymc_slm.common import warn
from pymc_slm.results.migration import implied_groups

_LISTED = "pymc_slm_groups"
# The variables of a group without which it was cut off while being written.
_NEEDED = {
    "impacts": {"total", "term"},
    "impact_marginals": {"total.mean", "total.cdf", "term"},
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
        expected = implied_groups(result) if from_file else []
    groups = result.children
    return [
        name
        for name in expected
        if name != "specification"  # which users are told to remove
        if name not in groups
        or (from_file and not _NEEDED.get(name, set()) <= _stems(groups[name]))
    ]


def _stems(group: xr.DataTree) -> set[str]:
    """Its variables' names, less any response's."""
    return {str(name).rpartition("::")[2] for name in group.variables}


def report_missing(result: xr.DataTree) -> None:
    """Warn if the result is incomplete."""
    is_excerpt = "impacts" in result.children and not result.children["posterior"].variables
    if not is_excerpt and (missing := missing_groups(result)):
        warn(
            f"This result is incomplete: it has lost {', '.join(missing)}, as happens when saving "
            "is interrupted. Fit again and write it with slm.save. If you removed them yourself, "
            "slm.save and slm.load give a result that expects only what is left."
        )
