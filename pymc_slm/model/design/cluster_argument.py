"""The argument `cluster=`, as columns of the table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, show
from pymc_slm.weights import geometry
from pymc_slm.weights.degrees import cloud_of


@dataclass(frozen=True, eq=False)
class Conley:
    """For `cluster=`: errors may be dependent between any two rows within `radius` of each other.

    The variance of the score is the sum of s_i s_j' over all such pairs, in any periods.

    Parameters
    ----------
    coordinates : two columns' names; or an array, a table or GeoPandas points, with the data's rows
    radius : float
        In the coordinates' unit, or in km on the globe.
    great_circle : bool, optional
        Whether they are longitude and latitude, as in `Weights.distance_band`.

    Examples
    --------
    >>> cluster = slm.Conley(["lon", "lat"], 200, great_circle=True)
    """

    coordinates: Any
    radius: float
    great_circle: bool | None = None

    def __post_init__(self) -> None:
        geometry.check_positive("radius", self.radius)


class FreePanel(NamedTuple):
    """What "auto" keeps of a panel of kind "none", whose rows do not know their periods."""

    area: str
    time: str


type Cluster = bool | str | tuple[str, ...] | Conley


def columns_of(cluster: Cluster) -> tuple[str, ...]:
    if isinstance(cluster, Conley):
        return cluster.coordinates
    return cluster if isinstance(cluster, tuple) else ()


def with_columns(
    cluster: Any, table: pd.DataFrame, free_panel: tuple[PerRow, PerRow]
) -> tuple[Cluster, pd.DataFrame]:
    """In terms of columns alone, so that whatever drops or saves rows keeps them in step."""
    added: dict[str, Any] = {}

    def column(value: Any, name: str) -> str:
        if isinstance(value, str):
            if value in table.columns:
                return value
            if value not in table.index.names:
                raise ValueError(
                    f"cluster= names {value!r}, and the table has only {show(table.columns, 12)}."
                )
            name, value = value, table.index.get_level_values(value)
        if np.shape(value) != (len(table),):
            raise ValueError(f"cluster= needs a value for each of the {len(table):,} rows.")
        while name in table.columns:
            name = f"_{name}"
        added[name := f"_{name}"] = pd.Index(value).array
        return name

    if isinstance(cluster, Conley):
        given, radius = cluster.coordinates, cluster.radius
        if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
            names = tuple(column(name, "") for name in given)
            points = table.assign(**added)[list(names)]
            is_globe = cloud_of(points, None, cluster.great_circle, radius).on_globe
        else:
            if isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(table.index):
                raise ValueError("Conley's coordinates have other rows than the table.")
            points, is_globe = given, cloud_of(given, None, cluster.great_circle, radius).on_globe
            if is_globe and getattr(points, "crs", None):
                points = points.to_crs("EPSG:4326")
            axes = enumerate(geometry.coordinates_of(points).T)
            names = tuple(column(axis, f"coordinate_{j}") for j, axis in axes)
        cluster = replace(cluster, coordinates=names, great_circle=is_globe)
    elif isinstance(cluster, str) and cluster in ("auto", "row"):
        if cluster == "row" and cluster in table.columns:
            raise ValueError(
                "cluster='row' means each row alone, and is a column too. For the column pass "
                "cluster=['row'], and otherwise rename it."
            )
        is_known = (
            key in (*table.columns, *table.index.names)
            if isinstance(key, str)
            else np.shape(key) == (len(table),)
            for key in free_panel
        )
        if cluster == "auto" and all(is_known):
            area, time = free_panel  # the periods are copied, so that a formula's dot keeps them
            time = table[time] if isinstance(time, str) and time in table.columns else time
            cluster = FreePanel(column(area, "area"), column(time, "time"))
    elif not (cluster is False or isinstance(cluster, FreePanel)):
        keys = [cluster] if isinstance(cluster, str) else cluster
        is_list = isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys)
        if not (is_list and 0 < len(set(keys)) == len(keys) < 3):
            raise TypeError(
                "cluster must be a column's name, two of them, 'row', slm.Conley(coordinates, "
                f"radius), 'auto' or False, not {type(cluster).__name__} {cluster!r:.40}."
            )
        cluster = tuple(column(key, "") for key in keys)
    return cluster, table.assign(**added) if added else table
