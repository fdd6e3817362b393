"""The map of the command: a file of weights, or of polygons or points."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.files.shapes import SHAPES, read_shapes
from pymc_slm.weights import Weights, read_weights
from pymc_slm.weights.dateline import centres_of
from pymc_slm.weights.geometry import Shapes
from pymc_slm.weights.ids import IdLookup, as_labels, first_number

_SHORTEST_NAME = 10  # a shapefile cuts the names of its columns to this


class Map(NamedTuple):
    W: Weights
    shapes: Shapes | None = None  # in the order of W


def read_map(
    path: Path,
    id: str | None,
    layer: str | None,
    neighbours: str | None,
    style: str | None,
    values: str | None,
) -> Map:
    """`neighbours` is "queen", "rook", or a number of nearest ones."""
    if path.suffix.lower() not in SHAPES:
        if neighbours is not None or layer is not None:
            option = "--neighbours" if layer is None else "--layer"
            raise ValueError(f"{option} is for a file of shapes, and {path.name} holds weights.")
        return Map(read_weights(path, style, values=values))
    shapes = read_shapes(path, layer, id)
    if id == "index" and id not in shapes and not isinstance(shapes.index, pd.RangeIndex):
        shapes = shapes.reset_index()  # that of a GeoParquet file, which has no name
    if id is not None and id not in shapes:
        raise ValueError(
            f"{path.name} has no column {id!r}. Name its ids with --map-id. Its columns are "
            f"{show(shapes.columns, 20)}."
        )
    if neighbours in (None, "queen", "rook"):
        if (shapes.geom_type == "Point").all():
            raise ValueError(f"{path.name} holds points. Pass a number, as in --neighbours 6.")
        W = Weights.from_geometry(shapes, neighbours or "queen", ids=id, style=style)
        return Map(W, shapes)
    if not str(neighbours).isdecimal():
        raise ValueError(f"--neighbours must be queen, rook or a number, not {neighbours!r}.")
    on_globe = bool(shapes.crs and shapes.crs.is_geographic)
    centres = centres_of(shapes) if on_globe else shapes.centroid
    ids = None if id is None else shapes[id]
    W = Weights.knn(centres, int(str(neighbours)), ids=ids, style=style, great_circle=on_globe)
    return Map(W, shapes)


def check_order(table: pd.DataFrame, shapes: Shapes, formula: str, path: Path) -> None:
    """Without ids, rows and shapes pair off in order, which ids in both may contradict."""
    is_confirmed = False
    for ours, theirs, places in _shared_ids(table, shapes):
        is_term = re.search(rf"(icar|bym2|leroux)\(\s*`?{re.escape(ours)}\b", formula)
        if is_term or not np.array_equal(places, np.arange(len(shapes))):
            raise ValueError(
                f"The table's column {ours!r} holds the shapes' {theirs!r}, and the rows are not "
                f"simply the shapes in order. Pass --id {ours}"
                f"{f' --map-id {theirs}' * (ours != theirs)} to match them."
            )
        is_confirmed = True
    if path.suffix.lower() == ".fgb" and not is_confirmed:
        raise ValueError(
            f"{path.name} is a FlatGeobuf file, which stores its shapes in an order of its own. "
            "Match them to the rows with --id, and --map-id if their column has another name."
        )


def _shared_ids(table: pd.DataFrame, shapes: Shapes) -> Iterator[tuple[str, str, np.ndarray]]:
    """A column of each that holds the same ids, however spelt, and each row's place by them."""
    for theirs, column in shapes.items():
        if column.dtype.kind not in "iufO" or column.dtype.name == "geometry":
            continue
        ids = _labels(column)
        if ids.hasnans or not ids.is_unique:
            continue
        lookup, is_count = IdLookup(ids), first_number(ids) is not None
        for ours, values in table.items():
            is_namesake = len({str(name).lower()[:_SHORTEST_NAME] for name in (ours, theirs)}) == 1
            # Under another name, mere numbers from 1 up may be a ranking, or groups.
            if not is_namesake and (is_count or len(table) < len(ids)):
                continue
            labels = _labels(values)
            if lookup.find(labels[:1])[0] < 0 or (places := lookup.find(labels)).min() < 0:
                continue
            if is_namesake or len(set(places)) == len(ids):
                yield str(ours), str(theirs), places


def _labels(column: pd.Series) -> pd.Index:
    return as_labels(column if column.dtype.kind in "iuf" else column.astype(str))
