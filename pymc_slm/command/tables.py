"""A table of data from a file, as people save it."""

import io
import re
import struct
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_slm.weights.files.cells import WORKBOOK_MAGIC, Cells, is_number, read_sheet, split_text
from pymc_slm.weights.files.loading import as_utf8, load
from pymc_slm.weights.ids import show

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
        return bool(name) and (
            name in self.ids or bool(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", code))
        )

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
    if raw.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return _binary(raw, path.name, "Parquet", wanted)
    if raw.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return _binary(raw, path.name, "Stata", wanted)
    if raw.startswith(WORKBOOK_MAGIC):
        cells = read_sheet(raw, path.name, sheet, decimal)
    else:
        cells = split_text(_text(raw, path.name, encoding), path.name, decimal)
    return _frame(_from_header(cells, wanted), wanted)


def _binary(raw: bytes, name: str, form: str, wanted: Wanted) -> pd.DataFrame:
    try:
        if form == "Parquet":
            table = pd.read_parquet(io.BytesIO(raw))
            return table.reset_index(drop=not any(table.index.names) or table.index.name in table)
        return _stata(raw, wanted)
    except ImportError:
        raise ImportError(f"Reading {name} needs PyArrow: pip install pyarrow.") from None
    except (ValueError, OSError, struct.error, IndexError, KeyError) as error:
        raise ValueError(f"{name} is not a whole {form} file ({error}). Save it again.") from None


def _stata(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    """A covariate whose values all have labels is a factor. Ids and responses keep their codes."""
    table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False).replace("", np.nan)
    coded = replace(wanted, code=wanted.code.partition("~")[0])
    if names := [n for n in table if (n in wanted or wanted.has_dot) and n not in coded]:
        for name, column in pd.read_stata(io.BytesIO(raw), columns=names).items():
            if column.dtype == "category" and column.cat.categories.inferred_type == "string":
                table[name] = column.cat.as_unordered()
    return table


def _text(raw: bytes, name: str, encoding: str | None) -> str:
    try:
        text = as_utf8(raw if encoding is None else raw.decode(encoding).encode()).decode()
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
    counts = [
        len({cell for cell in row if cell in wanted and not is_number(cell)})
        for row in cells.text[:_HEADER_ROWS]
    ]
    if not max(counts):
        cells.fail(0, f"no column of the formula is among the names {show(cells.text[0], 12)}.")
    cells = cells.part(slice(int(np.argmax(counts)), None), _ALL)
    text = cells.text[:, (cells.text != "").any(axis=0)]
    if len(text) == 1:
        cells.fail(0, "the file ends after its header.")
    # R's write.table leaves out the header's first cell, above the numbers of the rows.
    if (
        not text[0, -1]
        and list(text[1:, 0]) == [str(row) for row in range(1, len(text))]
        and cells.separator != ","
    ):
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
        codes, values = pd.factorize(text[:, at])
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
            is_absent = np.isin(text[:, at], ("", "NA", "N/A", "#N/A", "NaN", "NULL"))
            columns[name] = _dated(pd.Index(text[:, at]).where(~is_absent))
    own = replace(body, text=text).part(_ALL, numeric)
    found = own.numbers("a number", "Write all numbers in one way.")
    columns |= {header[at]: values for at, values in zip(numeric, found.T, strict=True)}
    for name in set(header) - set(columns) - {""}:  # so that a misspelt name finds its column
        columns[name] = np.nan
    # Messages then give the rows' numbers in the file. Without ids, those could pass for ids.
    index = pd.Index(body.lines, name="line" if cells.separator else "row")
    ordered = {name: columns[name] for name in header if name}
    return pd.DataFrame(ordered, index if wanted.ids else pd.RangeIndex(len(index)))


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
