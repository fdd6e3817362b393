"""Cells that hold weights: a matrix, or a list of links with or without a header."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.files.cells import Cells, is_number
from pymc_slm.weights.edges import number_ends
from pymc_slm.weights.files.listing import Listing
from pymc_slm.weights.files.squares import ALL, REST, is_matrix, read_matrix
from pymc_slm.weights.ids import as_labels, show

_ROLES = {
    "source": r"from|source|src|origin|orig|focal|i|row",
    "target": r"to|target|dst|dest|destination|neighbou?r|nbr|nid|j|col|column",
    "weight": r"weights?|w|wij|value",
}
_DISTANCE = re.compile(r"(?i)(?<!inv)(?<!inv.)(?<!inverse.)dist|(\b|_)(km|miles|minutes)\b")
_BY_HAND = "or read it with pandas and name the columns in Weights.from_edges."


def read_table(cells: Cells, values: str | None) -> tuple[str, Listing]:
    """The links, and the form that held them: "edges", "matrix" or "unlabelled"."""
    cells = _with_corner(cells.rows(slice(cells.count_notes(from_top=True), None)))
    is_named = names_ends(cells.text[0])
    # Areas too may be called i and j, but then they label the rows.
    top, side = cells.text[0, 1:], cells.text[1:, 0]
    is_listing = is_named and len(top) < 5 and not set(top) <= set(side)
    if is_matrix(cells) and not is_listing:
        listing, labelled = read_matrix(cells)
        return "matrix" if labelled else "unlabelled", listing
    if cells.text[0, 0] in ("", "Unnamed: 0") and cells.text.shape[1] > 2:
        cells = cells.part(ALL, REST)  # the row names that R and pandas write
    if cells.text.shape[1] < 2:
        cells.fail(0, "expected a list of links or a square matrix, but found one column.")
    if cells.text.shape[1] == 2 and not is_named:
        _refuse_one_end(cells)
    if not _has_header(cells):
        return "edges", _read_links(_unnamed_columns(cells, ALL, values))
    if len(cells.text) == 1:
        cells.fail(0, "the file ends after its header.")
    chosen = cells.part(ALL, _named_columns(cells)) if is_named else cells
    if values is None and chosen.text.shape[1] == 3 and _DISTANCE.search(chosen.text[0, 2]):
        cells.fail(
            0,
            f"{chosen.text[0, 2]!r} seems to hold distances, by which far areas would count the "
            'most. Pass values="distances" to count all neighbours alike, or values="weights".',
        )
    body = chosen.part(REST, ALL) if is_named else _unnamed_columns(cells, REST, values)
    return "edges", _read_links(body)


def names_ends(row: Sequence[str] | np.ndarray) -> bool:
    """Whether this is a header that says where links start and end."""
    return {"source", "target"} <= set(map(_role, row))


def _refuse_one_end(cells: Cells) -> None:
    """Two columns are a link's two ends, and not one end and a weight."""
    first, body = cells.text[0], cells.text[1:]
    is_value = [_role(name) == "weight" or bool(_DISTANCE.search(name)) for name in first]
    is_end = [_role(name) in ("source", "target") for name in first]
    fractions = [any(re.fullmatch(r"0[.,]\d+(e[-+]?\d+)?", c) for c in set(own)) for own in body.T]
    # Under a header such as "v,w", the same ids come in both columns.
    are_apart = len(set(body[:, 0]) & set(body[:, 1])) < len(set(body[:, 0])) / 2
    is_header = not set(first) & set(body.ravel())
    if sum(fractions) == 1 or (is_header and sum(is_value) == 1 and (any(is_end) or are_apart)):
        cells.fail(
            0,
            f"the columns {show(first)} seem to hold one id and a weight, and a link needs two "
            'ids. Add the other, under the header "from,to,weight".',
        )


def _with_corner(cells: Cells) -> Cells:
    """A header that starts a cell early, as that of R's write.table does in a spreadsheet."""
    text = cells.text
    if len(text) > 2 and text[0, -1] == "" and all(text[0, :-1]) and all(text[1:, -1]):
        is_counted = list(text[1:, 0]) == [str(row) for row in range(1, len(text))]
        if is_counted or len(text) == text.shape[1]:
            return replace(cells, text=np.vstack([np.roll(text[0], 1), text[1:]]))
    return cells


