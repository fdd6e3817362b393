"""A regular grid cut by a window: a quadrature whose weights are the areas of the pieces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from pymc_slm.numerics.mesh.coordinates import Plane, Region

MOST_CELLS = 10_000_000
_ASTRAY = 0.02  # of a step: the centres of a grid may have been rounded by this much
_SLIVER = 1e-9  # of a cell: smaller pieces come from rounding


class Grid(NamedTuple):
    """The cell (i, j) runs from corner + (i, j) * step, for any whole i and j."""

    corner: np.ndarray
    step: np.ndarray

    @classmethod
    def through(cls, centres: np.ndarray) -> Self | None:
        """The grid that has these among its centres, if there is one."""
        steps = []
        for axis in centres.T:
            gaps = np.diff(values := np.unique(axis))
            if not (gaps := gaps[gaps > 1e-6 * np.ptp(values)]).size:
                steps.append(np.nan)
                continue
            usual = np.median(gaps[gaps < 1.5 * gaps.min()])
            steps.append(np.ptp(values) / np.round(gaps / usual).sum())
        if np.isnan(steps).all():
            return None
        step = np.where(np.isnan(steps), np.nanmax(steps), steps)  # one row has square cells
        places = (centres - centres.min(axis=0)) / step
        is_regular = abs(places - np.round(places)).max() < _ASTRAY
        return cls(centres.min(axis=0) - step / 2, step) if is_regular else None

    def index_of(self, points: np.ndarray) -> np.ndarray:
        """A point on a side is in the later cell, whatever rounding has done to it."""
        return np.floor(np.round((points - self.corner) / self.step, 6)).astype(np.int64)

    def centres(self, index: np.ndarray) -> np.ndarray:
        return self.corner + (index + 0.5) * self.step

    def over(self, shape: Region) -> np.ndarray:
        """The index of every cell in the polygon's box."""
        low, high = self.index_of(np.reshape(shape.bounds, (2, 2)))
        if (count := np.prod(high - low + 1.0)) > MOST_CELLS:
            raise ValueError(
                f"The grid would have {count:,.0f} cells, and can have {MOST_CELLS:,}. Give larger "
                "cells, and check their units."
            )
        rows, columns = np.mgrid[low[1] : high[1] + 1, low[0] : high[0] + 1]
        return np.column_stack([columns.ravel(), rows.ravel()])

    def pieces(self, index: np.ndarray, shape: Region) -> np.ndarray:
        """What the polygon leaves of each cell."""
        corners = (self.corner + (index + side) * self.step for side in (0, 1))
        boxes = shapely.box(*np.hstack(list(corners)).T)
        shapely.prepare(shape)
        meets, within = shapely.intersects(shape, boxes), shapely.contains(shape, boxes)
        boxes[meets & ~within] = shapely.intersection(boxes[meets & ~within], shape)
        boxes[~meets] = shapely.Polygon()
        return boxes


@dataclass(frozen=True, eq=False)
class Cells:
    """The grid and the window are in the coordinates as given, and areas are on the plane."""

    plane: Plane
    window: Region
    grid: Grid
    index: np.ndarray
    points: np.ndarray  # one in each piece: its centroid, if that is in it
    areas: np.ndarray
    events: np.ndarray | None = None  # if a fit may split the cells. They are not saved

    @property
    def can_split(self) -> bool:
        return self.events is not None

    @classmethod
    def of(cls, plane: Plane, window: Region, grid: Grid, events: np.ndarray | None = None) -> Self:
        index = grid.over(window)
        pieces = grid.pieces(index, window)
        kept = shapely.area(pieces) > _SLIVER * grid.step.prod()
        index, pieces = index[kept], pieces[kept]
        middles = shapely.centroid(pieces)
        astray = ~shapely.contains(pieces, middles)
        middles[astray] = shapely.point_on_surface(pieces[astray])
        areas = plane.areas(pieces)
        return cls(plane, window, grid, index, shapely.get_coordinates(middles), areas, events)

    @property
    def side(self) -> float:
        """Of a square with the area of a whole cell."""
        return float(np.sqrt(self.areas.max()))

    def holding(self, points: np.ndarray) -> np.ndarray:
        """The piece of each point in the window. On its rim, that may be the nearest piece."""
        places = (points - self.grid.corner) / self.grid.step
        tree = KDTree(self.index)
        gap, found = tree.query(self.grid.index_of(points))
        found[gap > 0] = tree.query(np.round(places[gap > 0], 6) - 0.5)[1]
        return found

    def shares(self, shapes: list[Region]) -> sparse.csr_array:
        """(pieces, polygons): how much of each piece is in each polygon."""
        columns, centres = [], self.grid.centres(self.index)
        for shape in shapes:
            low, high = np.reshape(shape.bounds, (2, 2)) + np.outer([-1, 1], self.grid.step)
            near = np.flatnonzero(((low < centres) & (centres < high)).all(axis=1))
            pieces = self.grid.pieces(self.index[near], shape.intersection(self.window))
            shares = self.plane.areas(pieces) / self.areas[near]
            entries = shares.clip(0, 1), (near, np.zeros(len(near), dtype=int))
            columns.append(sparse.csc_array(entries, (len(self.areas), 1)))
        return sparse.csr_array(sparse.hstack(columns))
