"""The cells of an Excel or OpenDocument sheet."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

import numpy as np

from pymc_slm.common import show
from pymc_slm.files.cells import EXACT, UNCALCULATED, Cells
from pymc_slm.files.loading import MAX_FILE_BYTES

type Range = tuple[tuple[int, int], tuple[int, int]]  # its first and last row and column

WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OPEN = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_EXCEL_FORMULA = re.compile(
    rb"<(?P<space>\w+:|)c(?P<options> [^<>]*)>\s*<(?P=space)f\b(?:[^<>]*/>|[^<]*<[^<>]*>)\s*"
    rb"(?P<value><(?P=space)v\b(?:[^<>]*/>|[^<>]*>(?P<result>[^<]*)<[^<>]*>))?\s*</(?P=space)c>"
)
_OPEN_FORMULA = re.compile(
    rb'<table:table-cell(?: [\w:-]+="[^"]*")*? table:formula=(?:"[^"]*"|[^">])*'
)


def read_sheet(raw: bytes, name: str, sheet: str | int | None, decimal: str | None) -> Cells:
    """The one filled sheet, unless `sheet` names it. Hidden sheets count only if no other does."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        raw = _with_formulas_marked(raw, name) if raw.startswith(b"PK") else raw
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = book.sheet_names
        wanted = [t for at, t in enumerate(titles) if sheet is None or sheet in (at, t)]
        is_open = raw.startswith(b"PK") and "content.xml" in _archive(raw).namelist()
        sheets = (book.get_sheet_by_name(title, load_merged_cells=not is_open) for title in wanted)
        filled = [found for found in sheets if found.height]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} is not a workbook that can be opened ({error}). If it is a zip archive, "
            "extract its files; if it has a password or is damaged, save it again."
        ) from None
    shown = {s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible}
    filled = [found for found in filled if found.name in shown] or filled
    if len(filled) != 1:
        raise ValueError(
            f"{name} has the sheets {show(titles, 20)}. Pass sheet= with the name of the one that "
            "holds the table."
        )
    values = filled[0].to_python(skip_empty_area=False, preserve_errors=True)
    text = np.array([[*map(_spell, row)] for row in values], dtype=object)
    merged = _open_merged(raw, filled[0].name) if is_open else filled[0].merged_cell_ranges
    _fill_merged(text, merged or ())
    return Cells.of(enumerate(text.tolist(), 1), name, decimal)


def _spell(value: object) -> str:
    if not isinstance(value, float):
        return str(getattr(value, "value", value)).replace("\xa0", " ")  # an error's is #DIV/0!
    if value.is_integer():
        return str(int(value))
    return repr(value) + ("" if "e" in repr(value) else EXACT)


def _fill_merged(text: np.ndarray, ranges: Iterable[Range]) -> None:
    """A merged cell's value holds for each row and column that has others, so a title stays one."""
    own = text != ""
    in_row, in_column = own.sum(axis=1), own.sum(axis=0)
    for (top, left), (bottom, right) in ranges:
        if not own[top : top + 1, left : left + 1].any():
            continue
        rows, columns = (
            [at for at in range(first, min(last + 1, len(counts))) if counts[at] > (at == first)]
            for first, last, counts in ((top, bottom, in_row), (left, right, in_column))
        )
        text[np.ix_(rows, columns)] = text[top, left]


def _archive(raw: bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(raw))


def _open_merged(raw: bytes, title: str) -> Iterator[Range]:
    """The merged cells of an OpenDocument sheet, which the reader does not report."""

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_OPEN}number-{what}", 1))

    if b"-spanned=" not in (xml := _archive(raw).read("content.xml")):
        return
    sheets = ElementTree.fromstring(xml).iter(f"{_OPEN}table")
    top = 0
    for row in next(s for s in sheets if s.get(f"{_OPEN}name") == title).iter(f"{_OPEN}table-row"):
        left = 0
        for cell in row:
            height, width = count(cell, "rows-spanned"), count(cell, "columns-spanned")
            if height * width > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")


def _with_formulas_marked(raw: bytes, name: str) -> bytes:
    """The workbook, with a word in each formula that has no result, which would read as blank."""
    archive = _archive(raw)
    if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
        raise ValueError(f"{name} unpacks past the limit of {MAX_FILE_BYTES:,} bytes.")
    parts = {part: archive.read(part) for part in archive.namelist()}
    is_fresh = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
    marked = {p: _excel_marked(xml, is_fresh) for p, xml in parts.items() if "worksheets/" in p}
    if "content.xml" in parts:
        marked["content.xml"] = _OPEN_FORMULA.sub(_open_marked, parts["content.xml"])
    if marked.items() <= parts.items():
        return raw
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for part, content in (parts | marked).items():
            copy.writestr(part, content)
    return buffer.getvalue()


def _excel_marked(xml: bytes, is_fresh: bool) -> bytes:
    # Some programs store 0 for every formula, and ask the spreadsheet to calculate on opening.
    are_stubs = is_fresh and all(
        cell["result"] in (None, b"", b"0") for cell in _EXCEL_FORMULA.finditer(xml)
    )

    def marked(cell: re.Match) -> bytes:
        is_text = cell["value"] and b't="str"' in cell["options"]  # which may be empty
        if is_text or (cell["result"] and not are_stubs):
            return cell[0]
        space, options = cell["space"], re.sub(rb' t="\w+"', b"", cell["options"])
        word = b"<%sv>%s</%sv>" % (space, UNCALCULATED.encode(), space)
        return b'<%sc%s t="str">%s</%sc>' % (space, options, word, space)

    return _EXCEL_FORMULA.sub(marked, xml)


def _open_marked(cell: re.Match) -> bytes:
    is_error = b'calcext:value-type="error"' in cell[0]
    if b"office:value-type" in cell[0] and not is_error:
        return cell[0]
    word = b"#VALUE!" if is_error else UNCALCULATED.encode()
    rest = re.sub(rb' office:[\w-]*value[\w-]*="[^"]*"', b"", cell[0])
    return rest.replace(b" ", b' office:value-type="string" office:string-value="%s" ' % word, 1)
