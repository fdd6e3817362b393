"""The cells of a CSV file, or of one with another separator."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import islice

from pymc_slm.files.cells import Cells, Row, is_number

# In order of preference. Commas and spaces come last, since they also stand inside values.
_SEPARATORS = "\t;|, "
_SAMPLE_LINES = 50
_END = "\0"  # which no text holds

# How many of the names that a reader looks for are among these cells.
type Naming = Callable[[Sequence[str]], int]


def separator_of(text: str, naming: Naming) -> str:
    """The mark between cells, among those that the header holds."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        return declared[1]
    filled = (line for line in io.StringIO(text[: 2**22]) if line.strip() and line[:2] != "# ")
    lines = list(islice(filled, _SAMPLE_LINES)) or text[: 2**22].splitlines()[-1:] or [""]
    counts = [naming([c.strip(' "\n') for c in re.split("[\t;|,]", line)]) for line in lines]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    header = "".join(line for line, count in zip(bare, counts, strict=True) if count == max(counts))
    # Among spaces, a comma between digits is a decimal mark.
    if all(re.fullmatch(r"[^,]*( +[^ ,]+| +\d+,\d+)+\s*", line) for line in bare[-5:]):
        header = header.replace(",", "")
    # One usual line is the sample: titles, notes and short rows make the sniffer give up.
    patterns = (re.sub("[^\t;|,]+", "x", line) for line in bare)
    usual = sorted(patterns, key=lambda line: (len(line), -line.count(",")))[len(bare) // 2]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    marks = "".join(mark for mark in _SEPARATORS if mark in f"{header} ")
    return sniffer.sniff(f"{usual} x", marks).delimiter


def split_text(text: str, name: str, decimal: str | None, naming: Naming) -> Cells:
    separator = separator_of(text, naming)
    lines = [line.strip() + "\n" if separator == " " else line for line in io.StringIO(text)]
    reader = csv.reader([*lines, _END], delimiter=separator, skipinitialspace=True)
    limit = csv.field_size_limit(len(text) + 2)  # one outline can be most of a file
    try:
        rows = [(reader.line_num, row) for row in reader]
    finally:
        csv.field_size_limit(limit)
    if rows.pop()[1] != [_END]:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(
            f"{name}, line {line}: a quote opens and never closes. Close or remove it."
        )
    rows = [(line, row) for line, row in rows if "".join(row).strip()]
    width = len(rows[len(rows) // 2][1]) if rows else 0
    _add_corner(rows, width, lines, separator)
    for _, row in rows:  # a comment's own commas, as in "# Census, 2020", make no cells
        if row[0].startswith("# ") and len(row) != width and any(map(is_number, row)):
            row[:] = [separator.join(row)]
    return Cells.of(rows, name, decimal, separator)


def _add_corner(rows: list[Row], width: int, lines: list[str], separator: str) -> None:
    """R's write.table leaves out the header's first cell, above the names of the rows."""
    full = [at for at, (_, row) in enumerate(rows) if len(row) == width]
    if len(full) < 2 or full[0] == 0 or len(header := rows[full[0] - 1][1]) != width - 1:
        return
    names = {rows[at][1][0] for at in full}
    # Otherwise the extra value may come from a decimal comma, or from a space in a name.
    is_plain = (
        separator not in ", "
        or (separator == " " and all(map(str.isdecimal, names)))
        or all(lines[rows[at][0] - 1].startswith('"') for at in full)
    )
    if is_plain and len(names) == len(full) and any(rows[at][1][-1] for at in full):
        header.insert(0, "")
