"""Whether each mesh of a fit suits the range that was found."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.by_hand.regression import draws_of_scalar
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.building.places import matern_terms
from pymc_slm.model.design import find_design
from pymc_slm.model.distributions.variable import FieldRV, arguments_of
from pymc_slm.model.terms import Call
from pymc_slm.numerics.fields import KroneckerField, MeshField
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.numerics.mesh.lattices import distinct

# Edges beyond this share of the range move estimates by a quarter of an sd or more.
LONGEST_EDGE, MENDED_EDGE = 1 / 4, 1 / 8
# In ranges. A nearer rim reflects the field, which swells its variance and the intercept's.
NARROWEST_BORDER, MENDED_BORDER = 1.0, 4.0
# A triangle loses this times (sigma edge / range)**2 of variance. It counts beyond this share of
# the noise's, where sites are so many for each vertex that they share triangles.
_LOST, _MOST_LOST, _CROWDED = 1.1, 0.25, 0.6
# With many rows it also counts beyond this share of the fitted mean's variance, at which 95%
# intervals cover about 91%.
_MOST_UNSEEN = 0.3
_MOST_ROWS = 0.9  # a fault counts if it is in more than the rest of them
_MOST_MEASURED = 500


class _Use(NamedTuple):
    """A field on a mesh, as it was fitted."""

    name: str
    mesh: Mesh
    points: np.ndarray
    range: float  # its posterior median
    sigma: float
    call: Call | None  # if the mesh was chosen for a formula


def mesh_doubts(result: xr.DataTree, model: pm.Model) -> list[str]:
    doubts: list[str] = []
    design, noise = find_design(model), None
    is_plain = design and design.response.case_weights is None and not design.varying
    if is_plain and "sigma_noise" in model.named_vars:
        noise = _median(result, model, model["sigma_noise"])
    for use in _uses(result, model):
        doubts += _of_mesh(use, noise)
        if (cells := find_cells(model)) and cells.side > LONGEST_EDGE * use.range:
            doubts.append(
                f"The range of {use.name} is about {use.range:.3g}, too short for cells of "
                f"{cells.side:.3g}. Pass cell={_tidy(MENDED_EDGE * use.range)} to point_pattern"
            )
    return doubts


def _of_mesh(use: _Use, noise: float | None) -> Iterator[str]:
    import shapely

    mesh, elements = use.mesh, use.mesh.elements
    opening = f"The range of {use.name} is about {use.range:.3g}{mesh.plane.unit}"
    points = use.points[:: max(len(use.points) // _MOST_MEASURED, 1)]
    edge = mesh.max_edge
    if len(points):
        edge = np.quantile(elements.longest[elements.locate(points)], _MOST_ROWS)
    if edge > LONGEST_EDGE * use.range:
        yield (
            f"{opening}, too short for the mesh's edges of {edge:.3g}, so the field is too smooth "
            f"and its sds too small. Fit again with {_mended(use, 'max_edge', MENDED_EDGE)}"
        )
    elif noise and (excess := _excess_loss(use, edge, noise)) > 1:
        shorter = edge / use.range / np.sqrt(5 * excess)
        yield (
            f"The data have too little noise for the edges of {edge:.3g} in the mesh of "
            f"{use.name}, so sigma_noise takes up what the triangles smooth away, and intervals "
            f"are too narrow. Fit again with {_mended(use, 'max_edge', shorter)}"
        )
    if not len(points):  # given triangles in a model by hand: the middle is as far in as any
        points = np.median(mesh.vertices, axis=0)[None]
    border = np.quantile(shapely.distance(elements.rim, shapely.points(points)), 1 - _MOST_ROWS)
    if border < NARROWEST_BORDER * use.range:
        yield (
            f"{opening}, too long for the mesh's border of {border:.3g}, whose rim reflects the "
            f"field. Fit again with {_mended(use, 'border', MENDED_BORDER)}"
        )


def _excess_loss(use: _Use, edge: float, noise: float) -> float:
    """The variance that the triangles lose, over the most that goes unnoticed."""
    sites = distinct(use.points)
    vertices = len(np.unique(use.mesh.triangles[use.mesh.elements.locate(sites)]))
    if len(sites) <= _CROWDED * vertices:
        return 0.0
    # The fitted mean's variance averages at most this share of the noise's.
    unknown = vertices / len(use.points)
    lost = _LOST * (edge / use.range * use.sigma / noise) ** 2
    return lost / min(_MOST_LOST, _MOST_UNSEEN * unknown)


def _mended(use: _Use, option: str, ranges: float) -> str:
    value = _tidy(ranges * use.range)
    if use.call is None:
        return f"a mesh from slm.Mesh(points, ..., {option}={value})"
    options = (f"{name}={code}" for name, code in {**use.call.keywords, option: value}.items())
    return f"matern({', '.join([*use.call.arguments, *options])})"


def _tidy(length: float) -> str:
    return np.format_float_positional(length, 2, fractional=False, trim="-")


def _uses(result: xr.DataTree, model: pm.Model) -> Iterator[_Use]:
    design = find_design(model)
    terms = {} if design is None else {id(term.field): term for term in matern_terms(design)}
    for rv in model.free_RVs:
        if isinstance(op := rv.owner.op, FieldRV):
            _, sigma, shape, *_ = arguments_of(rv)
            pairs = [(op.field, shape)]
            if isinstance(op.field, KroneckerField):
                margins = zip(op.field.margins, op.field.split(shape), strict=True)
                pairs = [(margin.field, own) for margin, own in margins]
            for field, own in pairs:
                if isinstance(field, MeshField) and (found := _median(result, model, own[0])):
                    name, term = rv.name.removesuffix("_raw"), terms.get(id(field))
                    points = field.mesh.points if term is None else term.points
                    call = None if term is None or term.is_given else term.call
                    yield _Use(
                        name, field.mesh, points, found, _median(result, model, sigma) or 0.0, call
                    )


def _median(result: xr.DataTree, model: pm.Model, value: pm.Distribution) -> float | None:
    draws = draws_of_scalar(result, model, value)
    return None if draws is None else float(np.median(draws))
