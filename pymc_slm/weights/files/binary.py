"""Binary files with a record for each area: R-INLA graphs and ArcGIS's SWM."""

import struct

import numpy as np
import pandas as pd

from pymc_slm.weights.files.listing import Listing
from pymc_slm.weights.limits import check_size

GRAPH_MAGIC = struct.pack("<i", -1)


class _Cursor:
    def __init__(self, raw: bytes, name: str, at: int) -> None:
        self.raw, self.name, self.at = raw, name, at

    def take(self, code: str, count: int) -> tuple:
        size = count * struct.calcsize(f"<{code}")
        if not 0 <= size <= len(self.raw) - self.at:
            raise ValueError(f"{self.name}, byte {self.at:,}: the file is truncated or damaged.")
        self.at += size
        return struct.unpack_from(f"<{count}{code}", self.raw, self.at - size)


def read_binary_graph(raw: bytes, name: str) -> Listing:
    """The links of a graph that `inla.write.graph` wrote in its default mode."""
    cursor = _Cursor(raw, name, len(GRAPH_MAGIC))
    return _read_records(cursor, cursor.take("i", 1)[0], weights="none")


def read_swm(raw: bytes, name: str) -> Listing:
    """The links of an ArcGIS spatial weights matrix."""
    cursor = _Cursor(raw, name, raw.find(b"\n") + 1)
    shared = b"FIXEDWEIGHTS@TRUE" in raw[: cursor.at].upper()
    return _read_records(cursor, cursor.take("i", 2)[0], weights="shared" if shared else "each")


def _read_records(cursor: _Cursor, n: int, weights: str) -> Listing:
    check_size(n, place=f"{cursor.name}, header")
    areas, counts = [], []
    neighbours: list[int] = []
    values: list[float] = []
    for _ in range(n):
        area, count = cursor.take("i", 2)
        areas.append(area)
        counts.append(count)
        neighbours += cursor.take("i", count)
        if weights == "none":
            values += [1.0] * count
        elif count:
            *own, _row_sum = cursor.take("d", 2 if weights == "shared" else count + 1)
            values += own * count if weights == "shared" else own
    if cursor.at < len(cursor.raw):
        raise ValueError(f"{cursor.name}, byte {cursor.at:,}: the file goes on after {n:,} areas.")

    ids, rows = pd.Index(areas), np.repeat(np.arange(n), counts)
    if not ids.is_unique:
        again = ids.duplicated().argmax()
        raise ValueError(f"{cursor.name}, record {again + 1}: a duplicate of id {ids[again]}.")

    def place(link: int) -> str:
        return f"{cursor.name}, record {rows[link] + 1}"

    columns = ids.get_indexer(np.array(neighbours, dtype=np.int64))
    if (columns < 0).any():
        link = int(columns.argmin())
        raise ValueError(f"{place(link)}: the neighbour {neighbours[link]} has no record.")
    return Listing(n, ids, rows, columns, np.array(values), place)
