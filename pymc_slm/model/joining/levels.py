"""A tied term has the same levels in every response: one map, one mesh, or all their values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pymc_slm.model.design.design import Design
from pymc_slm.model.families import Response
from pymc_slm.model.formula.expressions import CHOSEN_MESHES
from pymc_slm.model.formula.recipe import Recipe
from pymc_slm.model.joining.ties import Designs, Tie
from pymc_slm.model.reading.forms import form_of
from pymc_slm.model.reading.meshes import Meshes, mesh_key
from pymc_slm.model.reading.steps import source_of, stacked_source
from pymc_slm.model.terms import (
    TERMS,
    Effect,
    Group,
    MaternTerm,
    Product,
    Smooth,
    Source,
    Spatial,
    Term,
)
from pymc_slm.model.terms.at_sites import nested

# Options that name a variable of the caller's, or say what the other tables leave to be seen.
_COMPARED_OTHERWISE = {"W", "mesh", "crs"}


def factors_of(term: Term) -> list[Effect]:
    pieces = term.typed if isinstance(term, Product) else term.pieces
    return [piece for piece in pieces if isinstance(piece, Effect)]


def on_common_levels(designs: Designs, ties: Sequence[Tie], keeps_forms: bool) -> dict[str, Design]:
    """Each factor of a tied term is read once, on the tables end to end, and cut up again."""
    groups: dict[tuple, dict[str, Effect]] = {}
    for tie in (tie for tie in ties if tie.is_of_term):
        for name in tie.responses:
            for factor in factors_of(tie.term(designs[name])):
                groups.setdefault(factor.call[1:3], {}).setdefault(name, factor)
    common: dict[str, dict[str, Effect]] = {name: {} for name in designs}
    for factors in groups.values():
        factors = {name: factors[name] for name in designs if name in factors}
        whole, end = _stacked(factors, [designs[name] for name in factors], ties, keeps_forms), 0
        for name, factor in factors.items():
            own = whole.at(rows := slice(end, end := end + len(designs[name].rows)))
            own = replace(own, x=own.x[rows]) if isinstance(own, Smooth) else own
            common[name][mesh_key(factor.call)] = own
    tied = {
        tie.name: [
            [common[name][mesh_key(own.call)] for own in factors_of(tie.term(designs[name]))]
            for name in tie.responses
        ]
        for tie in ties
        if tie.is_of_term
    }
    return {
        name: _with_factors(
            design,
            common[name],
            {t.name: tied.get(t.name, []) for t in ties if name in t.responses},
        )
        for name, design in designs.items()
    }


def _with_factors(design: Design, common: dict[str, Effect], tied: dict[str, list]) -> Design:
    """Terms with the same coordinates and options keep to one mesh, whether tied or not.

    `tied` has, by a term's name, its common factors in each of the responses that it ties.
    """
    taken: dict[str, Sequence | np.ndarray] = {}

    def factor(own: Effect, is_tied: bool) -> Effect:
        new = common.get(mesh_key(own.call))
        is_common = new is not None and (is_tied or isinstance(own, MaternTerm))
        return replace(new, call=own.call) if new is not None and is_common else own

    def changed(term: Term) -> Term:
        if isinstance(term, Effect):
            term = factor(term, term.name in tied)
        elif isinstance(term, Product):
            factors = [factor(own, term.name in tied) for own in term.typed]
            factors = [*nested(factors, *tied.get(term.name, ()))]
            source = source_of(design.recipe, design.arguments, design.rows)
            term = Product.read(term.cross, factors, source, taken)
        taken.update(term.coords)
        return term

    return design.with_effects(changed)


def _stacked(
    factors: dict[str, Effect], designs: list[Design], ties: Sequence[Tie], keeps_forms: bool
) -> Effect:
    (first, term), *others = factors.items()
    source = stacked_source(designs)
    for name, other in others:
        if fault := _difference(term, other):
            raise ValueError(
                f"{term.text} cannot be tied, as it has {fault} in {first!r} and in {name!r}. "
                "Build both models with the same."
            )
    if isinstance(term, Spatial):
        source = source._replace(map_of=lambda call: term.W)
    if isinstance(term, MaternTerm):
        # Only a tied product is sure to find its other factor in every table.
        recipe, names = designs[0].recipe, {tie.name for tie in ties}
        forms = {mesh_key(term.call): form_of(term)} if keeps_forms else {}
        products = tuple(cross for cross in recipe.products if cross.name in names)
        context = {**recipe.context, CHOSEN_MESHES: forms}
        recipe = replace(recipe, effects=(term.call,), products=products, sides={}, context=context)
        source = source._replace(field_of=_meshes([*factors.values()], designs, recipe, source))
    return TERMS[term.call.function].read(term.call, source)


def _difference(a: Effect, b: Effect) -> str | None:
    options = [
        {key: code for key, code in own.call.keywords.items() if key not in _COMPARED_OTHERWISE}
        for own in (a, b)
    ]
    if options[0] != options[1]:
        return "different options"
    if isinstance(a, Spatial) and isinstance(b, Spatial):
        places = b.W.ids.get_indexer(a.W.ids)
        if a.W.n != b.W.n or (places < 0).any():
            return "different maps, with other areas (an area of the map need have no row),"
        gaps = b.W.symmetric_links()[places][:, places] - a.W.symmetric_links()
        return "different maps, with other links," if abs(gaps).max() > 1e-9 else None
    if isinstance(a, MaternTerm) and isinstance(b, MaternTerm):
        if a.is_given != b.is_given or (a.is_given and form_of(a) != form_of(b)):
            return "different meshes"
        return "different coordinate systems" if a.plane.crs != b.plane.crs else None
    kinds = (pd.Index(list(own.labels)).dtype.kind for own in (a, b))
    is_mixed = len({"f" if kind in "iufb" else kind for kind in kinds}) > 1
    return "different types of values, such as numbers and text," if is_mixed else None


def _meshes(terms: list[Effect], designs: list[Design], recipe: Recipe, source: Source) -> Meshes:
    """The response that called for the finest mesh says how fine the common one is."""
    leader = max(range(len(terms)), key=lambda k: len(terms[k].levels))
    design, sizes = designs[leader], [len(own.rows) for own in designs]
    around = sum(sizes[:leader]), sum(sizes[leader + 1 :])
    own, X = design.response, np.pad(design.linear.X, (around, (0, 0)))
    y = np.pad(own.y, around, constant_values=np.nan)
    offset, trials = (np.pad(values, around, "edge") for values in (own.shift, own.totals))
    response = Response(own.name, pd.RangeIndex(len(y)), y, offset, trials, levels=own.levels)
    table = pd.concat([each.arguments.data for each in designs], ignore_index=True)
    return Meshes(recipe, source, table, X, design.family, response)


def meet(a: Effect, b: Effect, rows: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether these rows of two responses see values of a common factor that are dependent."""
    first, second = (own.matrix[some].indices for own, some in zip((a, b), rows, strict=True))
    if isinstance(a, Spatial):
        part = connected_components(a.W.symmetric_links())[1]
        first, second = part[first], part[second]
    return not isinstance(a, Spatial | Group) or bool(np.isin(first, second).any())
