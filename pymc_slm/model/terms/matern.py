"""matern(x, y): a Matérn field on a mesh, at each row's place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from pymc_slm.common import Value, show, warn
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.priors import PCRange, PCSigma
from pymc_slm.model.priors.parameters import Parameter
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.effect import Effect, argument
from pymc_slm.numerics.fields import MeshField
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.numerics.mesh.coordinates import CRS, extent, read_points, refuse_outside
from pymc_slm.numerics.mesh.core import extended

MEDIAN_RANGE = 0.1  # of its default prior, in diagonals of the data
_FAR = 3.0  # in diagonals: a table that lies wholly beyond this is probably in other units
_FARTHEST = 1e6  # in edges: beyond this, rounding would spoil a triangulation
_MUCH_LONGER = 3.0  # than any side of the triangles that hold the data


@dataclass(frozen=True, eq=False)
class MaternTerm(Effect):
    """Its levels are the vertices of the mesh."""

    field: MeshField
    points: np.ndarray  # of the rows, on the mesh's plane
    triangle: np.ndarray  # of each row
    is_given: bool  # whether the user made the mesh

    suffix, takes_labels, is_spatial, shape_names = "vertex", True, True, ("range",)

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        assert source.field_of is not None
        field, is_given = source.field_of(call)
        mesh, (given, crs) = field.mesh, coordinates(call, source)
        points, labels = mesh.plane.flat(given, crs), pd.Index(source.rows.ids, tupleize_cols=False)
        mesh.require_within(points, labels)
        triangle = mesh.triangles_of(points, labels)
        if is_given and np.ptp(points, axis=0).max() < mesh.elements.longest[triangle].min() / 2:
            raise ValueError(
                f"The points of {call.text} ({extent(points)}) span less than half a triangle of "
                f"the mesh ({extent(mesh.vertices)}). Check that both are in the same units."
            )
        matrix = mesh.elements.projector(points, triangle)
        return cls(call, np.arange(field.n), matrix, field, points, triangle, is_given)

    @property
    def mesh(self) -> Mesh:
        return self.field.mesh

    def for_rows(self, source: Source) -> Self:
        """Large triangles have too little variance, so rows in them get a finer mesh."""
        mesh, labels = self.mesh, pd.Index(source.rows.ids, tupleize_cols=False)
        points = mesh.plane.flat(*coordinates(self.call, source))
        found = mesh.triangles_of(points, labels) if self.is_given else mesh.elements.locate(points)
        is_fine = mesh.is_fine
        is_fine[self.triangle] = True
        term, rough = self, (found < 0) | ~is_fine[found]
        if rough.any():
            self._check_distance(points, labels)
            retained = np.unique(mesh.triangles[is_fine])
            mesh = extended(mesh, retained, points[rough])
            found, field = mesh.triangles_of(points, labels), MeshField(mesh)
            term = replace(self, field=field, levels=np.arange(field.n), fitted=self)
            term = replace(term, retained=retained, places=np.arange(len(retained)))
        elif self.is_given:
            self._warn_if_coarse(found, labels)
        matrix = mesh.elements.projector(points, found)
        return replace(term, matrix=matrix, points=points, triangle=found)

    def _check_distance(self, points: np.ndarray, labels: pd.Index) -> None:
        distances = np.hypot(*(points - self.points.mean(axis=0)).T)
        beyond = distances > _FARTHEST * self.mesh.max_edge
        refuse_outside(points, labels, beyond, "the fitted region", self.points)
        if distances.min() > _FAR * self.mesh.diagonal:
            warn(
                f"Every new row ({extent(points)}) is far from those that {self.text} was fitted "
                f"to ({extent(self.points)}), so the field is at its prior there. Check that both "
                "are in the same units: kilometres mixed with metres are the usual cause."
            )

    def _warn_if_coarse(self, triangle: np.ndarray, labels: pd.Index) -> None:
        sides = self.mesh.elements.longest
        if (coarse := sides[triangle] > _MUCH_LONGER * sides[self.triangle].max()).any():
            warn(
                f"{coarse.sum()} rows ({show(labels[coarse])}) are in much larger triangles than "
                f"the data of {self.text}, where sds may be too small. Use a mesh that is fine "
                "there, or one from slm.Mesh(points)."
            )

    @staticmethod
    def scale_parameter(name: str, width: float) -> Parameter:
        return Parameter(name, partial(PCSigma, upper=3 * width, alpha=0.05))

    def shape_parameters(self, names: Sequence[str]) -> tuple[Parameter, ...]:
        """The prior follows the data and not the mesh, so that a finer mesh is the same model."""
        median = MEDIAN_RANGE * float(np.hypot(*np.ptp((self.fitted or self).points, axis=0)))
        return (Parameter(names[0], partial(PCRange, lower=median, alpha=0.5)),)

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        return [Part(self.field, 1.0, tuple(shape))]

    @property
    def settings(self) -> np.ndarray:
        return self.field.noise


def coordinates(call: Call, source: Source) -> tuple[np.ndarray, CRS]:
    """Each row's place as it is given, and its CRS if the column has one."""
    if len(call.arguments) == 1:
        if (column := source.values(call.arguments[0])).dtype.name == "geometry":
            points, _, crs = read_points(column.set_axis(source.rows.ids), call.arguments[0])
            return points, crs
    elif len(call.arguments) == 2:
        if call.arguments[0] == call.arguments[1]:
            raise ValueError(f"{call.text} has the same column twice. Give both coordinates.")
        both = [argument(call, source, position) for position in (0, 1)]
        for code, values in zip(call.arguments, both, strict=True):
            if not isinstance(values, np.ndarray):
                raise TypeError(
                    f"In {call.text}, {code} does not hold numbers. Convert it with pd.to_numeric."
                )
        return np.column_stack(both), None
    raise ValueError(
        f"Cannot read {call.text}. Write matern(x, y), or for GeoPandas points matern(geometry)."
    )
