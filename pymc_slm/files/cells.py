"""The cells of a delimited text file or of a workbook's sheet, and the numbers in them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

type Row = tuple[int, list[str]]  # its line in the file, and its cells

MAX_CELLS = 200_000_000
UNCALCULATED = "#UNCALCULATED"  # stands for a formula whose result the workbook does not hold
ERROR = r"#(N/A|[A-Za-z/0_]+[!?])"  # a spreadsheet's error value
_NUMBER = re.compile(r"(?i)[-+\u2212]?[.,]?\d[\d.,' \u202f\u2019]*(e[-+]?\d+)? ?%?|true|false")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:\%s\d{3})+"
# Added to a workbook's fractions, so that 1.125 is never taken for 1125.
EXACT = "e0"
_WORDS = {"true": "1", "false": "0", "": "nan"}
# Besides 17: the "17.0" of pandas, and the "1e+05" that R writes for 100000.
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,18})(\.0+)?|[1-9](\.[0-9]{1,9})?e\+(0[5-9]|1[0-4])")


def whole_number(word: str) -> int | None:
    """The integer that the word spells. Zero-padded codes are text, and give None."""
    if not _WHOLE.fullmatch(word):
        return None
    number = float(word) if "e" in word else int(word.partition(".")[0])
    return int(number) if number == int(number) and -(2**63) <= number < 2**63 else None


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

    @classmethod
    def of(
        cls, numbered: Iterable[Row], name: str, decimal: str | None, separator: str | None = None
    ) -> Cells:
        """Without the notes below the table."""
        rows = [(line, row) for line, row in numbered if "".join(row).strip()]
        if not rows:
            raise ValueError(f"{name}, line 1: the file holds no table.")
        width = max(len(row) for _, row in rows)
        if width * len(rows) > MAX_CELLS:
            raise ValueError(
                f"{name} is past the limit of {MAX_CELLS:,} cells. Use a GWT file for weights, and "
                "Parquet for data."
            )
        text = np.array([row + [""] * (width - len(row)) for _, row in rows], dtype=object)
        codes, names = pd.factorize(text.ravel())
        text = np.array([*map(_trimmed, names)], dtype=object)[codes].reshape(text.shape)
        cells = cls(text, np.array([line for line, _ in rows]), name, decimal, separator)
        return cells.rows(slice(len(text) - cells.count_notes(from_top=False)))

    def part(self, rows: slice | np.ndarray, columns: slice | Sequence[int]) -> Cells:
        return replace(self, text=self.text[rows][:, columns], lines=self.lines[rows])

    def rows(self, rows: slice) -> Cells:
        """These rows, without the columns that only others fill."""
        return self.part(rows, np.flatnonzero((self.text[rows] != "").any(axis=0)).tolist())

    def count_notes(self, from_top: bool) -> int:
        """How many rows at one end are comments, a title, or notes that a blank row sets apart."""
        count, step = 0, 1 if from_top else -1
        text, lines = self.text[::step], self.lines[::step]
        for at, row in enumerate(text[:-1]):
            filled = row[row != ""]
            is_comment = self._is_comment(row, None if from_top else len(text) - 1 - at)
            if not is_comment and (len(filled) > 1 or any(map(is_number, filled))):
                break
            if from_top or is_comment or lines[at] - lines[at + 1] > 1:
                count = at + 1
        return count

    def _is_comment(self, row: np.ndarray, at_end: int | None) -> bool:
        """A label may start with # too, which only the rest of the table can show."""
        first = int((row != "").argmax())
        if not row[first].startswith("# "):
            return False
        usual = self.text[len(self.text) // 2]
        if is_number(usual[first]) or np.count_nonzero(row) == 1:
            return True
        is_marked = np.array([cell.startswith("# ") for cell in self.text[:, first]])
        if (self.text[~is_marked] == row[first]).any():
            return False
        fits = any(
            is_number(one) and is_number(other) for one, other in zip(row, usual, strict=True)
        )
        if fits and (re.fullmatch(r"# \d{1,3}", row[first]) or is_marked[1:].all()):
            return False
        if fits and at_end is not None:
            self.fail(
                at_end,
                f"{row[first][:60]!r} could start a comment or a row. Delete the line if it is a "
                "comment, and otherwise the space after its #.",
            )
        return True

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def fail(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(row)}: {problem}")

    def require_calculated(self) -> None:
        if not self.separator and (rows := (self.text == UNCALCULATED).any(axis=1)).any():
            self.fail(
                int(rows.argmax()),
                "a formula has no stored result. Open the workbook in a spreadsheet, recalculate "
                "it and save it.",
            )

    def labels(self) -> pd.Index:
        """The cells as ids, row by row: integers if all are. Zero-padded codes stay text."""
        self.require_calculated()
        codes, names = pd.factorize(self.text.ravel())
        for code, name in enumerate(names):
            is_rounded = re.fullmatch(r"\d([.,]\d+)?E\+\d\d", name)
            if is_rounded or not name or re.fullmatch(ERROR, name):
                problem = f"the id {name} has been rounded" if is_rounded else "an id is missing"
                self.fail(self._row_of(codes, code), f"{problem}. Write every id in full, as text.")
        if not self.separator:
            names = np.array([re.sub(rf"(?<=[.,])(\d+){EXACT}$", r"\1", name) for name in names])
        # A spreadsheet formats whole columns, ids too, with decimals or with marks of thousands.
        marks = "., " if self.separator == ";" or self.decimal == "," else ", "
        grouped = re.compile(rf"[1-9]\d{{0,2}}([{marks}\u202f]\d{{3}})+")
        plain = (re.sub(r"\D", "", name) if grouped.fullmatch(name) else name for name in names)
        numbers = [whole_number(re.sub(r",00?$", "", name)) for name in plain]
        return pd.Index(names.tolist() if None in numbers else numbers)[codes]

    def numbers(self, what: str = "a weight", remedy: str = "Write 0 for no link.") -> np.ndarray:
        """The cells as floats, with NaN for blanks."""
        codes, names = pd.factorize(self.text.ravel())
        self.require_calculated()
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
            marks = re.findall("[.,]", name)
            if not marks or not is_number(name) or self._is_stored(name):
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


def _trimmed(cell: str) -> str:
    # ="01001" and '01001 are how people keep a spreadsheet from dropping zeros.
    cell = re.sub(r'^="(.*)"$|^\'(\d+)$', r"\1\2", cell.strip(" \t\n\xa0\u200b"))
    return unicodedata.normalize("NFC", cell)


def _to_float(cell: str, mark: str) -> float:
    if cell.endswith("%") and is_number(cell):
        return _to_float(cell[:-1].strip(), mark) / 100
    whole, point, rest = _WORDS.get(cell.lower(), cell).replace("\u2212", "-").partition(mark)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' \u202f\u2019]\d{3})+", whole):
        whole = re.sub(r"[^-\d]", "", whole)
    if "." in whole or "_" in cell:
        raise ValueError(cell)
    return float(whole + "." * len(point) + rest)
