"""Weights from a file."""

import re
from os import PathLike
from pathlib import Path

import pandas as pd
from scipy.sparse import csr_array

from pymc_slm.common import warn
from pymc_slm.files.cells import Cells, is_number
from pymc_slm.files.delimited import separator_of, split_text
from pymc_slm.files.loading import as_text, load
from pymc_slm.files.reading import read_binary
from pymc_slm.files.stata import with_shared_ids
from pymc_slm.files.workbooks import WORKBOOK_MAGIC, read_sheet
from pymc_slm.weights.core import Weights
from pymc_slm.weights.edges import report_one_way
from pymc_slm.weights.files import binary, neighbours, pairs
from pymc_slm.weights.files.listing import Listing, all_ids, check_ending, check_links
from pymc_slm.weights.files.sheets import names_ends, read_table
from pymc_slm.weights.files.words import Words
from pymc_slm.weights.files.writing import Stamp, format_of, read_stamp
from pymc_slm.weights.ids import Labels, first_number, make_ids
from pymc_slm.weights.links import drops_self_links, is_standardised
from pymc_slm.weights.sources import rename

# The first line of a GAL, GWT or graph file: "n", or "0 n layer key".
_COUNTED = re.compile(r"\s*(\d+\s*\n|[01][ \t]+\d+[ \t]+[^\d\s])")
# A spreadsheet saves what it shows, and at two decimals a dozen weights can be this far off.
_DISPLAYED = 0.06


