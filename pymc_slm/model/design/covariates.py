"""Which of the table's columns stand behind each part of a design."""

from collections.abc import Iterable

from pymc_slm.model.design.design import Design
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.recipe import term_name
from pymc_slm.weights.pairs import Pairs

_CONSTANT = "1"  # stands for the column of ones


def offset_codes(design: Design) -> list[str]:
    """The offsets that were given as text."""
    given, columns = design.arguments.offset, design.arguments.data.columns
    if not isinstance(given, str):
        return list(design.recipe.offsets)
    return [
        *design.recipe.offsets,
        f"`{given}`" if given in columns else syntax.translate(given, columns),
    ]


def columns_in(codes: Iterable[str]) -> set[str]:
    return {name for code in codes for name, use in syntax.names_in(code) if use != "function"}


def covariates_of(design: Design) -> dict[str, list[str]]:
    """By the name of each column of X, of each effect, and of each offset."""
    linear, known = design.linear, set(design.arguments.data.columns)
    by_term = {
        term_name(term): columns_in(map(syntax.code_of, term.factors)) & known
        for term in design.recipe.spec.formula
    }
    found = {
        name: by_term[factor] | ({_CONSTANT} if in_level else set())
        for name, factor, in_level in zip(linear.names, linear.factors, linear.level, strict=False)
    }
    found |= {
        name: columns_in(codes) & known for e in design.effects for name, codes in e.codes.items()
    }
    for name in design.recipe.sides:
        found[f"{name}="] = set(design.recipe.sides[name].columns) & known
    found |= {f"offset({code})": columns_in([code]) & known for code in offset_codes(design)}
    if isinstance(W := design.rows.weights, Pairs):  # origin(log(x)) is a form of origin(x)
        for own in W.places.covariates:
            behind = {f"{own.end}({name})" for name in columns_in([own.code])}
            found = {n: used | behind if own.column in used else used for n, used in found.items()}
    return {name: sorted(columns) for name, columns in found.items()}
