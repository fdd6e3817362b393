"""A Matérn field itself, as layers of a map: at a mesh's vertices, or kriged to a grid."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import shapely
import xarray as xr

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.growth import Growth
from pymc_slm.analysis.summaries.statistics import completed, thinned
from pymc_slm.common import show
from pymc_slm.model.building.places import fields_in
from pymc_slm.model.terms import MaternTerm, MeshTerm, Product, Random, SiteTerm
from pymc_slm.numerics.mesh.cells import Grid
from pymc_slm.numerics.mesh.coordinates import WORLD
from pymc_slm.output.plots.maps import Layers, Statistic
from pymc_slm.output.plots.spacetime import MOST_MAPS, Levels, chosen_levels
from pymc_slm.results import quantities

_CELLS, _DRAWS, _AT_ONCE = 6000, 1000, 200


class FieldMap(NamedTuple):
    name: str
    term: MaternTerm
    layers: Layers
    points: np.ndarray | None  # of the values, unless they are at the vertices


def field_map(
    result: xr.DataTree, model: pm.Model, name: str | None, shown: Statistic, levels: Levels
) -> FieldMap:
    joint = Joint.of(result, model)
    known = {term.name: (term, piece) for term, piece in fields_in(joint.design.all_effects)[::-1]}
    if (name := name or next(reversed(known), "")) not in known:
        names = show([*reversed(known)]) or "none"
        raise ValueError(f"The model has no Matérn field {name!r}. It has: {names}.")
    term, piece = known[name]
    other: Any = next((f for f in term.pieces if f is not piece), getattr(piece, "by", None))
    chosen = {"": 0}
    if other is not None:
        labels = pd.Index(other.labels)
        titles = chosen_levels(labels, levels, MOST_MAPS, other.text)
        chosen = {title: labels.get_loc(level) for title, level in titles.items()}
    if isinstance(piece, MeshTerm):
        values = _by_level(term, piece, shown.of(quantities(result, name)[0]))
        layers = {title: (_near(piece, values[at]), None) for title, at in chosen.items()}
        return FieldMap(name, piece, layers, None)
    assert isinstance(piece, SiteTerm)
    joint, points = completed(joint, model, _DRAWS, np.random.default_rng(0)), _grid(piece)
    draws = _kriged(joint, term, piece, points, np.array([*chosen.values()]))
    kriged = {
        title: (shown.of_draws(own), slice(None)) for title, own in zip(chosen, draws, strict=True)
    }
    return FieldMap(name, piece, kriged, points)


def _by_level(term: Random, piece: MaternTerm, values: np.ndarray) -> np.ndarray:
    """The last axis, of the term's values, as (the other factor's levels, the field's)."""
    table = values.reshape(*values.shape[:-1], *term.sizes, *[1] * (len(term.sizes) == 1))
    return table.mT if term.pieces[0] is piece else table


def _near(term: MeshTerm, values: np.ndarray) -> np.ndarray:
    """Without the vertices of the far, large triangles, which only carry the field outwards."""
    mesh = term.mesh
    is_shown = mesh.elements.longest <= 2.1 * mesh.elements.longest[mesh.is_fine].max()
    is_shown[term.triangle] = True
    vertices = np.arange(len(mesh.vertices))
    return np.where(np.isin(vertices, mesh.triangles[is_shown]), values[vertices], np.nan)


def _grid(term: MaternTerm) -> np.ndarray:
    shape = shapely.multipoints(term.points).convex_hull.buffer(term.field.diagonal / 25)
    shape = shape.intersection(WORLD) if term.plane.is_globe else shape
    grid = Grid(np.array(shape.bounds[:2]), np.full(2, np.sqrt(shape.area / _CELLS)))
    centres = grid.centres(grid.over(shape))
    return centres[shapely.contains_xy(shape, *centres.T)]


def _kriged(
    joint: Joint, term: Random, piece: SiteTerm, points: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(levels, draws, points)."""
    groups = levels if piece.by else np.zeros(1)
    grown = there = piece.at_places(np.tile(points, (len(groups), 1)), groups.repeat(len(points)))
    if isinstance(term, Product):
        factors = tuple(there if own is piece else own for own in term.factors)
        grown = replace(term, factors=factors, fitted=term)  # type: ignore[assignment]
    growth, found = Growth(joint, grown, np.random.default_rng(0)), []
    for draws in np.array_split(thinned(len(joint.draws), 0, _DRAWS), _DRAWS // _AT_ONCE):
        if len(draws):
            values = _by_level(grown, there, growth(draws))[:, [0] if piece.by else levels]
            found.append(values[..., there.matrix.indices].reshape(len(draws), len(levels), -1))
    return np.concatenate(found).swapaxes(0, 1)
