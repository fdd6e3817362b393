"""What every format boils down to, and the checks that they share."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pymc_slm.common import warn
from pymc_slm.weights.ids import IdLookup, match_ids, show


class Listing(NamedTuple):
    """The links of a file, in the file's order."""

    n: int | None  # the number of areas that the header claims
    ids: pd.Index  # the areas that the file mentions
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    place: Callable[[int], str]  # the file and line of a link

    def fail(self, link: int, problem: str) -> NoReturn:
        """Raise an error about this link."""
        row, column = self.ids[[self.rows[link], self.columns[link]]].tolist()
        raise ValueError(f"{self.place(link)}: the link {row!r} -> {column!r} {problem}")


def check_links(listing: Listing, drops_self_links: bool) -> None:
    """Refuse the first link that has a bad value, is a self-link or comes twice."""
    rows, columns, values = listing.rows, listing.columns, listing.values
    own = rows == columns
    faults = (
        (~np.isfinite(values) & ~own, "has a NaN or infinite weight. Replace it, or remove it."),
        ((values < 0) & ~own, "has a negative weight. Replace it, or remove the link."),
        (
            own & (values != 0) & (not drops_self_links),
            'is a self-link, and W has a zero diagonal. Pass self_links="drop" to leave them out.',
        ),
        (_repeats(_keys(rows, columns, len(listing.ids))), "is a duplicate. List each link once."),
    )
    for bad, problem in faults:
        if bad.any():
            listing.fail(int(bad.argmax()), problem)


def _keys(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    return rows.astype(np.int64) * n + columns


def _repeats(keys: np.ndarray) -> np.ndarray:
    equal = np.diff(np.sort(keys)) == 0  # much faster than hashing, for the usual answer of none
    return pd.Index(keys).duplicated() if equal.any() else equal


def check_ending(listing: Listing, mid_line: bool) -> None:
    """Notice a cut that leaves a well-formed file, by the symmetry that it breaks."""
    rows, columns, n = listing.rows, listing.columns, len(listing.ids)
    if len(rows) < 40 or not (mid_line or (columns == rows[-1]).sum() > (rows == rows[-1]).sum()):
        return
    unanswered = ~np.isin(_keys(rows, columns, n), _keys(columns, rows, n))
    if not unanswered.any() or ((rows != rows[-1]) & (columns != rows[-1]))[unanswered].any():
        return
    message = (
        f"{listing.place(-1)}: the file looks truncated, because all links run both ways except "
        "those of its last area."
    )
    if mid_line:
        raise ValueError(f"{message} If it is complete, end its last line with a line break.")
    warn(message)


def all_ids(listing: Listing, given: pd.Index | None) -> pd.Index:
    """The file's ids, followed by those of the islands that it leaves out."""
    ids = listing.ids
    n = listing.n or len(ids if given is None else given)
    if len(ids) > n:
        surplus = np.flatnonzero((listing.rows >= n) | (listing.columns >= n))[0]
        listing.fail(surplus, f"goes past the {n:,} areas expected: the file has {len(ids):,}.")
    if given is not None and len(given) != n:
        raise ValueError(f"There are {len(given):,} ids for the {n:,} areas of the file.")
    if len(ids) == n:
        return ids
    starts = [s for s in (0, 1) if ids.dtype == np.int64 and ((ids >= s) & (ids < s + n)).all()]
    if given is not None and (len(starts) != 1 or (IdLookup(given).find(ids) >= 0).all()):
        linked = given[match_ids(ids, given)]
        return linked.append(given[~given.isin(linked)])
    if len(starts) == 1:
        return ids.append(pd.RangeIndex(starts[0], starts[0] + n).difference(ids))
    raise ValueError(
        f"{listing.place(-1)}: the file ends having named {len(ids):,} of its {n:,} areas "
        f"({show(ids)}). It is truncated, or leaves out islands whose ids cannot be told: in that "
        "case pass ids= with the ids of all areas."
    )
