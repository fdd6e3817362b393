"""Which shape or cell of a map each value belongs to."""

from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.weights import match_ids
from pymc_slm.weights.geometry import Shapes
from pymc_slm.weights.ids import ID_LIKE, Labels, as_labels

type Geometry = Shapes | tuple[int, int] | None
type ShapeIds = str | Labels | Literal[False] | None

_LABEL_THEM = (
    "Index a Series by id, or give a hand-written field dims whose coords are W.ids. If the shapes "
    "are in the values' order, pass id=False."
)


def place_values(
    values: np.ndarray, ids: pd.Index | None, geometry: Geometry, id: ShapeIds
) -> np.ndarray:
    """A lattice of positions among the values, or each value's shape (-1: none)."""
    if ids is None:
        if geometry is not None and not (isinstance(geometry, tuple) and geometry == values.shape):
            raise ValueError(
                f"This variable is a {values.shape} lattice. Leave out geometry. For areas by "
                "periods, use slm.plot_periods."
            )
        return np.arange(values.size).reshape(values.shape)
    if isinstance(geometry, tuple | list):
        if len(geometry) != 2 or np.prod(geometry) != len(values):
            raise ValueError(f"A lattice of shape {geometry} cannot hold {len(values)} areas.")
        if ids.dtype.kind in "iuf" and not ids.is_monotonic_increasing:
            raise ValueError(
                "The areas' ids are out of order, so their cells are in doubt. Pass a Series in "
                "the lattice's order, with its index reset."
            )
        return np.arange(len(values)).reshape(geometry)
    if geometry is None or not hasattr(geometry, "geometry"):
        raise TypeError("geometry must be a GeoDataFrame, or the (rows, columns) of a lattice.")
    if id is False:
        if len(geometry) != len(values):
            raise ValueError(
                f"There are {len(values)} values for {len(geometry)} shapes. Give id=."
            )
        return np.arange(len(values))
    if isinstance(id, str) and id not in getattr(geometry, "columns", []):
        raise ValueError(f"geometry has no column {id!r}.")
    labels = geometry[id] if isinstance(id, str) else id
    if labels is not None and len(labels) != len(geometry):
        raise ValueError(f"id has {len(labels)} values for {len(geometry)} shapes.")
    places = _find_shapes(ids, geometry) if labels is None else _match_either_way(ids, labels)
    if len(np.unique(places[places >= 0])) < np.count_nonzero(places >= 0):
        raise ValueError("Some areas have several values. Aggregate them, and map that Series.")
    return places


def _find_shapes(ids: pd.Index, geometry: Shapes) -> np.ndarray:
    """Match ids to whatever holds them all, provided that leaves no doubt."""
    candidates = [values for _, values in pd.DataFrame(geometry).items()]
    # A plain row count is no id, unless the areas too are only counted.
    counted = geometry.index.equals(pd.RangeIndex(len(geometry)))
    if not counted or ids.equals(geometry.index):
        candidates.append(geometry.index)
    found = []
    for labels in candidates:
        if labels.dtype.name != "geometry":
            with suppress(ValueError, TypeError):
                found.append(match_ids(ids, labels))
    if not found or any(not np.array_equal(found[0], other) for other in found):
        raise ValueError(
            f"{'Several columns' if found else 'No column'} of geometry could match the areas' ids "
            f"({', '.join(map(str, ids[:3]))}, ...). Give each shape's id with id=, which also "
            "lets you map a part of the region."
        )
    if counted and ids.equals(geometry.index) and len(found) == 1:
        _doubt_row_order(pd.DataFrame(geometry))
    return found[0]


def _match_either_way(ids: pd.Index, labels: Labels) -> np.ndarray:
    """Every value has a shape, or else every shape has a value and the rest get -1."""
    with suppress(ValueError):
        return match_ids(ids, labels)
    if ids.equals(pd.RangeIndex(len(ids))):
        raise ValueError(
            f"The values are only numbered, from 0, so id= cannot match. {_LABEL_THEM}"
        )
    try:
        areas, places = match_ids(labels, ids), np.full(len(ids), -1)
    except ValueError as error:
        raise ValueError(
            f"The shapes' ids ({show(as_labels(labels), 3)}) do not match the areas' "
            f"({show(ids, 3)}). Name the right column with id=, and keep only shapes with a value."
        ) from error
    if len(np.unique(areas)) < len(areas):
        raise ValueError("Several shapes have the same id. Join them with geometry.dissolve(id).")
    places[areas] = np.arange(len(areas))
    return places


def _doubt_row_order(table: pd.DataFrame) -> None:
    """Values that have no ids go to the shapes in order, which a sort or merge would spoil."""
    for name, column in table.items():
        is_id = ID_LIKE.search(str(name)) and column.is_unique
        if is_id and not column.is_monotonic_increasing:
            raise ValueError(
                f"The values have no ids, so they go to the shapes in order, but column {name!r} "
                f"shows that the shapes may have been reordered. {_LABEL_THEM}"
            )
