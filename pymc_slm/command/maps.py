"""The map of the command: a file of weights, or of polygons or points."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.weights import Weights, read_weights
from pymc_slm.weights.geometry import Shapes
from pymc_slm.weights.ids import show

_SHAPES = (
    ".shp",
    ".geojson",
    ".json",
    ".gpkg",
    ".zip",
    ".fgb",
    ".kml",
    ".gml",
    ".parquet",
    ".geoparquet",
)


class Map(NamedTuple):
    W: Weights
    shapes: Shapes | None = None  # in the order of W


def read_map(
    path: Path, id: str | None, neighbours: str | None, style: str | None, values: str | None
) -> Map:
    """`neighbours` is "queen", "rook", or a number of nearest ones."""
    if path.suffix.lower() not in _SHAPES:
        if neighbours is not None:
            raise ValueError(
                f"--neighbours is for a file of shapes, and {path.name} holds weights."
            )
        return Map(read_weights(path, style, values=values))
    shapes = _shapes(path)
    if id is not None and id not in shapes:
        raise ValueError(
            f"{path.name} has no column {id!r}. Name its ids with --map-id. Its columns are "
            f"{show(shapes.columns, 20)}."
        )
    if neighbours in (None, "queen", "rook"):
        if (shapes.geom_type == "Point").all():
            raise ValueError(f"{path.name} holds points. Pass a number, as in --neighbours 6.")
        return Map(
            Weights.from_geometry(shapes, neighbours or "queen", ids=id, style=style), shapes
        )
    if not str(neighbours).isdecimal():
        raise ValueError(f"--neighbours must be queen, rook or a number, not {neighbours!r}.")
    on_globe = bool(shapes.crs and shapes.crs.is_geographic)
    # An equal-area projection, for the centres alone.
    centres = (shapes.to_crs("EPSG:6933") if on_globe else shapes).centroid
    ids = None if id is None else shapes[id]
    W = Weights.knn(centres, int(str(neighbours)), ids=ids, style=style, great_circle=on_globe)
    return Map(W, shapes)


def refuse_shared_ids(table: pd.DataFrame, shapes: Shapes, formula: str) -> None:
    """Without ids, rows and shapes pair off in order, which a shared column may contradict."""
    for name in (name for name in shapes.columns if name in table and name != "geometry"):
        ours, theirs = (each[name].astype(str).to_numpy() for each in (table, shapes))
        if len(set(theirs)) == len(theirs) and set(ours) <= set(theirs):
            is_term = re.search(rf"(icar|bym2|leroux)\(\s*{re.escape(str(name))}\b", formula)
            if is_term or not np.array_equal(ours, theirs):
                raise ValueError(
                    f"The table and the shapes both hold {name!r}, and the rows are not simply the "
                    f"shapes in order. Pass --id {name} to match them."
                )


def _shapes(path: Path) -> Shapes:
    try:
        import geopandas
    except ImportError:
        raise ImportError(
            f'Reading {path.name} needs GeoPandas: pip install "pymc-slm[geo]".'
        ) from None
    path.open("rb").close()  # a wrong path is not a damaged file
    read = geopandas.read_parquet if "parquet" in path.suffix.lower() else geopandas.read_file
    try:
        shapes = read(path.resolve())
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"Cannot read shapes from {path.name}: {error}") from None
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise ValueError(f"{path.name} is a table with no shapes. Pass the map second.")
    return shapes
