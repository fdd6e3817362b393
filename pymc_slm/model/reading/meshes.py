"""The form of each matern() in a formula: the user's mesh, its sites, or a first mesh for many."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_slm.linalg.dummies import Matrix
from pymc_slm.model.families import Family, Response
from pymc_slm.model.formula.expressions import CHOSEN_MESHES
from pymc_slm.model.formula.recipe import MESH, Recipe
from pymc_slm.model.reading.forms import Form, Uses
from pymc_slm.model.reading.resolution import Pilot, working_residuals
from pymc_slm.model.terms import TERMS, Call, Effect, Group, Source
from pymc_slm.model.terms.linear import dense_columns
from pymc_slm.model.terms.matern import coordinates
from pymc_slm.numerics.fields import Surface
from pymc_slm.numerics.mesh import Mesh, Plane, lattices
from pymc_slm.numerics.mesh.coordinates import CRS
from pymc_slm.numerics.mesh.core import BORDER, affordable, fitted_mesh, frame_of, length

_USAGE = (
    "matern(x, y), with any of anisotropy=True, max_edge=50, border=5000 and crs='EPSG:4326', or "
    "with mesh=name"
)
# Among the chosen meshes, this key asks for those of format 1: the first ones, and flat.
AS_AT_FIRST = "first"
# Up to so many sites in a field, and operations in a factorisation, no mesh is tried.
_FEW_SITES, _FEW_OPERATIONS = 3000, 1e9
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
    X: Matrix
    family: Family
    response: Response
    _known: dict[str, tuple[Surface, bool]] = field(default_factory=dict)

    def __call__(self, call: Call) -> tuple[Surface, bool]:
        """Its field, and whether the user made the mesh."""
        if (key := mesh_key(call)) not in self._known:
            given = self._given(call)
            form = given or self._stored.get(key) or self._chosen(call)
            points = form.plane.flat(*coordinates(call, self.source))
            self._known[key] = Uses(call, form.plane, points, ()).field(form), given is not None
        return self._known[key]

    @property
    def _stored(self) -> dict[str, Form]:
        return self.recipe.context.get(CHOSEN_MESHES, {})  # type: ignore[return-value]

    def _given(self, call: Call) -> Mesh | None:
        mesh = self.recipe.maps.get(call.keywords.get("mesh", MESH))
        if mesh is None:
            return None
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be made by slm.Mesh(points), not be a {type(mesh).__name__}."
            )
        if others := set(call.keywords) - {"mesh", "anisotropy"}:
            raise ValueError(
                f"{call.text} has a mesh already, so {others.pop()}= can do nothing. Pass it to "
                "slm.Mesh."
            )
        return mesh

    def _chosen(self, call: Call) -> Form:
        given, crs = coordinates(call, self.source)
        lengths = dict.fromkeys(["max_edge", "border"])
        options = call.options(_USAGE, len(call.arguments), crs=None, anisotropy=None, **lengths)
        sphere = False if AS_AT_FIRST in self._stored else None
        lengths = {name: options[name] for name in lengths}
        if crs:
            plane = Plane.around(given, crs, sphere)
        else:
            plane = self._plane(call, given, options["crs"], sphere, lengths)
        points = plane.flat(given)
        frame = frame_of(spaced := plane.space(points))
        sites = lattices.distinct(unit := frame.inward(spaced))
        if len(sites) < _FEWEST_SITES:
            raise ValueError(f"{call.text} needs at least three places. Write iid() for these two.")
        border = BORDER
        if options["border"] is not None:
            border = length(options["border"], "border") / frame.diagonal
        if options["max_edge"] is not None:
            edge = length(options["max_edge"], "max_edge") / frame.diagonal
            return fitted_mesh(plane, points, np.full(len(sites), edge), border, 2 * edge)
        recipes = self.recipe, *self.recipe.sides.values()
        others = max((self._others(call, own) for own in recipes), key=_copies)
        crosses = (cross.calls for own in recipes for cross in own.products)
        is_squared = any([c.function for c in own].count(call.function) > 1 for own in crosses)
        if not (is_squared or AS_AT_FIRST in self._stored) and all(
            _are_few(len(sites), own) for own in others
        ):
            uses = Uses(call, plane, points, others)
            if (form := uses.at_sites(_FEW_OPERATIONS)) is not None:
                return form
        known, spacing = self.response.known, lattices.spacings(sites)
        residuals, most_noise = working_residuals(self.family, self.response, dense_columns(self.X))
        pilot = Pilot.of(unit[known], residuals, most_noise)
        is_precise = self.family.is_linear or np.isfinite(most_noise)
        edges = pilot.edges(spacing, max(known.sum() / len(sites), 1))
        edges = affordable(frame, sites, edges, border, self._most_vertices(others, is_precise))
        return fitted_mesh(plane, points, edges, border, pilot.longest_to_predict_in)

    def _plane(
        self, call: Call, points: np.ndarray, crs: CRS, sphere: bool | None, lengths: dict
    ) -> Plane:
        """By the stated CRS, or else that of a column of geometry which holds these very points."""
        if crs and re.search(r"(^|[\W_])lat(itude)?($|[\W_])", call.arguments[0], re.I):
            raise ValueError(f"{call.text} has the latitude first. Give the longitude first.")
        if crs is not None:
            return Plane.around(points, crs or None, sphere)
        for _, column in self.table.items():
            own = column.array.crs if column.dtype.name == "geometry" else None
            if own and np.allclose(column.array.bounds[:, :2], points, rtol=0, atol=1e-6):
                return Plane.around(points, own, sphere)
        return Plane.of_bare(points, call.arguments, sphere, **lengths)

    def _most_vertices(self, others: Sequence[Effect | None], is_precise: bool) -> float:
        growth, copies = max(len(self.table) / _MANY_ROWS, 1) ** _GROWTH, _copies(others)
        alone = _VERTICES if is_precise else _VERTICES_IF_VAGUE
        return max(growth * (alone if copies == 1 else _CELLS / copies), _FEWEST)

    def _others(self, call: Call, recipe: Recipe) -> list[Effect | None]:
        """For each term with this call's mesh, the factor beside it."""
        key = mesh_key(call)
        found: list[Effect | None] = [None for own in recipe.effects if mesh_key(own) == key]
        for cross in (cross for cross in recipe.products if key in map(mesh_key, cross.calls)):
            if len(others := [c for c in cross.calls if c.function != call.function]):
                found.append(TERMS[others[0].function].read(others[0], self.source))
            else:
                found.append(None)
        return found


def _copies(others: Sequence[Effect | None]) -> int:
    return sum(1 if other is None else len(other.levels) for other in others)


def _are_few(sites: int, other: Effect | None) -> bool:
    """Independent fields each have only the sites of their own rows."""
    return (
        min(sites, other.matrix.sum(axis=0).max() if type(other) is Group else sites) <= _FEW_SITES
    )


def mesh_key(call: Call) -> str:
    return repr((call.function, call.arguments, sorted(call.keywords.items())))
