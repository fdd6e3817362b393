"""Try a model's default meshes at the hyperparameters' mode, and mend them in a copy.

A triangle cannot hold all of a field's variance. What it loses is missing from every interval, and
passes for noise. So that loss is held against the posterior variance of the predictor.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeGuard, cast

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_slm.common import prefix_of
from pymc_slm.inference.inla import Options, approximate
from pymc_slm.inference.inla.solver import Progress
from pymc_slm.inference.lgm import Aggregated
from pymc_slm.inference.reader import read_model
from pymc_slm.model.building.copies import can_be_copied, chosen_forms
from pymc_slm.model.building.hints import effect_hint
from pymc_slm.model.building.places import fields_in, matern_terms
from pymc_slm.model.design.design import Design, FormulaModel
from pymc_slm.model.joining import Member, members_of, with_forms
from pymc_slm.model.reading.forms import NEIGHBOURS, Form, Uses, operations, values_of
from pymc_slm.model.reading.meshes import mesh_key
from pymc_slm.model.terms import Effect, MaternTerm, MeshTerm, Random
from pymc_slm.numerics.mesh import Mesh, lattices
from pymc_slm.numerics.mesh.core import affordable, fitted_mesh, frame_of

# The loss that is borne, as a share of the predictor's variance. With the first, means are within
# 0.1 sd of the dense model, which takes up to so many rows. With the second, intervals cover 93.5%.
_CLOSE, _COVERING, _DENSE_ROWS = 0.035, 0.12, 6000
_NOISE_BIAS = 0.45  # that is borne, in sds of the noise's variance
_NOISE_ROWS = 100_000  # more count as so many, at which that bias is 0.1% of the noise's sd
_WORTH = 1.3  # meshes that differ by less than this factor in their vertices count as one
_AIM = 0.6  # of what is borne, so that one step is usually enough
# Loss is not trusted beyond this many times what is borne: the mesh is then mended and tried again.
_TRUSTED, _ROUNDS = 5.0, 5
# Edges and cells beside the range: the longest that are borne, and those that can be predicted in.
LONGEST, _FINE = 1 / 4, 1 / 6
_BORDER = 4.0  # in ranges, for a border that is narrower than one
# Operations of a factorisation, by whether the data are Gaussian: others need six times as many.
_BUDGET = {True: 5e9, False: 1.5e9}
_MOST_VALUES, _MOST_NUGGETS, _MOST_CELLS = 150_000, 300_000, 25_000
_PROBED_ROWS = 2000


class _Trial(NamedTuple):
    theta: dict[int, float]
    values: dict[str, float]  # of the parameters
    variances: dict[str, tuple[set[str], float]]  # of each predictor, after the variables it holds
    is_exact: bool

    def of(self, member: Member) -> "_Trial":
        """With one response's own names and predictors."""
        design, prefix = member.design, member.prefix
        values = {
            n: self.values[own] for n in design.parameters if (own := member.name(n)) in self.values
        }
        variances = {
            name: ({each.removeprefix(prefix) for each in held}, variance)
            for name, (held, variance) in self.variances.items()
            if prefix_of(name) == prefix
        }
        return self._replace(values=values | design.fixed, variances=variances)

    def variance(self, terms: Sequence[Random]) -> float:
        names = {term.name + suffix for term in terms for suffix in ("", "_raw")}
        own = [variance for held, variance in self.variances.values() if held & names]
        return min(own or [variance for _, variance in self.variances.values()])


def mended(model: pm.Model, progress: Progress) -> tuple[pm.Model, dict[int, float]]:
    """The model or a better copy, and where the search for its mode may start."""
    start: dict[int, float] = {}
    for _ in range(_ROUNDS):
        if not (_is_open(model) and (trial := _tried(model, start, progress))):
            break
        start, members = trial.theta, members_of(model)
        if max(parts := [_parts(own.model, trial.of(own).values) for own in members]) > 1:
            model = with_forms(model, [({}, own) for own in parts])
            continue
        # Responses that have one field take the finest form that any of them needs.
        fields = [
            {mesh_key(t.call): id(t.field) for t in matern_terms(own.design) if _is_mendable(t)}
            for own in members
        ]
        found = [
            (field, step)
            for member, own in zip(members, fields, strict=True)
            for key, field in own.items()
            if (step := _step(member.design, key, trial.of(member)))
        ]
        if steps := dict(sorted(found, key=lambda each: _fineness(each[1][0]))):
            changed = [{k: steps[f][0] for k, f in own.items() if f in steps} for own in fields]
            pairs = zip(members, changed, strict=True)
            model = with_forms(model, [(chosen_forms(m.design) | own, 1) for m, own in pairs])
        if all(is_final for _, is_final in steps.values()):
            break
    return model, start