def _role(name: str) -> str | None:
    words = re.split(r"[\W_]+", name.lower())
    roles = [
        role
        for role, pattern in _ROLES.items()
        if any(re.fullmatch(pattern, word) for word in words if len(word) > 1 or len(words) == 1)
    ]
    return roles[0] if len(roles) == 1 else None


def _has_header(cells: Cells) -> bool:
    first, ends = cells.text[0], cells.text[1:, :2]
    if len(first) > 2 and any(cell and not is_number(cell) for cell in first[2:]):
        return not set(first[:2]) <= set(ends.ravel())
    strangers = [cell for cell in first[:2] if cell and not (ends == cell).any()]
    if list(first) == ["0", "1", "2"][: len(first)] and "0" in strangers and len(ends) > 2:
        cells.fail(0, 'this could be a link or a header. Start the file with "from,to".')
    if len(first) > 2 or any(map(is_number, first)) or len(strangers) < 2:
        return False
    if any(map(_role, first)) or all(map(is_number, ends[:20, 0])) and len(ends):
        return True
    if len(ends) and set(map(tuple, ends)) >= {(b, a) for a, b in ends if b}:
        return True  # as a link, it would be the only one without its reverse
    cells.fail(0, f'{show(first)} could be a link or a header. Start the file with "from,to".')


def _named_columns(cells: Cells) -> list[int]:
    header = cells.text[0].tolist()
    roles = [_role(name) for name in header]
    others = [at for at, role in enumerate(roles) if role is None]
    if "" in header:
        row = int((cells.text[:, header.index("")] != "").argmax())
        cells.fail(row, "there are more values than names in the header. Quote decimal commas.")
    if any(roles.count(role) > 1 for role in _ROLES) or ("weight" not in roles and len(others) > 1):
        cells.fail(
            0,
            f"cannot tell which of the columns {show(header, 10)} to use. Keep only the two ids "
            f"and the weight, {_BY_HAND}",
        )
    ends = [roles.index("source"), roles.index("target")]
    if "weight" in roles:
        return [*ends, roles.index("weight")]
    # A column before the ids numbers the links, and one after them weighs them.
    if others and others[0] < max(ends):
        cells.fail(0, f'name the column {header[others[0]]!r} "weight", or remove it, {_BY_HAND}')
    return ends + others


def _unnamed_columns(cells: Cells, rows: slice, values: str | None) -> Cells:
    height, width = cells.text.shape
    if width > 3:
        cells.fail(
            int((cells.text[:, 3] != "").argmax()),
            f"{height:,} rows of {width:,} values are neither a square matrix nor a list of links. "
            f'Name the columns "from", "to" and "weight", {_BY_HAND}',
        )
    if width == 3 and rows == REST and "weight" in map(_role, cells.text[0, :2]):
        cells.fail(0, f"expected the two ids first and the weight last. Move it, {_BY_HAND}")
    body = cells.part(rows, ALL)
    if width == 3 and values is None and len(set(body.text[:, 0])) == len(body.text) > 3:
        third = set(body.text[:, 2]) - {""}
        if len(third) > 1 and third <= set(body.text[:, :2].ravel()):
            body.fail(
                0,
                "the third column seems to hold ids. List one link in each row, as two ids and "
                'perhaps a weight. If these are weights, pass values="weights".',
            )
    return body


def _read_links(cells: Cells) -> Listing:
    text = cells.text.copy()
    alone = text[:, 1] == ""  # an island, which is kept as a link to itself of weight 0
    text[alone, 1] = text[alone, 0]
    weights = cells.part(ALL, [2]).numbers()[:, 0] if text.shape[1] == 3 else 1.0 - alone
    if (lost := alone & (weights > 0)).any():
        cells.fail(int(lost.argmax()), "this link has a weight but no second id.")
    if text.shape[1] == 3 and (blank := ~alone & (text[:, 2] == "")).any():
        cells.fail(int(blank.argmax()), "the weight is empty. Write 0 for no link.")
    ends: pd.Index = replace(cells, text=text[:, :2]).labels()
    # Among numbered areas, a line of text is no island.
    notes = [row for row in np.flatnonzero(alone).tolist() if not is_number(text[row, 0])]
    if notes and all(map(is_number, set(text[~alone, 0]))):
        cells.fail(notes[0], f"expected a link, but found {text[notes[0], 0][:60]!r}.")
    ids, rows, columns = number_ends(as_labels(ends[::2]), as_labels(ends[1::2]))
    return Listing(None, ids, rows, columns, np.where(alone, 0, weights), cells.place)
