"""Text files with a line for each link: GWT, ArcGIS text and Matrix Market."""

import numpy as np
import pandas as pd

from pymc_slm.weights.files.listing import Listing
from pymc_slm.weights.files.neighbours import read_header
from pymc_slm.weights.files.words import Words
from pymc_slm.weights.limits import check_size


def _body(words: Words, width: int, layout: str) -> np.ndarray:
    """The first word of each line below the header, all of which must have this many words."""
    firsts, widths = words.firsts[1:], words.widths[1:]
    if (bad := np.flatnonzero(widths != width)).size:
        hint = " The file looks truncated." if bad[0] == len(firsts) - 1 else ""
        words.fail(firsts[bad[0]], f"expected {layout}, but found {widths[bad[0]]} values.{hint}")
    return firsts


def read_gwt(words: Words, escaped_text: bool, counted: bool) -> Listing:
    """The links of a GWT file, or of an ArcGIS file, whose header does not count the areas."""
    n = read_header(words) if counted else None
    firsts = _body(words, 3, "two ids and a value")
    if not len(firsts):
        words.fail(-1, "the file is truncated: it ends after its header.")
    codes, ids = words.labels(np.concatenate([firsts, firsts + 1]), escaped_text)
    rows, columns = np.split(codes, 2)
    return Listing(n, ids, rows, columns, words.numbers(firsts + 2), words.places(firsts))


def check_origins(listing: Listing) -> None:
    """Refuse a GWT file in which the areas that should come last have lost their lines."""
    starters = listing.rows.max() + 1
    silent = listing.ids[starters:]
    if len(silent) and (silent.dtype != np.int64 or silent.max() > listing.ids[listing.rows[-1]]):
        last = silent.max()
        raise ValueError(
            f"{listing.place(-1)}: the file looks truncated, because it ends with no line for "
            f"{last}, which is the neighbour of other areas. If that area has no neighbours "
            f'itself, add the line "{last} {last} 0".'
        )


def read_matrix_market(words: Words, banner: str) -> Listing:
    """The entries of a Matrix Market file, whose banner and comments are not among the words."""
    layout, field, symmetry = (banner.lower().split() + [""] * 5)[2:5]
    if (
        layout not in ("coordinate", "array")
        or field not in ("real", "double", "integer", "unsigned-integer", "pattern")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(
            f'{words.name}, line 1: expected a banner like "%%MatrixMarket matrix coordinate real '
            'general". Weights are real, integer or pattern, and general or symmetric.'
        )
    if words.widths[0] != (3 if layout == "coordinate" else 2):
        words.fail(0, "expected the numbers of rows, columns and (unless an array) entries.")
    n, columns = words.count(0, "the number of rows"), words.count(1, "the number of columns")
    if n != columns:
        words.fail(0, f"a weights matrix must be square, not {n:,} by {columns:,}.")
    if layout == "coordinate":
        firsts, row, column, values = _read_coordinates(words, n, field == "pattern")
    else:
        is_whole = symmetry == "general"
        firsts = _entries(words, n, n * n if is_whole else n * (n + 1) // 2, 1, "one weight")
        column, row = np.divmod(np.arange(n * n), n) if is_whole else np.triu_indices(n)
        values = words.numbers(firsts)
    if symmetry == "symmetric":
        off = row != column
        row, column = np.append(row, column[off]), np.append(column, row[off])
        values, firsts = np.append(values, values[off]), np.append(firsts, firsts[off])
    return Listing(n, pd.RangeIndex(1, n + 1), row, column, values, words.places(firsts))


def _entries(words: Words, n: int, expected: int, width: int, layout: str) -> np.ndarray:
    check_size(n, expected, words.place(0))
    firsts = _body(words, width, layout)
    if len(firsts) < expected:
        words.fail(-1, f"the file is truncated: it has {len(firsts):,} of {expected:,} entries.")
    if len(firsts) > expected:
        words.fail(firsts[expected], f"the file goes on after its {expected:,} entries.")
    return firsts


def _read_coordinates(words: Words, n: int, pattern: bool) -> tuple[np.ndarray, ...]:
    expected = words.count(2, "the number of entries")
    layout = "a row and a column" if pattern else "a row, a column and a weight"
    firsts = _entries(words, n, expected, 2 if pattern else 3, layout)
    rows, columns = words.digits(firsts), words.digits(firsts + 1)
    if (bad := firsts[(np.minimum(rows, columns) < 1) | (np.maximum(rows, columns) > n)]).size:
        words.fail(bad[0], f"rows and columns must be numbered from 1 to {n}.")
    values = np.ones(expected) if pattern else words.numbers(firsts + 2)
    return firsts, rows - 1, columns - 1, values