def _fineness(form: Form) -> tuple[float, bool]:
    return (len(form.vertices), form.has_nugget) if isinstance(form, Mesh) else (np.inf, False)


def _is_mendable(term: MaternTerm) -> TypeGuard[MeshTerm]:
    return isinstance(term, MeshTerm) and term.is_default and not term.mesh.has_nugget


def _is_open(model: pm.Model) -> bool:
    return can_be_copied(model) and any(
        _is_mendable(term) or bool(member.model.cells and member.model.cells.can_split)
        for member in members_of(model)
        for term in matern_terms(member.design)
    )


def _tried(model: pm.Model, start: dict[int, float], progress: Progress) -> _Trial | None:
    try:
        latent = read_model(model)
        predictors = [(sites.name, sites.eta) for sites in latent.sites]
        predictors += [(each.name, each.factor.residual) for each in latent.responses]
        for member in members_of(model):
            if member.design.regions is not None:  # whose cells are what is reported
                predictors = [own for own in predictors if prefix_of(own[0]) != member.prefix]
                predictors.append((eta := member.name("eta"), latent.affine[eta]))
        probes = {
            f"{prefix_of(name)}{number}": own.take(
                np.arange(0, own.size, own.size // _PROBED_ROWS + 1)
            )
            for number, (name, own) in enumerate(predictors)
            if own.blocks
        }
        scalars = {n: own for n, own in latent.affine.items() if not own.blocks and not own.shape}
        lean = replace(latent, affine=probes | scalars, derived={}, initial=latent.initial | start)
        needs_ep = latent.limits or any(isinstance(sites, Aggregated) for sites in latent.sites)
        options = Options("auto" if needs_ep else "gaussian", "mode", 4, progress=progress)
        found = approximate(lean, replace(options, audited=False), np.random.default_rng(0))
    except ValueError:  # which INLA will say for itself, and which NUTS may not mind
        return None
    values = {name: draws[0] for name, draws in found.draws.items()}
    variances = {
        name: ({block.name for block in own.blocks}, typical(found.marginals[name][0].sd ** 2))
        for name, own in probes.items()
    }
    return _Trial(dict(enumerate(found.theta[0])), values, variances, found.strategy == "exact")


def typical(values: np.ndarray) -> float:
    """The geometric mean of those that are positive."""
    return float(np.exp(np.log(values[values > 0]).mean()))


def range_of(term: Random, piece: MaternTerm, values: Mapping[str, float]) -> float:
    return float(term.components(values)[0].margins[term.pieces.index(piece)].shape[0])


def loss_of(term: Random, piece: MeshTerm, values: Mapping[str, float]) -> float:
    """The variance that the triangles take from the term, in a typical row."""
    squares = typical(piece.mesh.elements.areas[piece.triangle]) * 4 / np.sqrt(3)
    shape = term.components(values)[0].margins[term.pieces.index(piece)].shape
    odds = piece.field.loss(shape) * squares
    sd = values[f"sigma_{term.name}"] * np.prod([each.typical_sd for each in term.pieces])  # type: ignore[attr-defined]
    return float(sd**2 * np.mean(getattr(term, "x", 1.0) ** 2) * odds / (1 + odds))


def _parts(model: FormulaModel, values: Mapping[str, float]) -> int:
    """Into how many each side of a pattern's cell must be cut."""
    if (cells := model.cells) is None or not (cells.can_split and matern_terms(model.design)):
        return 1
    shortest = min(range_of(*own, values) for own in fields_in(model.design.effects))
    if cells.side <= LONGEST * shortest:
        return 1
    wanted = np.ceil(cells.side / (_FINE * shortest))
    return int(min(wanted, np.sqrt(_MOST_CELLS / len(cells.areas))))


class _Need(NamedTuple):
    """The first two are multiples of what is borne."""

    excess: float  # the loss beside the predictor's variance, or the edges squared beside the range
    bias: float  # of the noise
    ranges: list[float]

    @property
    def shrink(self) -> float:
        """The factor for the edges, in one step."""
        return float(np.sqrt(max(_AIM / self.excess, 1 / 16))) if self.excess > 1 else 1.0


def _step(design: Design, key: str, trial: _Trial) -> tuple[Form, bool] | None:
    """A better form for the terms with this key, and whether it needs no trial of its own."""
    by_predictor = [
        [
            (t, own)
            for t, own in fields_in(effects)
            if mesh_key(own.call) == key and _is_mendable(own)
        ]
        for effects in (design.effects, design.zero_effects)
    ]
    pairs, values = max(by_predictor, key=len), trial.values
    rows = design.response.known.sum() if design.regions is None else len(design.rows)
    first, is_small = pairs[0][1], rows <= _DENSE_ROWS
    mesh, ranges = first.mesh, [range_of(*each, values) for own in by_predictor for each in own]
    losses = [sum(loss_of(*each, values) for each in own) for own in by_predictor]
    variances = [trial.variance([term for term, _ in own]) for own in by_predictor]
    share = np.divide(losses, variances).max() / (_CLOSE if is_small else _COVERING)
    side = np.quantile(mesh.elements.longest[first.triangle], 0.9) / (LONGEST * min(ranges))
    bias = losses[0] * _noise_information(design, values) / _NOISE_BIAS
    need = _Need(max(share, side**2), bias, ranges)
    if max(need.excess, bias) <= 1 and _border(mesh, ranges) == mesh.border:
        return None

    terms = [cast(Sequence[Effect], term.pieces) for term, _ in pairs]
    others = [next((f for f in own if not isinstance(f, MaternTerm)), None) for own in terms]
    rounds = np.arange(len(first.points)) % len(design.rows)  # a tied field has others' points too
    uses = Uses(first.call, mesh.plane, first.points, [own and own.at(rounds) for own in others])  # type: ignore[arg-type]
    work, budget = operations(terms), _BUDGET[trial.is_exact]
    if any(len(own) > 1 and other is None for own, other in zip(terms, others, strict=True)):
        sites = None  # a product of two Matérn fields
    elif (needed := work / need.shrink**3) > budget and need.excess > 1:
        sites = uses.at_sites(budget, (*NEIGHBOURS, 10))
    else:  # sites need no further trial, which is worth as much again
        sites = uses.at_sites(budget if is_small else min(2 * needed, budget))
    if sites is not None:
        return sites, True
    nuggets = values_of(terms) / len(mesh.vertices) * len(lattices.distinct(first.points))
    # A region would tie the nuggets of all its cells.
    has_room = design.regions is None and nuggets <= max(_MOST_NUGGETS, 2 * rows)
    growth = min((budget / work) ** (2 / 3), _MOST_VALUES / values_of(terms))
    return _on_mesh(first, need, growth, has_room)


def _border(mesh: Mesh, ranges: Sequence[float]) -> float:
    is_narrow = not mesh.plane.is_globe and mesh.border < max(ranges)
    return _BORDER * max(ranges) if is_narrow else mesh.border


def _on_mesh(
    term: MeshTerm, need: _Need, growth: float, has_room: bool
) -> tuple[Mesh, bool] | None:
    """With up to `growth` times the vertices, and a nugget if that is too few and it `has_room`."""
    finer = mesh = term.mesh
    border, fine = _border(mesh, need.ranges), _FINE * min(need.ranges)
    if border > mesh.border or (need.excess > 1 and growth > _WORTH):
        finer = _finer(term, need.shrink, max(growth, 1.0) * len(mesh.vertices), border, fine)
    before = typical(mesh.elements.areas[term.triangle])
    left = typical(finer.elements.areas[finer.locate(term.points)]) / before  # of the loss
    if need.excess > _TRUSTED and left < _WORTH * need.shrink**2:
        return finer, False
    if left * max(need.excess, need.bias) > 1 and has_room:
        finer = copy.copy(finer)
        finer.has_nugget = True
    return None if finer is mesh else (finer, True)


def _noise_information(design: Design, values: Mapping[str, float]) -> float:
    """One over the sd with which the data tell the variance of their own noise, if they must."""
    free = (own for name, own in design.parameters.items() if name not in design.fixed)
    if design.regions is not None or not any(own.role == "dispersion" for own in free):
        return 0.0
    precision = effect_hint(design, values, sparse.eye_array(len(design.rows), format="csr"))[1]
    return float(np.linalg.norm(precision) * np.sqrt(min(_NOISE_ROWS / len(design.rows), 1) / 2))


def _finer(term: MeshTerm, shrink: float, most: float, border: float, fine: float) -> Mesh:
    """With its edges shortened by this factor, as far as `most` vertices allow."""
    mesh, frame = term.mesh, frame_of(spaced := term.plane.space(term.points))
    seeds = lattices.distinct(frame.inward(spaced))
    areas = mesh.elements.areas[mesh.elements.locate(frame.outward(seeds))]
    edges, reach = (
        shrink * np.sqrt(areas * 4 / np.sqrt(3)) / frame.diagonal,
        border / frame.diagonal,
    )
    edges = affordable(frame, seeds, edges, reach, most)
    return fitted_mesh(term.plane, term.points, edges, reach, fine / frame.diagonal)
