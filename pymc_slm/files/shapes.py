"""Polygons or points from a file, with every id that it holds as a column."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from pymc_slm.common import show
from pymc_slm.files.loading import as_text
from pymc_slm.files.reading import with_index_as_columns

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_PARQUET, _JSON = (".parquet", ".geoparquet"), (".geojson", ".json")
SHAPES = (".shp", ".gpkg", ".zip", ".fgb", ".kml", ".gml", *_JSON, *_PARQUET)


def read_shapes(path: Path, layer: str | None = None, id: str | None = None) -> "GeoDataFrame":
    """Of several layers, the one that `layer` names, or else the only one with the column `id`."""
    try:
        import geopandas
    except ImportError:
        raise ImportError(
            f'Reading {path.name} needs GeoPandas: pip install "pymc-slm[geo]".'
        ) from None
    path.open("rb").close()  # a wrong path is not a damaged file
    is_parquet = path.suffix.lower() in _PARQUET
    if is_parquet and layer is not None:
        raise ValueError(f"{path.name} has no layers. Leave out layer=.")
    try:
        if is_parquet:
            return with_index_as_columns(geopandas.read_parquet(path.resolve()))
        layers = geopandas.list_layers(path.resolve()).dropna()["name"].tolist()
        found = {name: _layer(path, name) for name in layers if layer in (None, name)}
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"Cannot read shapes from {path.name}: {error}") from None
    if not layers:
        raise ValueError(f"{path.name} is a table with no shapes. Pass the map second.")
    fitting = [shapes for shapes in found.values() if id in shapes] or list(found.values())
    if len(fitting) != 1:
        raise ValueError(
            f"{path.name} has the layers {show(layers, 20)}. Pass layer= with the name of the one "
            "that holds the areas."
        )
    return fitting[0]


def _layer(path: Path, name: str) -> "GeoDataFrame":
    import pyogrio

    shapes = pyogrio.read_dataframe(path.resolve(), layer=name, fid_as_index=True)
    key = pyogrio.read_info(path.resolve(), layer=name)["fid_column"]
    if key and key not in shapes:
        shapes[key] = shapes.index
    if path.suffix.lower() in _JSON and "id" not in shapes:
        # GDAL numbers the features itself where they have no id, or repeat one.
        features = json.loads(as_text(path.read_bytes()), strict=False).get("features", [])
        ids = [feature.get("id") for feature in features]
        if len(ids) == len(shapes) and None not in ids:
            shapes["id"] = ids
    return shapes.reset_index(drop=True)
