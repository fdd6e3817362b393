"""Terms that a prediction leaves out, and the columns that it can then do without."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pymc_slm.common import PerRow, Table, show
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.between import NAME as BETWEEN
from pymc_slm.model.formula.expressions import column_called
from pymc_slm.model.formula.recipe import term_name
from pymc_slm.model.terms import FixedEffects, Linear, Random, Term
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.model.terms.base import word
from pymc_slm.model.terms.reweighting import Reweighting


def _parts(design: Design) -> list[Predictor]:
    """A term that is left out is so of the zeros too."""
    return [design, *(side for name, side in design.sides.items() if name == "zero")]


def _columns_by_term(design: Design) -> dict[str, set[str]]:
    """By its text, what each term that a user can name reads from the table."""
    codes: dict[str, list[str]] = {}
    for part in _parts(design):
        terms = (t for t in part.recipe.spec.formula if term_name(t) in part.linear.factors)
        codes |= {term_name(t): list(map(syntax.code_of, t.factors)) for t in terms}
        codes |= {call.text: list(call.arguments) for call in part.recipe.effects}
        for cross in part.recipe.products:
            codes[cross.text] = [*cross.covariates, *(a for c in cross.calls for a in c.arguments)]
    found = {text: columns_in(own) & set(design.recipe.columns) for text, own in codes.items()}
    return found | ({FIELD: set()} if design.noise.names else {})


def require_columns(design: Design, data: Table, omitted: Collection[str]) -> None:
    """A table often lacks the groups of a random term, which can be left out instead."""
    table, needed = as_table(data), _columns_by_term(design)
    for term in design.all_effects:
        own = () if term.text in omitted else needed.get(term.text, ())
        lacking = [name for name in sorted(own) if column_called(name, table) is None]
        if lacking and isinstance(term, Random):
            raise ValueError(
                f"The table has no column {lacking[0]!r}. It has {show(table.columns, 12)}. Add "
                f"it, or to do without its term pass marginalise= or exclude={term.text!r}."
            )


def terms_named(design: Design, names: Sequence[str], argument: str) -> list[str]:
    """The text of each term, which may be named without its options, or as its variable is."""
    recipe, known, found = design.recipe, list(_columns_by_term(design)), []
    variables: dict[str, str] = {}
    for part in (each.recipe for each in _parts(design)):
        variables |= {call.name.removesuffix(call.suffix): call.text for call in part.effects}
        variables |= {cross.name.removesuffix(cross.suffix): cross.text for cross in part.products}
    spelt = {syntax.spelling(text): text for text in known}
    for name in names:
        own = syntax.spelling(name)
        text = spelt.get(own) or variables.get(word(name)) or spelt.get(f"C({own})")
        if text is None:
            raise ValueError(
                f"{argument}= names {name!r}, which is no term of the model. Its terms are "
                f"{show(known, 20)}."
            )
        if text in recipe.errors or _columns_by_term(design)[text] & set(recipe.stand_ins):
            raise ValueError(f"{argument}= cannot take {text}, whose true values are modelled.")
        cells = getattr(recipe.events.get(text), "cells", None)
        if cells is not None and (cells.counts * cells.is_treated * ~cells.is_compared).any():
            raise ValueError(
                f"{argument}= cannot take {text}, which knows no effect for some treated rows. "
                "Pass a table in which the other areas' starts are NaN."
            )
        found.append(text)
    return found


def without_columns_of(
    design: Design, texts: Collection[str], marginalised: Collection[str]
) -> Design:
    """The design that does not read what only these terms use.

    A varying coefficient that is `marginalised` still needs its covariate.
    """
    recipe, by_term = design.recipe, _columns_by_term(design)
    crosses = [cross for part in _parts(design) for cross in part.recipe.products]
    codes = [code for cross in crosses if cross.text in marginalised for code in cross.covariates]
    needed = columns_in([*codes, *recipe.offsets, *recipe.errors.values()])
    needed |= {*recipe.sides["variance"].columns} if "variance" in recipe.sides else set()
    needed |= {name for text, own in by_term.items() if text not in texts for name in own}
    needed |= {getattr(recipe.context.get(BETWEEN), "areas", "")}
    idle = set().union(*map(by_term.__getitem__, texts)) - needed
    held = {name: values[:1] for name, values in recipe.read(design.table).items() if name in idle}
    return replace(design, recipe=replace(recipe, held=held))


def any_area(design: Design, data: Table, texts: Collection[str]) -> dict[str, PerRow]:
    """An area for every row, where the table lacks theirs and no term that is left needs it."""
    rows, ids = design.rows, design.given.area
    is_idle = texts and not (design.linear.lagged or (design.noise.names and FIELD not in texts))
    if not (is_idle and isinstance(ids, str)) or ids in (table := as_table(data)):
        return {}
    return {"area": rows.W.ids[np.zeros(len(table), dtype=int)]} if rows.has_map else {}


def values_kept(term: Term, texts: Collection[str]) -> np.ndarray:
    """Which of the term's values stay when these terms of the formula are left out."""
    if isinstance(term, Linear):
        return ~np.isin([*term.factors, *term.lag_factors], list(texts))
    if isinstance(term, Reweighting):
        return np.tile(~np.isin(term.linear.lag_factors, list(texts)), len(term.W.changes))
    if isinstance(term, FixedEffects):
        return np.concatenate([values_kept(factor, texts) for factor in term.factors])
    return np.array([term.text not in texts]).repeat(term.projector.shape[1])