def read_weights(
    path: str | PathLike,
    style: str | None = None,
    *,
    ids: Labels | None = None,
    values: str | None = None,
    self_links: str = "error",
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Weights:
    """Read a GAL, GWT, R-INLA graph, Matrix Market, ArcGIS, CSV or Excel file, gzipped or not.

    A CSV file or a sheet holds a square matrix, or a row for each link: two ids, perhaps a weight.
    So may a Stata or Parquet file.

    Parameters
    ----------
    path
        The file. Where its suffix does not tell the format, its content does.
    style
        "row", "binary", "spectral" or "raw", as for `Weights`.
    ids
        The ids of all areas, in the order wanted. They name the areas of a file that only numbers
        them, and supply the islands that a file leaves out.
    values
        What the third column of a list of links holds: "weights", or "distances", which are ignored
        so that all neighbours count alike. Needed only where the file does not show which.
    self_links
        "error", or "drop" to leave out the links from areas to themselves, as kernel files have.
    sheet
        The name or position of a workbook's sheet, if several are filled.
    decimal
        "." or ",", if a table's numbers do not show which, as with 1,250.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("towns.gal").write_text("2\\na 1\\nb\\nb 1\\na\\n")
    >>> slm.read_weights("towns.gal").sparse.toarray()
    """
    if values not in (None, "weights", "distances"):
        raise ValueError(f'values must be "weights" or "distances", not {values!r}.')
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(path, str | PathLike):
        raise TypeError(
            f"read_weights takes the path of a file, not {type(path).__name__}. For a matrix, use "
            "Weights(matrix), and for a table of links, Weights.from_edges."
        )
    path = Path(path)
    ids = None if ids is None else make_ids(ids)
    found = _parse(path, ids is not None, sheet, decimal)
    form, listing, stamp = (*read_table(found, values), None) if isinstance(found, Cells) else found
    check_links(listing, drops_self_links(self_links))
    own = all_ids(listing, ids)
    if values == "distances" and form in ("matrix", "unlabelled"):
        raise ValueError(
            f'{path.name} holds a matrix, in which values="distances" would link every pair. Make '
            'weights of it first, as with Weights(distances < radius, self_links="drop").'
        )
    strengths = 1.0 * (listing.rows != listing.columns) if values == "distances" else listing.values
    links = csr_array((strengths, (listing.rows, listing.columns)), shape=(len(own),) * 2)
    if form == "gwt" and not (values or stamp or ".kwt" in path.name.lower()):
        _check_third_column(listing, links, style)

    if stamp and stamp.ids:
        if len(stamp.ids) != len(own):
            raise ValueError(f"{path.name}: its comments do not hold one id for each area.")
        own = make_ids(stamp.ids)
    elif form in ("graph", "mtx"):
        # These formats have no ids, only positions.
        links, own = rename(links, own, own.sort_values())
        if ids is not None or form == "mtx":
            own = make_ids(range(len(own)) if ids is None else ids, len(own))
    elif form == "unlabelled":
        own = own if ids is None else ids
    elif form != "matrix" and ids is None and not stamp and first_number(own) is not None:
        if form != "edges" and not listing.ids[pd.unique(listing.rows)].is_monotonic_increasing:
            warn(
                f"{path.name} numbers its areas but lists them out of order. They are put in the "
                "order of their numbers. For another order, pass ids=."
            )
        if not own.is_monotonic_increasing:
            links, own = rename(links, own, own.sort_values())
    style = style or (stamp.style if stamp else None)
    weights = Weights(*rename(links, own, ids), style, self_links=self_links)
    if isinstance(found, Cells):
        check_ending(listing, mid_line=False)
        report_one_way(weights.links)
        if style is None and weights.style == "raw" and is_standardised(weights.links, _DISPLAYED):
            warn(
                f"The rows of {path.name} sum nearly to one, as if standardised weights had been "
                'rounded. Pass style="row" to standardise them again, or style="raw" to keep them.'
            )
    return weights


def _parse(
    path: Path, may_omit_islands: bool, sheet: str | int | None, decimal: str | None
) -> Cells | tuple[str, Listing, Stamp | None]:
    raw, form = load(path), format_of(path)
    if raw.startswith(WORKBOOK_MAGIC):
        return read_sheet(raw, path.name, sheet, decimal)
    if sheet is not None:
        raise ValueError(f"{path.name} is not a workbook, so it has no sheets. Leave out sheet=.")
    if b"\0" in raw and (table := read_binary(raw, path)) is not None:
        return split_text(with_shared_ids(table).to_csv(index=False), path.name, ".", names_ends)
    if raw.startswith(binary.GRAPH_MAGIC):
        return "graph", binary.read_binary_graph(raw, path.name), None
    if form == "swm":
        return form, binary.read_swm(raw, path.name), None

    text = as_text(raw).encode()
    if b"\0" in text:
        line = text.count(b"\n", 0, text.index(b"\0")) + 1
        raise ValueError(f"{path.name}, line {line}: this is not text. Save it as UTF-8.")
    if form or text.lstrip().lower().startswith(b"%%matrixmarket"):
        return _parse_words(text, path, may_omit_islands)
    decoded = text.decode()
    if separator_of(decoded, names_ends) in " \t" or _COUNTED.match(decoded):
        try:
            return _parse_words(text, path, may_omit_islands)
        except ValueError:
            if not _may_be_table(decoded, path):
                raise
    return split_text(decoded, path.name, decimal, names_ends)


def _may_be_table(text: str, path: Path) -> bool:
    """Whether a text that fits no other format should be judged as a table."""
    if {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes}:
        return True
    if not text.strip() or _COUNTED.match(text):
        return False
    lines = text.strip().split("\n", 2)
    return len(lines[0].split()) > 1 or (len(lines) > 1 and not is_number(lines[1].split("\t")[0]))


def _parse_words(
    text: bytes, path: Path, may_omit_islands: bool
) -> tuple[str, Listing, Stamp | None]:
    form = format_of(path)
    stamp = read_stamp(text)
    # A weight that has lost its last digits still reads as a number.
    if stamp and form in ("gwt", "mtx") and not text[-1:].isspace():
        line = text.count(b"\n") + 1
        raise ValueError(
            f"{path.name}, line {line}: the file looks truncated, for it was written with a line "
            "break at its end. If it is complete, put that back."
        )
    banner = text[:200].decode(errors="replace").lstrip().partition("\n")[0]
    if form == "mtx" or banner.lower().startswith("%%matrixmarket"):
        words = Words(re.sub(rb"%.*", b"", text), path.name)
        return "mtx", pairs.read_matrix_market(words, banner), stamp

    if b"#" in text:  # in GAL and GWT files it can be part of an id
        text = re.sub(rb"(?<!\S)#(?!\S).*" if form in ("gal", "gwt") else rb"#.*", b"", text)
    words = Words(text, path.name)
    form = form or _guess_format(words)
    if form == "graph":
        listing = neighbours.read_graph(words)
    elif form == "gal":
        listing = neighbours.read_gal(words, bool(stamp and stamp.text_ids), may_omit_islands)
    else:
        listing = pairs.read_gwt(words, bool(stamp and stamp.text_ids), counted=form == "gwt")
        pairs.check_origins(listing)
    mid_line = not text[-1:].isspace()
    if mid_line or form in ("gwt", "arcgis"):
        check_ending(listing, mid_line)
    return form, listing, stamp


def _guess_format(words: Words) -> str:
    widths, firsts = words.widths, words.firsts
    triples = len(widths) > 1 and widths[1] == 3
    if triples and widths[0] == 1 and not words[0].isdigit():
        return "arcgis"
    if neighbours.has_long_header(words):
        return "gwt" if triples else "gal"
    # In a graph, a line of three words has a count of 1 in the middle.
    if triples and (widths[1:-1] == 3).all() and (words.digits(firsts[1:-1] + 1) != 1).any():
        return "gwt"
    # In a graph, only an island has a line of two words.
    counts = words.digits(firsts[widths == 2] + 1)
    return "gal" if widths[0] == 1 and (counts != 0).any() else "graph"


def _check_third_column(listing: Listing, links: csr_array, style: str | None) -> None:
    """GeoDa writes distances there and ignores them, whereas libpysal reads them as weights."""
    values = listing.values[listing.rows != listing.columns]
    is_plain = (values == 1).all() or (style == "binary" and values.all())
    if style == "raw" or is_plain or is_standardised(links):
        return
    link = int(((listing.values != 1) & (listing.rows != listing.columns)).argmax())
    listing.fail(
        link,
        f"has the value {listing.values[link]:g}, which could be a distance or a weight. Pass "
        'values="distances" to count all neighbours alike (GeoDa writes distances), or '
        'values="weights" to use the values.',
    )
