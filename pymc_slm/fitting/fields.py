"""What a fit says of its Matérn fields: an axis's direction, and reasons for doubt."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import shapely
import xarray as xr
from scipy.spatial import KDTree

from pymc_slm.analysis.by_hand.regression import draws_of_scalar
from pymc_slm.analysis.joint import draws_of
from pymc_slm.fitting.mending import LONGEST, loss_of, range_of, typical
from pymc_slm.model.building.places import fields_in
from pymc_slm.model.distributions.variable import FieldRV, arguments_of
from pymc_slm.model.joining import Member, members_of
from pymc_slm.model.terms import MaternTerm, MeshTerm, Random
from pymc_slm.numerics.fields import KroneckerField, MeshField
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.numerics.mesh.lattices import distinct
from pymc_slm.results import marginal_of

# In ranges: the edge that is advised, and the border. A nearer rim than one reflects the field.
_EDGE, _BORDER = 1 / 8, 4.0
_MOST_LOST = 0.25  # of the predictor's variance, at which 95% intervals cover about 92%
_NOISE = 1.4  # a range of so many distances to the nearest site leaves a correlation of 0.28
_MOST_ROWS, _MOST_MEASURED = 0.9, 500  # a fault counts if it is in more than the rest of the rows


def free_angles(model: pm.Model) -> list[str]:
    """Those that no prior holds to an interval."""
    pairs = (
        (member, own) for member in members_of(model) for own in member.design.parameters.values()
    )
    names = {member.name(own.name) for member, own in pairs if own.role == "angle"}
    return [variable.name for variable in model.deterministics if variable.name in names]


def centre_angles(result: xr.DataTree, model: pm.Model) -> None:
    """Put the seam at right angles to the mean direction, so that 179 and 1 do not average 90."""
    for name in set(free_angles(model)) & set(result["posterior"].data_vars):
        draws = result["posterior"].data_vars[name]
        centre = np.angle(np.exp(1j * np.pi / 90 * draws.values).mean(), deg=True) / 2 % 180
        result["posterior"][name] = (draws - centre + 90) % 180 + centre - 90


def field_doubts(result: xr.DataTree, model: pm.Model) -> list[str]:
    if not (members := members_of(model)):
        return [*_by_hand(result, model)]
    return [*dict.fromkeys(doubt for member in members for doubt in _of_member(result, member))]


def _of_member(result: xr.DataTree, member: Member) -> list[str]:
    design, stored = member.design, result["posterior"].data_vars
    free = {name: member.name(name) for name in design.parameters if name not in design.fixed}
    if not (pairs := fields_in(design.all_effects)) or not {*free.values()} <= {*stored}:
        return []
    values: dict = {name: np.median(draws_of(result, own), axis=0) for name, own in free.items()}
    values, doubts = values | design.fixed, list[str]()
    for term, piece in pairs:
        range_, cells = range_of(term, piece, values), member.model.cells
        if cells is not None and not cells.can_split and cells.side > LONGEST * range_:
            doubts.append(
                f"The range of {term.name} is about {range_:.3g}, too short for cells of "
                f"{cells.side:.3g}. Leave out cell=, and fit chooses them"
            )
        elif f"range_{term.name}" not in design.fixed and range_ < _NOISE * _nearest(piece):
            doubts.append(
                f"The range of {term.name} is about {range_:.3g}{piece.plane.unit}, too short to "
                "link most sites to their nearest, so the field acts as noise of each site. "
                "To look for a broader pattern, give that noise a term iid(site), or give the "
                "range a firmer prior with slm.PCRange.dist(lower=..., alpha=0.01)"
            )
        elif isinstance(piece, MeshTerm) and not piece.mesh.has_nugget:
            doubts += _of_term(term, piece, range_, _lost(result, member, term, piece, values))
    return doubts


def _nearest(piece: MaternTerm) -> float:
    sites = piece.plane.space(distinct(piece.points))
    some = sites[:: len(sites) // _MOST_MEASURED + 1]
    return float(np.median(KDTree(sites, balanced_tree=False).query(some, [2])[0]))


def _lost(
    result: xr.DataTree, member: Member, term: Random, piece: MeshTerm, values: dict
) -> float:
    """What the triangles lose, as a share of the predictor's variance."""
    if term not in member.design.effects:
        return 0.0
    if (marginal := marginal_of(result, eta := member.name("eta"), "posterior")) is not None:
        return loss_of(term, piece, values) / typical(marginal.sd**2)
    if eta not in result["posterior"] or len(draws := draws_of(result, eta)) < 2:
        return 0.0
    return loss_of(term, piece, values) / typical(draws.var(axis=0))


