"""The cells of a delimited text file or of a workbook's sheet, and the numbers in them."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from pymc_slm.weights import limits
from pymc_slm.weights.files.words import whole_number
from pymc_slm.weights.ids import show

WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Commas come last, since the others leave them free to be decimal marks.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 50
_NUMBER = re.compile(r"(?i)[-+\u2212]?[.,]?\d[\d.,' \u202f\u2019]*(e[-+]?\d+)? ?%?|true|false")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:\%s\d{3})+"
# Added to a workbook's fractions, so that 1.125 is never taken for 1125.
_EXACT = "e0"
_WORDS = {"true": "1", "false": "0", "": "nan"}


def is_number(cell: str) -> bool:
    """Whether the cell is a number under some convention."""
    return bool(_NUMBER.fullmatch(cell))


@dataclass(frozen=True)
class Cells:
    """A rectangle of trimmed text, without the blank rows and columns of its file."""

    text: np.ndarray
    lines: np.ndarray  # of each row, in the file
    name: str
    decimal: str | None  # the mark, where it is known
    separator: str | None = None  # None in a workbook

    def part(self, rows: slice | np.ndarray, columns: slice | Sequence[int]) -> "Cells":
        return replace(self, text=self.text[rows][:, columns], lines=self.lines[rows])

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def fail(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(row)}: {problem}")

    def labels(self) -> pd.Index:
        """The cells as ids, row by row: integers if all are. Zero-padded codes stay text."""
        codes, names = pd.factorize(self.text.ravel())
        for code, name in enumerate(names):
            if not name or re.fullmatch(r"\d([.,]\d+)?E\+\d\d", name):
                problem = f"the id {name} has been rounded" if name else "an id is missing"
                self.fail(self._row_of(codes, code), f"{problem}. Write every id in full, as text.")
        if not self.separator:
            names = np.array([re.sub(rf"(?<=[.,])(\d+){_EXACT}$", r"\1", name) for name in names])
        # A spreadsheet formats whole columns, ids too, with decimals or with marks of thousands.
        marks = "., " if self.separator == ";" or self.decimal == "," else ", "
        grouped = re.compile(rf"[1-9]\d{{0,2}}([{marks}\u202f]\d{{3}})+")
        plain = (re.sub(r"\D", "", name) if grouped.fullmatch(name) else name for name in names)
        numbers = [whole_number(re.sub(r",00?$", "", name)) for name in plain]
        return pd.Index(names.tolist() if None in numbers else numbers)[codes]

    def numbers(self, what: str = "a weight", remedy: str = "Write 0 for no link.") -> np.ndarray:
        """The cells as floats, with NaN for blanks."""
        codes, names = pd.factorize(self.text.ravel())
        mark, values = self.decimal or self._decimal_mark(codes, names), np.empty(len(names))
        for code, name in enumerate(names):
            try:
                values[code] = float(name) if self._is_stored(name) else _to_float(name, mark)
            except ValueError:
                reason = f", with {mark!r} as the decimal mark" if is_number(name) else ""
                problem = f"expected {what}, but found {name[:60]!r}{reason}. {remedy}"
                self.fail(self._row_of(codes, code), problem)
        return values[codes].reshape(self.text.shape)

    def _is_stored(self, cell: str) -> bool:
        """Whether a workbook held it as a number, which says nothing of the marks in its text."""
        return not self.separator and bool(re.fullmatch(r"-?\d+(\.\d+)?e[-+]?\d+", cell))

    def _row_of(self, codes: np.ndarray, code: int) -> int:
        return int((codes == code).argmax()) // self.text.shape[1]

    def _decimal_mark(self, codes: np.ndarray, names: np.ndarray) -> str:
        doubtful = None
        for code, name in enumerate(names):
            if (
                not (marks := re.findall("[.,]", name))
                or not is_number(name)
                or self._is_stored(name)
            ):
                continue
            if not re.fullmatch(_GROUPED % marks[-1], name):
                return marks[-1]
            if len(marks) > 1:
                return "," if marks[-1] == "." else "."
            # Semicolons come from the countries that write a thousand as 1.000.
            if doubtful is None and (marks[-1] == "," or self.separator in (";", None)):
                doubtful = code
        if doubtful is not None:
            self.fail(
                self._row_of(codes, doubtful),
                f"{names[doubtful]!r} could have a decimal mark or a mark of thousands. Pass "
                'decimal="," or decimal=".".',
            )
        return "."


def _to_float(cell: str, mark: str) -> float:
    if cell.endswith("%") and is_number(cell):
        return _to_float(cell[:-1].strip(), mark) / 100
    whole, point, rest = _WORDS.get(cell.lower(), cell).replace("\u2212", "-").partition(mark)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' \u202f\u2019]\d{3})+", whole):
        whole = re.sub(r"[^-\d]", "", whole)
    if "." in whole or "_" in cell:
        raise ValueError(cell)
    return float(whole + "." * len(point) + rest)


def separator_of(text: str) -> str | None:
    """The mark that splits most of the first lines, or None if that takes spaces."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        return declared[1]
    lines = list(islice(filter(str.strip, io.StringIO(text[: 2**22])), _SAMPLE_LINES))
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    # Among spaces, a comma between digits is a decimal mark.
    if all(re.fullmatch(r"[^,]*( +[^ ,]+| +\d+,\d+)+\s*", line) for line in bare[-5:]):
        bare = [line.replace(",", "") for line in bare]
    splitting = (m for m in _SEPARATORS if 2 * sum(m in line for line in bare) >= len(bare) > 0)
    return next(splitting, None)


