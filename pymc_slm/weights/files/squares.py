"""Cells that hold a square matrix, with labels on both sides, one side or neither."""

import re

import numpy as np
import pandas as pd

from pymc_slm.files.cells import ERROR, UNCALCULATED, Cells, is_number
from pymc_slm.weights.files.listing import Listing
from pymc_slm.weights.ids import IdLookup, show

ALL, FIRST, REST = slice(None), slice(1), slice(1, None)
# A cell that leaves a matrix a matrix. On the diagonal it is no link: 1 / distance fails there.
_VOID = re.compile(rf"(?i)|-|\u2013|na|nan|false|0([.,]0*)?%?|{ERROR}|{UNCALCULATED}")
_TOTAL = re.compile(r"(?i)(grand |row |column )?(total|sum)s?")


def is_matrix(cells: Cells) -> bool:
    """Whether the cells are a matrix, as against a short list of links of the same shape."""
    text, (height, width) = cells.text, cells.text.shape
    if abs(height - width) > 1 or min(height, width) < 2:
        return False
    has_header, has_stub = _margins(cells)
    body = text[int(has_header) :, int(has_stub) :]
    top, side = (set(map(str.casefold, labels)) for labels in (text[0, 1:], text[1:, 0]))
    if has_header and has_stub and top == side:
        return True
    if not all(is_number(cell) or _VOID.fullmatch(cell) for cell in body[:3, :3].ravel()):
        return width > 5
    return width > 3 or (len(body) > 1 and all(map(_VOID.fullmatch, body.diagonal())))


def read_matrix(cells: Cells) -> tuple[Listing, bool]:
    """The links of a matrix, and whether it names its areas."""
    has_header, has_stub = _margins(cells)
    rows, columns = REST if has_header else ALL, REST if has_stub else ALL
    body = cells.part(rows, columns)
    n = len(body.text)
    top = _unique_labels(cells.part(FIRST, columns)) if has_header else None
    side = _unique_labels(cells.part(rows, FIRST)) if has_stub else None
    ids, order = _match(cells, side, top, n)
    body = body.part(ALL, order.tolist())

    own = np.eye(n, dtype=bool)
    body.text[own] = ["0" if _VOID.fullmatch(cell) else cell for cell in body.text[own]]
    values, blank = body.numbers(), body.text == ""
    if blank.any() and (ids is None or (values[~own] == 0).any() or blank[~own].all()):
        body.fail(
            int(blank.any(axis=1).argmax()),
            "a cell is empty. Write 0 for no link. Blanks stand for zeros only "
            "in a labelled matrix that has no others.",
        )
    i, j = np.nonzero((values != 0) & ~blank)
    labels = pd.RangeIndex(n) if ids is None else ids
    return Listing(n, labels, i, j, values[i, j], lambda link: body.place(i[link])), ids is not None


def _margins(cells: Cells) -> tuple[bool, bool]:
    """Whether the first row holds labels, and whether the first column does."""
    text, (height, width) = cells.text, cells.text.shape
    if height != width:
        return height > width, width > height
    top, side = text[0, 1:], text[1:, 0]
    if not is_number(text[0, 0]) and (text.diagonal() != text[0, 0]).any():
        return True, True
    if not all(is_number(cell) or _VOID.fullmatch(cell) for cell in [*top, *side]):
        return True, True
    # The first row of a symmetric matrix equals its first column, as labels would.
    if not (all(map(str.isdecimal, top)) and set(top) == set(side) and len(set(top)) == len(top)):
        return False, False
    labels = np.array([float(cell) for cell in top])
    largest = max(float(re.sub(r"\D.*", "", cell) or 0) for cell in set(text[1:, 1:].ravel()))
    if is_number(text[0, 0]):
        return (height > 4 and largest < 2,) * 2
    if largest >= max(2, labels.min()) and np.ptp(labels) != len(labels) - 1:
        cells.fail(0, 'this could be labels or weights. Write "id" or 0 in the top left cell.')
    return True, True


def _unique_labels(cells: Cells) -> pd.Index:
    labels = cells.labels()
    if not labels.is_unique:
        cells.fail(
            0,
            f"the labels {show(labels[labels.duplicated()].unique())} come twice. If these are "
            "weights, the matrix is not square: it has lost a row or a column.",
        )
    if _TOTAL.fullmatch(str(labels[-1])):
        cells.fail(-1, f"{labels[-1]!r} is not an area. Remove the totals.")
    return labels


def _match(
    cells: Cells, side: pd.Index | None, top: pd.Index | None, n: int
) -> tuple[pd.Index | None, np.ndarray]:
    """The ids, if any, and the column that belongs to each row."""
    if side is not None and top is not None:
        # R puts an X before a name that starts with a digit, and dots for spaces and signs.
        as_in_r = side.astype("str").str.replace(r"\W", ".", regex=True)
        for names in (side, as_in_r.str.replace(r"^(?=\d)", "X", regex=True)):
            order = IdLookup(top).find(names)
            if np.array_equal(np.sort(order), np.arange(n)):
                return side, order
        lower = top.astype("str").str.casefold()
        if lower.is_unique and sorted(lower) == sorted(wanted := side.astype("str").str.casefold()):
            return side, lower.get_indexer(wanted)
        if not (_only_count(side) or _only_count(top)):
            cells.fail(
                0,
                f"the rows {show(side[IdLookup(top).find(side) < 0])} have no column of the same "
                "label. Label the rows and the columns of a matrix alike. For a list of links with "
                "other columns, use Weights.from_edges.",
            )
    given = [labels for labels in (side, top) if labels is not None]
    named = [labels for labels in given if not _only_count(labels)]
    named += [labels for labels in given if labels.dtype == np.int64]
    if named and named[0].inferred_type == "string" and named[0].str.fullmatch(r"0[.,]\d+").any():
        cells.fail(0, "expected labels, but found weights. The matrix has lost a row or a column.")
    return (named[0] if named else None), np.arange(n)


def _only_count(labels: pd.Index) -> bool:
    """Whether these are labels such as V1, V2, ..., which programs give to what has none."""
    counts = labels.astype("str").str.replace(r"^(V|X|[Cc]ol(umn)?[ _]?|Var)", "", regex=True)
    return any(list(counts) == [str(at + first) for at in range(len(labels))] for first in (0, 1))