def _of_term(term: Random, piece: MeshTerm, range_: float, lost: float) -> Iterator[str]:
    if piece.is_given:
        yield from _of_mesh(term.name, piece.mesh, piece.points, range_, lost)
    elif not piece.is_default:
        options = (
            f"{k}={v}" for k, v in piece.call.keywords.items() if k not in ("max_edge", "border")
        )
        call = f"matern({', '.join([*piece.call.arguments, *options])})"
        yield from _of_mesh(term.name, piece.mesh, piece.points, range_, lost, call)
    elif lost > _MOST_LOST:  # a product too large for a nugget, or a model that has no copy
        yield (
            f"{term.name} varies over shorter distances than this fit could follow, so intervals "
            "of the mean are too narrow"
        )


def _of_mesh(
    name: str, mesh: Mesh, points: np.ndarray, range_: float, lost: float = 0.0, call: str = ""
) -> Iterator[str]:
    """One that the user made, or sized. `call` is the term that leaves it to `fit`."""

    def remedy(option: str, value: float) -> str:
        length = np.format_float_positional(value, 2, fractional=False, trim="-")
        return f"Fit again with {call or f'a mesh from slm.Mesh(points, ..., {option}={length})'}"

    opening, edge = f"The range of {name} is about {range_:.3g}{mesh.plane.unit}", mesh.max_edge
    if len(points := points[:: len(points) // _MOST_MEASURED + 1]):
        edge = np.quantile(mesh.elements.longest[mesh.locate(points)], _MOST_ROWS)
    if edge > LONGEST * range_:
        yield (
            f"{opening}, too short for the mesh's edges of {edge:.3g}, so the field is too smooth "
            f"and its sds too small. {remedy('max_edge', _EDGE * range_)}"
        )
    elif lost > _MOST_LOST:
        yield (
            f"The data tell more than the edges of {edge:.3g} in the mesh of {name} can hold, so "
            "what the triangles smooth away passes for noise, and intervals are too narrow. "
            f"{remedy('max_edge', edge * np.sqrt(0.07 / lost))}"
        )
    if mesh.plane.is_globe:
        return
    if not len(points):  # given triangles in a model by hand: the middle is as far in as any
        points = np.median(mesh.vertices, axis=0)[None]
    border = np.quantile(
        shapely.distance(mesh.elements.rim, shapely.points(points)), 1 - _MOST_ROWS
    )
    if border < range_:
        yield (
            f"{opening}, too long for the mesh's border of {border:.3g}, whose rim reflects the "
            f"field. {remedy('border', _BORDER * range_)}"
        )


def _by_hand(result: xr.DataTree, model: pm.Model) -> Iterator[str]:
    for rv in (rv for rv in model.free_RVs if isinstance(rv.owner.op, FieldRV)):
        field, shape = rv.owner.op.field, arguments_of(rv).shape
        pairs = [(field, shape)]
        if isinstance(field, KroneckerField):
            pairs = [
                (m.field, own) for m, own in zip(field.margins, field.split(shape), strict=True)
            ]
        for field, own in pairs:
            ranges = (
                draws_of_scalar(result, model, own[0]) if isinstance(field, MeshField) else None
            )
            if ranges is not None:
                name = rv.name.removesuffix("_raw")
                yield from _of_mesh(name, field.mesh, field.mesh.points, float(np.median(ranges)))
