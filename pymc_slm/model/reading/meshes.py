"""The mesh of each matern() in a formula: the user's, or one that suits the data."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_slm.model.families import Family, Response
from pymc_slm.model.formula.expressions import CHOSEN_MESHES
from pymc_slm.model.formula.recipe import MESH, Recipe
from pymc_slm.model.reading.resolution import Pilot, working_residuals
from pymc_slm.model.terms import TERMS, Call, MaternTerm, Source
from pymc_slm.model.terms.matern import coordinates
from pymc_slm.numerics.fields import MeshField
from pymc_slm.numerics.mesh import Mesh, Plane, lattices
from pymc_slm.numerics.mesh.coordinates import CRS
from pymc_slm.numerics.mesh.core import BORDER, fitted_mesh, frame_of, length

_USAGE = "matern(x, y), with any of max_edge=50, border=5000 and crs='EPSG:4326', or with mesh=name"
# What a fit can afford: vertices for few rows, growing with many, and cells of a product.
_VERTICES, _MANY_ROWS, _GROWTH, _CELLS, _FEWEST = 16_000, 10_000, 1 / 3, 6000, 400
_VERTICES_IF_VAGUE = 5800  # for binary data and small counts: few enough to keep their draws
_FEWEST_SITES = 3


@dataclass
class Meshes:
    """Terms with the same coordinates and options share a mesh."""

    recipe: Recipe
    source: Source
    table: pd.DataFrame
    X: np.ndarray
    family: Family
    response: Response
    _known: dict[str, tuple[MeshField, bool]] = field(default_factory=dict)

    def __call__(self, call: Call) -> tuple[MeshField, bool]:
        """Its field, and whether the user made the mesh."""
        if (key := mesh_key(call)) not in self._known:
            given, stored = self._given(call), self.recipe.context.get(CHOSEN_MESHES, {})
            mesh = given or stored.get(key) or self._chosen(call)  # type: ignore[attr-defined]
            self._known[key] = MeshField(mesh), given is not None
        return self._known[key]

    def _given(self, call: Call) -> Mesh | None:
        mesh = self.recipe.maps.get(call.keywords.get("mesh", MESH))
        if mesh is None:
            return None
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be made by slm.Mesh(points), not be a {type(mesh).__name__}."
            )
        if others := set(call.keywords) - {"mesh"}:
            raise ValueError(
                f"{call.text} has a mesh already, so {others.pop()}= can do nothing. Pass it to "
                "slm.Mesh."
            )
        return mesh

    def _chosen(self, call: Call) -> Mesh:
        given, crs = coordinates(call, self.source)
        options = call.options(_USAGE, len(call.arguments), max_edge=None, border=None, crs=None)
        plane = Plane.around(given, crs) if crs else self._plane(call, given, **options)
        points = plane.flat(given)
        frame = frame_of(points)
        sites = lattices.distinct(unit := frame.inward(points))
        if len(sites) < _FEWEST_SITES:
            raise ValueError(f"{call.text} needs at least three places. Write iid() for these two.")
        border = BORDER
        if options["border"] is not None:
            border = length(options["border"], "border") / frame.diagonal
        if options["max_edge"] is not None:
            edge = length(options["max_edge"], "max_edge") / frame.diagonal
            return fitted_mesh(plane, points, np.full(len(sites), edge), border, 2 * edge)
        known, spacing = self.response.known, lattices.spacings(sites)
        residuals, most_noise = working_residuals(self.family, self.response, self.X)
        pilot = Pilot.of(unit[known], residuals, most_noise)
        is_precise = self.family.is_linear or np.isfinite(most_noise)
        edges = pilot.edges(spacing, max(known.sum() / len(sites), 1))
        edges = lattices.affordable(sites, edges, border, self._most_vertices(call, is_precise))
        return fitted_mesh(plane, points, edges, border, pilot.longest_to_predict_in)

    def _plane(self, call: Call, points: np.ndarray, crs: CRS, **lengths: object) -> Plane:
        """By the stated CRS, or else that of a column of geometry which holds these very points."""
        if crs and re.search(r"(^|[\W_])lat(itude)?($|[\W_])", call.arguments[0], re.I):
            raise ValueError(f"{call.text} has the latitude first. Give the longitude first.")
        if crs is not None:
            return Plane.around(points, crs or None)
        for _, column in self.table.items():
            own = column.array.crs if column.dtype.name == "geometry" else None
            if own and np.allclose(column.array.bounds[:, :2], points, rtol=0, atol=1e-6):
                return Plane.around(points, own)
        return Plane.of_bare(points, call.arguments, **lengths)

    def _most_vertices(self, call: Call, is_precise: bool) -> float:
        copies = max(self._copies(call, own) for own in (self.recipe, *self.recipe.sides.values()))
        growth = max(len(self.table) / _MANY_ROWS, 1) ** _GROWTH
        alone = _VERTICES if is_precise else _VERTICES_IF_VAGUE
        return max(growth * (alone if copies == 1 else _CELLS / copies), _FEWEST)

    def _copies(self, call: Call, recipe: Recipe) -> int:
        copies = sum(mesh_key(other) == mesh_key(call) for other in recipe.effects)
        for cross in recipe.products:
            if mesh_key(call) in map(mesh_key, cross.calls):
                others = [c for c in cross.calls if TERMS[c.function] is not MaternTerm]
                copies += np.prod(
                    [len(TERMS[c.function].read(c, self.source).levels) for c in others]
                )
        return copies


def mesh_key(call: Call) -> str:
    return repr((call.function, call.arguments, sorted(call.keywords.items())))
