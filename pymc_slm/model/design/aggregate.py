"""The argument `aggregate=`, and the region that it gives each cell."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, Table, show
from pymc_slm.model.columns.cleaning import as_numbers, as_table
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula import syntax
from pymc_slm.numerics.mesh.coordinates import extent, polygon_of, read_points
from pymc_slm.weights.ids import AMBIGUOUS, IdLookup, as_labels

_MATERN = re.compile(r"\bmatern\(\s*`?([^,()`]+?)`?\s*,\s*`?([^,()=`]+?)`?\s*[,)]")


@dataclass(frozen=True, eq=False)
class Aggregate:
    """For `aggregate=`: the rows of the table are fine cells, and the response is by region.

    A region's count has the mean Σ exp(ηᵢ + offsetᵢ) over its cells. Under other families its mean
    is Σ wᵢ μᵢ / Σ wᵢ, where μᵢ is a cell's own mean, such as its prevalence.

    Parameters
    ----------
    regions : table
        A row for each region, with the response and any `trials=` or `case_weights=`.
    by : column, list of columns, or polygons, optional
        What both tables call a region, which in `regions` may be the index. Or a polygon for each
        region, by default those of a GeoPandas table, which takes the cells whose centres it holds.
    weights : column or a number for each cell, optional
        w, such as a cell's population or area. By default the cells count equally.
    coords : pair of columns, optional
        The cells' centres, for polygons. By default their geometry, those of `matern`, or x and y.

    Examples
    --------
    >>> towns = data.groupby("TOWN", as_index=False).agg(rooms=("RM", "mean"))
    >>> aggregate = slm.Aggregate(towns, by="TOWN")
    >>> slm.fitted(slm.fit(slm.build_model("rooms ~ LSTAT", data, aggregate=aggregate)))
    """

    regions: Table
    by: Any = None
    _: KW_ONLY
    weights: PerRow = None
    coords: Sequence[str] | None = None


class Membership(NamedTuple):
    """An `Aggregate` as plain data, which a result stores."""

    table: pd.DataFrame  # by region
    response: tuple[str, ...]  # the columns of it that the formula's left side reads
    trials: np.ndarray | None
    case_weights: np.ndarray | None
    region: np.ndarray  # each cell's row in that table
    weights: np.ndarray | None
    columns: tuple[str, ...]  # those of the cells that these came from


def membership_of(
    given: Aggregate, cells: pd.DataFrame, formula: str, trials: PerRow, case_weights: PerRow
) -> Membership:
    if not isinstance(given, Aggregate):
        raise TypeError(
            f"aggregate must be slm.Aggregate(regions, by=...), not {type(given).__name__}."
        )
    regions, by = as_table(given.regions), given.by
    keys = [by] if isinstance(by, str) else by
    is_keyed = isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys)
    if is_keyed and keys and not (isinstance(by, str) and by in _geometries(regions)):
        if given.coords is not None:
            raise ValueError("coords= places cells in polygons, and by= names columns. Omit one.")
        ids, region = _by_keys(regions, cells, keys)
    else:
        keys, ids, region = [], regions.index, _by_polygons(given, regions, cells, formula)
    weights = given.weights
    if isinstance(weights, str):
        weights = _column(cells, weights, "weights", "cells")
    if weights is not None:
        weights = as_numbers(weights, cells, "weights")
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise ValueError(
                f"weights are missing, infinite or negative in {rows_of(cells.index, bad)}. Give 0 "
                "to a cell that does not count."
            )
    response = _response_columns(str(formula).partition("~")[0].strip(), regions)
    if not response:
        raise ValueError(
            f"Under aggregate=, the response of {formula!r} must be among the columns of the "
            f"regions, which are {show(regions.columns, 12)}."
        )
    return Membership(
        regions.loc[:, ~regions.columns.isin(keys) | regions.columns.isin(response)].set_axis(ids),
        tuple(sorted(response)),
        _by_region(trials, "trials", regions),
        _by_region(case_weights, "case_weights", regions),
        region,
        weights,
        tuple(key for key in (*keys, given.weights) if isinstance(key, str) and key in cells),
    )


def _response_columns(text: str, regions: pd.DataFrame) -> set[str]:
    try:
        names = [name for name, _ in syntax.names_in(syntax.translate(text, regions.columns))]
    except (SyntaxError, ValueError):
        names = []
    return {text, *names} & set(regions.columns)


def _by_region(value: PerRow, name: str, regions: pd.DataFrame) -> np.ndarray | None:
    if isinstance(value, str) and value not in regions:
        raise ValueError(
            f"Under aggregate=, {name}= names a column of the regions, and they have no {value!r}. "
            "Compute it there. To weight the cells, pass weights= to Aggregate."
        )
    value = regions[value] if isinstance(value, str) else value
    return None if value is None else as_numbers(value, regions, name)


def _column(table: pd.DataFrame, name: str, argument: str, what: str) -> Any:
    if name in table.columns:
        return table[name]
    if name in table.index.names:
        return table.index.get_level_values(name)
    raise ValueError(
        f"{argument}= names {name!r}, and the {what} have only {show(table.columns, 12)}."
    )


def _by_keys(
    regions: pd.DataFrame, cells: pd.DataFrame, keys: Sequence[str]
) -> tuple[pd.Index, np.ndarray]:
    ours, theirs = (
        [as_labels(_column(table, key, "by", what)).rename(key) for key in keys]
        for table, what in ((regions, "regions"), (cells, "cells"))
    )
    ids, sought = (
        own[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(own) for own in (ours, theirs)
    )
    if (blank := np.any([own.isna() for own in ours], axis=0)).any():
        raise ValueError(f"The regions lack {show(keys)} in {rows_of(regions.index, blank)}.")
    if not ids.is_unique:
        raise ValueError(
            f"The regions {show(ids[ids.duplicated()].unique())} have several rows. Keep one for "
            "each, or add the column that tells them apart, as in by=['region', 'year']."
        )
    known, found = [], []
    for own, other in zip(ours, theirs, strict=True):
        (codes, levels), (asked, spellings) = own.factorize(), other.factorize()
        places = IdLookup(levels).find(as_labels(spellings))
        if (places == AMBIGUOUS).any():
            raise ValueError(
                f"The cells' ids {show(spellings[places == AMBIGUOUS])} each fit several regions, "
                "which differ only in padding. Give them as text, as the regions spell them."
            )
        known.append(codes)
        found.append(np.append(places, -1)[asked])
    region = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(found))
    _require_matches(
        region, ids, cells, f"have {show(keys)} of {show(sought[region < 0].unique())}"
    )
    return ids, region


def _geometries(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]


def _by_polygons(
    given: Aggregate, regions: pd.DataFrame, cells: pd.DataFrame, formula: str
) -> np.ndarray:
    import shapely

    by = given.by
    if by is None and not _geometries(regions):
        raise ValueError("by= must name the column of regions, unless they are GeoPandas polygons.")
    if by is None or isinstance(by, str):
        by = regions[by] if by else getattr(given.regions, "geometry", None)
    by = pd.Series(by) if isinstance(by, Mapping) else getattr(by, "geometry", by)
    if isinstance(by, pd.Series) and not by.index.equals(regions.index):
        if not (by.index.is_unique and regions.index.isin(by.index).all()):
            raise ValueError("The polygons of by= must have the index of the regions.")
        by = by.loc[regions.index]
    if np.shape(by) != (len(regions),) or not shapely.is_geometry(np.asarray(by)).any():
        raise TypeError(
            f"by= must be the name of a column, or a polygon for each of the {len(regions):,} "
            "regions."
        )
    crs = getattr(getattr(by, "array", None), "crs", None)
    if given.coords is None and _geometries(cells):
        own = cells[_geometries(cells)[0]].array
        own = own.to_crs(crs) if crs and own.crs else own
        centres = shapely.centroid(np.asarray(own))
        places = pd.DataFrame({0: shapely.get_x(centres), 1: shapely.get_y(centres)}, cells.index)
    else:
        named = _MATERN.search(formula)
        names = given.coords or (named.groups() if named and named[1] in cells else ("x", "y"))
        places = pd.DataFrame({n: _column(cells, n, "coords", "cells") for n in names}, cells.index)
    points = read_points(places, "The table of cells")[0]
    labels = [f"The region {label!r}" for label in regions.index]
    shapes = [polygon_of([each], label) for each, label in zip(by, labels, strict=True)]
    row, column = points_in(points, shapes)
    if (is_shared := np.bincount(row, minlength=len(cells)) > 1).any():
        raise ValueError(
            f"The regions {show(regions.index[np.unique(column[is_shared[row]])])} overlap at the "
            f"cells of {rows_of(cells.index, is_shared)}. Mend the polygons, or give each cell its "
            "region in a column."
        )
    region = np.full(len(cells), -1)
    region[row] = column
    corners = shapely.bounds(shapes).reshape(-1, 2)
    where = extent(points[region < 0]) if (region < 0).any() else ""
    _require_matches(region, regions.index, cells, f"have {where}, the polygons {extent(corners)}")
    return region


def points_in(points: np.ndarray, shapes: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each point with each polygon that holds it. One on the line between two is in only one."""
    import shapely

    nudged = points + 1e-9 * np.ptp(points, axis=0).max() * np.array([1, np.sqrt(0.5)])
    column, row = shapely.STRtree(shapely.points(nudged)).query(shapes, "intersects")
    left = np.setdiff1d(np.arange(len(points)), row)
    rim, own = shapely.STRtree(shapely.points(points[left])).query(shapes, "intersects")
    own, first = np.unique(own, return_index=True)
    return np.append(row, left[own]), np.append(column, rim[first])


def _require_matches(region: np.ndarray, ids: pd.Index, cells: pd.DataFrame, detail: str) -> None:
    faults, is_empty = [], np.bincount(region + 1, minlength=len(ids) + 1)[1:] == 0
    if (region < 0).any():
        faults.append(
            f"Some cells are in no region: {rows_of(cells.index, region < 0)}, which {detail}. "
            "Correct them, or leave them out and pass them to predict as data=."
        )
    if is_empty.any():
        faults.append(
            f"The regions {show(ids[is_empty])} have no cells. Correct their ids, use finer cells "
            "or a cell at each one's centre, or leave those regions out."
        )
    if faults:
        raise ValueError(" ".join(faults))