def split_text(text: str, name: str, decimal: str | None) -> Cells:
    """The cells of a CSV file, or of one with another separator."""
    separator = separator_of(text) or " "
    lines = (line.strip() + "\n" if separator == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{name}, line {reader.line_num}: {error}. Is a quote open?") from None
    return replace(_table(rows, name, decimal), separator=separator)


def read_sheet(raw: bytes, name: str, sheet: str | int | None, decimal: str | None) -> Cells:
    """The cells of an Excel or OpenDocument sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            if size > limits.MAX_FILE_BYTES:
                raise ValueError(
                    f"{name} unpacks past the limit of {limits.MAX_FILE_BYTES:,} bytes."
                )
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = book.sheet_names
        wanted = [t for at, t in enumerate(titles) if sheet is None or sheet in (at, t)]
        filled = [found for found in map(book.get_sheet_by_name, wanted) if found.height]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} is not a workbook that can be opened ({error}). If it is a zip archive, "
            "extract its files; if it has a password or is damaged, save it again."
        ) from None
    if len(filled) != 1:
        raise ValueError(
            f"{name} has the sheets {show(titles, 20)}. Pass sheet= with the name of the one that "
            "holds the table."
        )
    values = filled[0].to_python(skip_empty_area=False)
    rows = ([*map(_spell, row)] for row in values)
    return _table(enumerate(rows, 1), name, decimal)


def _spell(value: object) -> str:
    if not isinstance(value, float):
        return str(value).replace("\xa0", " ")
    if value.is_integer():
        return str(int(value))
    return repr(value) + ("" if "e" in repr(value) else _EXACT)


def _table(numbered: Iterable[tuple[int, list[str]]], name: str, decimal: str | None) -> Cells:
    rows = [(line, row) for line, row in numbered if "".join(row).strip()]
    rows = rows[_count_notes(rows, from_top=True) :]
    rows = rows[: len(rows) - _count_notes(rows[::-1], from_top=False)]
    if not rows:
        raise ValueError(f"{name}, line 1: the file holds no table.")
    width = max(len(row) for _, row in rows)
    if width * len(rows) > limits.MAX_CELLS:
        raise ValueError(f"{name} is past the limit of {limits.MAX_CELLS:,} cells. Use a GWT file.")
    text = np.array([row + [""] * (width - len(row)) for _, row in rows], dtype=object)
    codes, names = pd.factorize(text.ravel())
    # ="01001" and '01001 are how people keep a spreadsheet from dropping zeros.
    names = [
        re.sub(r'^="(.*)"$|^\'(\d+)$', r"\1\2", cell.strip(" \t\n\xa0\u200b")) for cell in names
    ]
    names = [unicodedata.normalize("NFC", cell) for cell in names]
    text = np.array(names, dtype=object)[codes].reshape(text.shape)
    lines = np.array([line for line, _ in rows])
    return Cells(text[:, (text != "").any(axis=0)], lines, name, decimal)


def _count_notes(rows: list[tuple[int, list[str]]], from_top: bool) -> int:
    """How many of the first rows are a title, or notes that a blank row sets apart."""
    count = 0
    for at, ((line, row), (following, _)) in enumerate(
        zip(rows, islice(rows, 1, None), strict=False)
    ):
        filled = [cell.strip() for cell in row if cell.strip()]
        is_comment = filled[0].startswith("# ")
        if not is_comment and (len(filled) > 1 or is_number(filled[0])):
            break
        if from_top or is_comment or line - following > 1:
            count = at + 1
    return count
