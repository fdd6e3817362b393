"""Weights as text, and the stamp that keeps what a format has no field for."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_slm.files.cells import whole_number
from pymc_slm.files.writing import write_file
from pymc_slm.weights.links import is_plain, neighbour_list

_FORMATS = ("gal", "gwt", "graph", "mtx", "swm")
_OTHER_SUFFIXES = {"kwt": "gwt", "adj": "graph"}


def format_of(path: Path) -> str | None:
    """The format that the file's name suggests."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    return suffix if suffix in _FORMATS else _OTHER_SUFFIXES.get(suffix)


class Stamp(NamedTuple):
    """Written where other programs ignore it: as the layer's name, or in comments."""

    style: str
    text_ids: bool
    ids: list | None


def read_stamp(text: bytes) -> Stamp | None:
    """The stamp of a file that `write` made."""
    found = re.search(rb"\spymc_slm:(row|binary|raw|spectral):(text|integer)\s", text[:200])
    if not found:
        return None
    names = [name.decode() for name in re.findall(rb"\n[#%] id (\S+)", text)]
    text_ids = found[2] == b"text"
    ids = list(map(unquote, names)) if text_ids else list(map(whole_number, names))
    return Stamp(found[1].decode(), text_ids, ids or None)


def write(path: Path, links: csr_array, ids: pd.Index, style: str) -> None:
    """Write the links in the format of the file's name, gzipped if that ends in .gz."""
    form = format_of(path)
    if form not in _WRITERS:
        raise ValueError(
            f"Cannot write {path.name!r}. End the name in .gal, .gwt, .graph or .mtx, "
            "with or without .gz."
        )
    if form in ("gal", "graph"):
        links, style = neighbour_list(links, style)
        if not is_plain(links):
            raise ValueError(
                f"{path.name} would hold the neighbours but lose their weights. Write a .gwt or "
                '.mtx file, or drop the weights with Weights(W, style="binary").'
            )
    stamp = f"pymc_slm:{style}:{'integer' if ids.dtype == np.int64 else 'text'}"
    lines = _WRITERS[form](links, _spell(ids), stamp)
    raw = "".join(f"{line}\n" for line in lines).encode()
    write_file(path, gzip.compress(raw, 6, mtime=0) if path.suffix.lower() == ".gz" else raw)


def _spell(ids: pd.Index) -> list[str]:
    if ids.dtype == np.int64:
        return list(map(str, ids.tolist()))
    if ids.inferred_type != "string" or (ids == "").any():
        raise ValueError(
            "Files hold ids that are all integers or all text, and not empty. "
            "Make the weights again with such ids: Weights(W.links, ids=..., style=W.style)."
        )
    special = re.compile(r'[\s\x00-\x1f%#"]')
    return [special.sub(lambda found: quote(found[0]), name) for name in ids.tolist()]


def _rows(links: csr_array, names: list[str]) -> Iterator[tuple[str, list[str], list[float]]]:
    bounds, indices, data = links.indptr.tolist(), memoryview(links.indices), links.data
    for name, start, end in zip(names, bounds, bounds[1:], strict=False):
        yield name, [names[j] for j in indices[start:end]], data[start:end].tolist()


def _numbers(n: int, start: int = 1) -> list[str]:
    return list(map(str, range(start, start + n)))


def _gal(links: csr_array, names: list[str], stamp: str) -> Iterator[str]:
    yield f"0 {len(names)} {stamp} id"
    for name, neighbours, _ in _rows(links, names):
        yield f"{name} {len(neighbours)}\n{' '.join(neighbours)}"


def _gwt(links: csr_array, names: list[str], stamp: str) -> Iterator[str]:
    yield f"0 {len(names)} {stamp} id"
    for name, neighbours, values in _rows(links, names):
        # libpysal's way to keep an island: a link to itself, of weight zero.
        for neighbour, value in zip(neighbours or [name], values or [0], strict=True):
            yield f"{name} {neighbour} {value!r}"


def _graph(links: csr_array, names: list[str], stamp: str) -> Iterator[str]:
    numbers = _numbers(len(names))
    yield str(len(names))
    if names != numbers or stamp != "pymc_slm:row:integer":
        yield f"# {stamp}"
    if names != numbers or stamp.endswith("text"):
        yield from (f"# id {name}" for name in names)
    for number, neighbours, _ in _rows(links, numbers):
        yield " ".join([number, str(len(neighbours)), *neighbours])


def _mtx(links: csr_array, names: list[str], stamp: str) -> Iterator[str]:
    yield f"%%MatrixMarket matrix coordinate real general\n% {stamp}"
    if names != _numbers(len(names), start=0) or stamp.endswith("text"):
        yield from (f"% id {name}" for name in names)
    yield f"{len(names)} {len(names)} {links.nnz}"
    for number, neighbours, values in _rows(links, _numbers(len(names))):
        for neighbour, value in zip(neighbours, values, strict=True):
            yield f"{number} {neighbour} {value!r}"


_WRITERS = {"gal": _gal, "gwt": _gwt, "graph": _graph, "mtx": _mtx}
