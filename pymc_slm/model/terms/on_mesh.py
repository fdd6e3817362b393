"""matern(x, y) with a value at each vertex of a mesh."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import show, warn
from pymc_slm.model.terms.at_sites import SiteTerm
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.matern import MaternTerm, with_places
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.fields import MeshField, SiteField, Surface
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.numerics.mesh.coordinates import extent
from pymc_slm.numerics.mesh.core import extended

_MUCH_LONGER = 3.0  # than any side of the triangles that hold the data


@dataclass(frozen=True, eq=False)
class MeshTerm(MaternTerm):
    """Its levels are the vertices, and then the sites if the mesh has a nugget."""

    field: MeshField
    triangle: np.ndarray  # of each row

    suffix = "vertex"

    @classmethod
    def of(
        cls, call: Call, field: Surface, points: np.ndarray, labels: pd.Index, is_given: bool
    ) -> MaternTerm:
        """At the sites instead, if that is where the field is."""
        if isinstance(field, SiteField):
            return SiteTerm.of(call, field, points, labels, is_given)
        assert isinstance(field, MeshField)
        (mesh := field.mesh).require_within(points, labels)
        triangle = mesh.triangles_of(points, labels)
        if is_given and np.ptp(points, axis=0).max() < mesh.elements.longest[triangle].min() / 2:
            raise ValueError(
                f"The points of {call.text} ({extent(points)}) span less than half a triangle of "
                f"the mesh ({extent(mesh.vertices)}). Check that both are in the same units."
            )
        matrix = _projector(field, points, triangle)
        return cls(call, np.arange(field.n), matrix, field, points, is_given, triangle)

    @property
    def mesh(self) -> Mesh:
        return self.field.mesh

    def for_rows(self, source: Source) -> Self:
        """Large triangles have too little variance, so rows in them get a finer mesh."""
        mesh, sites, (points, labels) = self.mesh, self.field.sites, self._located(source)
        found = mesh.triangles_of(points, labels) if self.is_given else mesh.locate(points)
        is_fine, retained = mesh.is_fine, np.arange(len(mesh.vertices))
        is_fine[self.triangle] = True
        if (rough := (found < 0) | ~is_fine[found]).any():
            self._check_distance(points, labels, mesh.max_edge)
            retained = np.unique(mesh.triangles[is_fine])
            mesh = extended(mesh, retained, points[rough])
            found = mesh.triangles_of(points, labels)
        elif self.is_given:
            self._warn_if_coarse(found, labels)
        term, places = self, np.arange(len(retained))
        if sites is not None:
            retained = np.append(retained, len(self.mesh.vertices) + np.arange(len(sites)))
            places = np.append(places, len(mesh.vertices) + np.arange(len(sites)))
            sites = with_places(sites, points)[0]
        if mesh is not self.mesh or (sites is not None and len(sites) > len(self.field.sites)):  # type: ignore[arg-type]
            field = MeshField(mesh, self.field.is_stretched, sites)
            term = replace(self, field=field, levels=np.arange(field.n), fitted=self)
            term = replace(term, retained=retained, places=places)
        matrix = _projector(term.field, points, found)
        return replace(term, matrix=matrix, points=points, triangle=found)

    def _warn_if_coarse(self, triangle: np.ndarray, labels: pd.Index) -> None:
        sides = self.mesh.elements.longest
        if (coarse := sides[triangle] > _MUCH_LONGER * sides[self.triangle].max()).any():
            warn(
                f"{coarse.sum()} rows ({show(labels[coarse])}) are in much larger triangles than "
                f"the data of {self.text}, where sds may be too small. Use a mesh that is fine "
                "there, or one from slm.Mesh(points)."
            )

    @property
    def settings(self) -> np.ndarray:
        return self.field.noise


def _projector(field: MeshField, points: np.ndarray, triangle: np.ndarray) -> sparse.csr_array:
    matrix = field.mesh.elements.projector(field.plane.space(points), triangle)
    if field.sites is None:
        return matrix
    own = indicator(with_places(field.sites, points)[1], len(field.sites))
    return sparse.hstack([matrix, own], format="csr")
