"""Text files with a record for each area: its id, a count, and that many neighbours.

GAL files put the list on a line of its own. R-INLA graphs ignore line breaks.
"""

import numpy as np

from pymc_slm.weights.files.listing import Listing
from pymc_slm.weights.files.words import Words
from pymc_slm.weights.ids import first_number
from pymc_slm.weights.limits import check_size


def has_long_header(words: Words) -> bool:
    """Whether the first line is "0 n layer key". Some old files have 1 for that flag."""
    width = words.widths[0]
    return (width > 1 and words[0] == "0") or (width > 3 and words[0] == "1")


def read_header(words: Words) -> int:
    """The number of areas, from the first line of a GAL or GWT file: "n", or "0 n layer key"."""
    if words.widths[0] > 1 and not has_long_header(words):
        words.fail(0, 'expected a header: the number of areas n, or "0 n layer key".')
    n = words.count(min(1, words.widths[0] - 1), "a header with the number of areas")
    check_size(n, place=words.place(0))
    return n


def read_gal(words: Words, escaped_text: bool, may_omit_islands: bool) -> Listing:
    """The links of a GAL file."""
    n = read_header(words)
    records = _find_records(words, int(words.widths[0]), n, by_line=True)
    if len(records) < n and not may_omit_islands:
        problem = (
            f"the file ends after {len(records):,} of its {n:,} areas. It is truncated, or leaves "
            "out islands: in that case pass ids= with the ids of all areas."
        )
        _fail_record(words, records.tolist(), len(words) - 1, problem)
    return _list_links(words, records, n, escaped_text)


def read_graph(words: Words) -> Listing:
    """The links of an R-INLA graph."""
    n = words.count(0, "the number of areas")
    check_size(n, place=words.place(0))
    try:
        return _read_graph(words, n, by_line=False)
    except ValueError:
        if words.widths[0] > 1:
            raise
    # A wrong count derails the reading far below. Line breaks show where it went wrong.
    return _read_graph(words, n, by_line=True)


def _read_graph(words: Words, n: int, by_line: bool) -> Listing:
    records = _find_records(words, 1, n, by_line)
    if len(records) < n:
        words.fail(-1, f"the file is truncated: it ends after {len(records):,} of {n:,} areas.")
    listing = _list_links(words, records, n, escaped_text=False)
    if first_number(listing.ids) is None:
        numbers = words.digits(records)
        at = records[((numbers < 0) | (numbers >= n + (numbers != 0).all())).argmax()]
        words.fail(at, f"a graph numbers its {n:,} areas from 0 or from 1, but has {words[at]!r}.")
    return listing


def _find_records(words: Words, at: int, n: int, by_line: bool) -> np.ndarray:
    """The position of the first word of each record."""
    end = len(words)
    counts, lines = memoryview(words.digits(slice(None))), memoryview(words.lines)
    records: list[int] = []
    while at < end:
        if len(records) == n:
            words.fail(at, f"the file goes on after the {n:,} areas that its header announces.")
        if at + 1 == end or (by_line and lines[at] != lines[at + 1]):
            problem = f"expected an id and its number of neighbours, but found only {words[at]!r}."
            _fail_record(words, records, at, problem)
        count = counts[at + 1]
        if count < 0:
            count = words.count(at + 1, f"the number of neighbours of {words[at]!r}")
        after = at + 2 + count
        if after > end:
            problem = f"the file ends before the {count:,} neighbours of {words[at]!r} are listed."
            _fail_record(words, records, at, f"{problem} It is truncated, or that count is wrong.")
        if by_line and after < end and lines[after] == lines[after - 1]:
            problem = f"{words[at]!r} has a count of {count:,}, but another number of neighbours."
            _fail_record(words, records, at, problem)
        records.append(at)
        at = after
    return np.array(records, dtype=np.int64)


def _fail_record(words: Words, records: list[int], at: int, problem: str) -> None:
    """Blame the record, or the first one whose count made it swallow the start of the next."""
    starts = np.array([*records, at])
    spans = words.lines[starts[1:] - 1] - words.lines[starts[:-1]]
    wrapped = np.flatnonzero(spans > 1)
    if 0 < len(wrapped) <= 2:
        first = int(starts[wrapped[0]])
        words.fail(
            first,
            f"{words[first]!r} seems to list fewer neighbours than its count, {words[first + 1]}, "
            f"because on line {words.lines[at]} {problem}",
        )
    words.fail(at, problem)


def _list_links(words: Words, records: np.ndarray, n: int, escaped_text: bool) -> Listing:
    if not len(records):
        words.fail(-1, "the file is truncated: it ends after its header.")
    listed = np.arange(len(words)) > records[0]
    listed[records] = listed[records + 1] = False
    neighbours = np.flatnonzero(listed)
    codes, ids = words.labels(np.concatenate([records, neighbours]), escaped_text)
    areas, columns = np.arange(len(records)), codes[len(records) :]
    if (again := records[codes[: len(records)] != areas]).size:
        words.fail(again[0], f"a duplicate record for {words[again[0]]!r}. Give each area one.")
    if (unknown := neighbours[columns >= len(records)]).size:
        words.fail(unknown[0], f"the neighbour {words[unknown[0]]!r} has no record of its own.")
    rows = np.repeat(areas, np.diff(records, append=len(words)) - 2)
    return Listing(n, ids, rows, columns, np.ones(len(rows)), words.places(neighbours))
