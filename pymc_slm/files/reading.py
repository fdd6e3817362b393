"""A table of data from a file, as people save it."""

import io
import re
import struct
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.files.cells import ERROR, EXACT, Cells, is_number
from pymc_slm.files.delimited import split_text
from pymc_slm.files.loading import as_text, load
from pymc_slm.files.stata import read_stata
from pymc_slm.files.workbooks import WORKBOOK_MAGIC, read_sheet

_MISSING = {"", ".", "..", "-", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"}
_HEADER_ROWS = 50
_ALL, _BODY = slice(None), slice(1, None)


@dataclass(frozen=True)
class Wanted:
    """The columns that a model uses. Others may hold anything."""

    code: str  # the formula, and any other expressions
    ids: Collection[str] = ()  # the columns whose values are names

    def __contains__(self, name: str) -> bool:
        code = unicodedata.normalize("NFC", self.code)
        if not name or name not in code:
            return name in self.ids
        return name in self.ids or bool(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", code))

    def count(self, cells: Sequence[str]) -> int:
        """How many of the columns these cells name."""
        return len({cell for cell in cells if cell in self and not is_number(cell)})

    @property
    def has_dot(self) -> bool:
        return bool(re.search(r"[~+(]\s*\.\s*($|[-+*:)])", self.code, re.MULTILINE))

    def is_factor(self, name: str) -> bool:
        pattern = rf"\b(C|factor|fe|iid|icar|bym2|leroux)\(\s*`?{re.escape(name)}`?\s*[,)]"
        return name in self.ids or bool(re.search(pattern, self.code))


def read_table(
    path: Path,
    wanted: Wanted,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A CSV, Excel, Stata or Parquet file, told apart by its content."""
    raw = load(path)
    if (table := read_binary(raw, path)) is not None:
        return table
    if raw.startswith(WORKBOOK_MAGIC):
        cells = read_sheet(raw, path.name, sheet, decimal)
    else:
        cells = split_text(_text(raw, path.name, encoding), path.name, decimal, wanted.count)
    return _frame(_from_header(cells, wanted), wanted)


def read_binary(raw: bytes, path: Path) -> pd.DataFrame | None:
    """The table, if the file is Parquet's or Stata's."""
    is_parquet = raw.startswith(b"PAR1") or path.suffix.lower() == ".parquet"
    if not (is_parquet or raw.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta"):
        return None
    name, form = path.name, "Parquet" if is_parquet else "Stata"
    try:
        if is_parquet:
            return with_index_as_columns(pd.read_parquet(io.BytesIO(raw)))
        return read_stata(raw)
    except ImportError:
        raise ImportError(f"Reading {name} needs PyArrow: pip install pyarrow.") from None
    except (ValueError, OSError, struct.error, IndexError, KeyError) as error:
        raise ValueError(f"{name} is not a whole {form} file ({error}). Save it again.") from None


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Its named levels, which no column repeats. An unnamed one stays: it shows any sorting."""
    if not any(names := table.index.names):
        return table
    levels = {n: table.index.get_level_values(n) for n in names if n and n not in table}
    return table.reset_index(drop=True).assign(**levels)


def _text(raw: bytes, name: str, encoding: str | None) -> str:
    try:
        text = as_text(raw, encoding)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"Cannot read {name} as {encoding} ({error}).") from None
    if "\0" in text:
        raise ValueError(
            f"{name} is not a CSV, Excel, Stata or Parquet file. If it is text in UTF-16 with no "
            "mark of that, pass --encoding utf-16-le."
        )
    return text


def _from_header(cells: Cells, wanted: Wanted) -> Cells:
    """From the row that names most of the wanted columns. What is above it is a title."""
    title = cells.count_notes(from_top=True)
    counts = [wanted.count(row) for row in cells.text[: title + _HEADER_ROWS]]
    if not max(counts):
        names = show(cells.text[title], 12)
        cells.fail(title, f"no column of the formula is among the names {names}.")
    # A comment may list the same names.
    best = [at for at, count in enumerate(counts) if count == max(counts)]
    cells = cells.rows(slice(next((at for at in best if at >= title), best[-1]), None))
    text = cells.text
    if len(text) == 1:
        cells.fail(0, "the file ends after its header.")
    # A table from R's write.table that has been through a spreadsheet.
    rows = range(1, len(text))
    if not text[0, -1] and cells.separator != "," and list(text[1:, 0]) == list(map(str, rows)):
        text = np.vstack([np.roll(text[0], 1), text[1:]])
    if not text[0, -1]:
        cells.fail(
            int((text[:, -1] != "").argmax()),
            "there are more values than names in the header. Name every column, and put quotes "
            "around values that hold the separator, such as decimal commas.",
        )
    repeated = (text == text[0]).all(axis=1) & (np.arange(len(text)) > 0)
    return replace(cells, text=text).part(~repeated, _ALL)


def _frame(cells: Cells, wanted: Wanted) -> pd.DataFrame:
    header, body = cells.text[0].tolist(), cells.part(_BODY, _ALL)
    used = [at for at, name in enumerate(header) if name in wanted or (name and wanted.has_dot)]
    columns: dict[str, object] = {}
    numeric, text = [], body.text.copy()
    for at in used:
        if header.count(name := header[at]) > 1:
            cells.fail(0, f"two columns are called {name!r}. Rename one.")
        body.part(_ALL, [at]).require_calculated()
        codes, values = pd.factorize(text[:, at])
        errors = np.array([v[:1] == "#" and bool(re.fullmatch(ERROR, v)) for v in values])
        text[errors[codes], at] = values[errors] = ""
        missing = np.array([value.lower() in _MISSING for value in values])
        numbers = np.array([*map(is_number, values)]) | missing
        if name in wanted.ids and (blank := text[:, at] == "").any():
            problem = f"{name!r} is empty. Fill it in, or remove a row of totals, units or notes."
            body.fail(int(blank.argmax()), problem)
        if name in wanted.ids or (wanted.is_factor(name) and not missing.any()):
            columns[name] = _dated(body.part(_ALL, [at]).labels())
        elif numbers.all() and not all(re.fullmatch(r"(\d\d?\.){2}\d{4}", v) for v in values):
            numeric.append(at)
            text[missing[codes], at] = ""
        elif _means_numbers(values[~missing]) and not wanted.is_factor(name):
            row = int((~numbers[codes]).argmax())
            body.fail(
                row,
                f"{text[row, at][:60]!r} in the column {name!r} is not a plain number. Write one, "
                f"or leave the cell empty if it is missing. For categories, write C({name}).",
            )
        else:  # among words, "none" and "-" are categories
            is_absent = np.isin(text[:, at], ("", "NA", "N/A", "NaN", "NULL"))
            columns[name] = _dated(pd.Index(text[:, at]).where(~is_absent))
    own = replace(body, text=text).part(_ALL, numeric)
    found = own.numbers("a number", "Write all numbers in one way.")
    columns |= {header[at]: values for at, values in zip(numeric, found.T, strict=True)}
    # Other columns stay as text: they may show the rows' order, or be what a misspelt name meant.
    for at, name in enumerate(header):
        if name and name not in columns:
            others = text[:, at]
            columns[name] = others if cells.separator else [c.removesuffix(EXACT) for c in others]
    ordered = {name: columns[name] for name in header if name}
    return pd.DataFrame(ordered, _index(header, body, wanted))


def _index(header: list[str], body: Cells, wanted: Wanted) -> pd.Index:
    if wanted.ids:  # messages then give the rows' numbers in the file, which pass for no ids
        return pd.Index(body.lines, name="line" if body.separator else "row")
    # The numbers that R and pandas write before the rows show whether those have been sorted.
    if not header[0] and all(map(str.isdecimal, body.text[:, 0])):
        numbers = pd.Index([*map(int, body.text[:, 0])])
        if numbers.is_unique and not numbers.is_monotonic_increasing:
            return numbers
    return pd.RangeIndex(len(body.text))


def _means_numbers(values: np.ndarray) -> bool:
    """Whether most are numbers, if some dress, such as a currency or a unit, is overlooked."""
    dressed = r"[^\w\d]{0,3}\s?(USD|EUR|GBP)?\s?[-+−]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s?[^\d]{0,4}"
    return 2 * sum(bool(re.fullmatch(dressed, value)) for value in values) >= len(values)


def _dated(labels: pd.Index) -> np.ndarray:
    """Only ISO dates are read, since 01/02/2024 has two meanings."""
    iso = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?"
    if labels.inferred_type == "string" and labels.dropna().str.fullmatch(iso).all():
        return pd.to_datetime(labels, format="ISO8601").to_numpy()
    return labels.to_numpy()
