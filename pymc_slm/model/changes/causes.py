"""What impacts are reported of, and how each such cause moves the regressors.

A regressor that shares nothing with another is a cause itself. Otherwise the cause is what they
share, and it moves them all by the chain rule.
"""

import re
from collections import Counter, defaultdict
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_slm.model.changes.events import averages
from pymc_slm.model.changes.parts import Part, parts_in, switched
from pymc_slm.model.changes.slopes import is_categorical, omitted_terms
from pymc_slm.model.design.covariates import columns_in, offset_codes
from pymc_slm.model.design.design import Design
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.between import NAME as BETWEEN
from pymc_slm.model.formula.recipe import term_name
from pymc_slm.model.formula.shifts import unlagged
from pymc_slm.model.reading.lags import Through
from pymc_slm.model.terms import INTERCEPT, PanelRows

type Slope = np.ndarray | float


class Regressor(NamedTuple):
    place: str  # "mean", "varying", "zero" or "variance"
    name: str


# By the name of each cause, the slope in it of each regressor that it moves. Only
# `columns.py` gives a `Through` in place of a slope, and only in the mean.
type Causes = dict[str, dict[Regressor, Slope]]


def regressors_of(design: Design) -> list[Regressor]:
    """Those through which a covariate can move the mean of the response."""
    linear = design.linear
    found = [Regressor("mean", name) for name in linear.names if name not in linear.controls]
    found += [Regressor("varying", name) for name, _ in design.varying]
    for place in sides_of(design):
        found += [Regressor(place, name) for name in design.sides[place].linear.names]
    return [each for each in dict.fromkeys(found) if each.name != INTERCEPT]


def sides_of(design: Design) -> list[str]:
    """Those that move the mean of the response."""
    return [name for name in design.sides if name != "variance" or not design.family.is_linear]


def each_regressor(design: Design) -> Causes:
    """Every regressor as a cause of its own, with the others held still."""
    causes: Causes = defaultdict(dict)
    for each in regressors_of(design):
        causes[each.name][each] = 1.0
    return dict(causes)


def merged(design: Design) -> Causes:
    """The default causes. A slope is NaN where a cause has none."""
    linear, events = design.linear, design.recipe.events
    cells = {
        name for name, term in zip(linear.names, linear.factors, strict=True) if term in events
    }
    regressors, parts = (
        [r for r in regressors_of(design) if r.name not in cells],
        shared_parts(design),
    )
    # A variable and its lags are one cause, in the variable's own unit if that is all there is.
    families = _with_lags(design)
    while True:
        echoes = {each for own in families.values() for each in own[1:]}
        causes = _merged(design, [each for each in regressors if each not in echoes], parts)
        movers = Counter(each for moved in causes.values() for each in moved)
        plain = {
            name: own
            for name, own in families.items()
            if movers[own[0]] == 1
            and own[0].name in causes
            and is_plain(own[0].name, causes[own[0].name])
        }
        if len(plain) == len(families):
            break
        families = plain
    names = {own[0].name: name for name, own in families.items()}
    causes = {
        names.get(cause, cause): moved | dict.fromkeys(families.get(names.get(cause, ""), ()), 1.0)
        for cause, moved in causes.items()
    }
    for name, shares in averages(design).items():
        causes[name] = {Regressor("mean", cell): share for cell, share in shares.items()}
    return causes


def _with_lags(design: Design) -> dict[str, list[Regressor]]:
    """By its name, each regressor with its lags in time, where those are two or more in all."""
    linear, found, names = design.linear, defaultdict(list), dict[str, str]()
    codes = {
        term_name(t): syntax.code_of(t.factors[0])
        for t in design.recipe.spec.formula
        if t.degree == 1
    }
    own = [(n, term) for n, term in zip(linear.names, linear.factors, strict=True) if term in codes]
    origins = {term: unlagged(code) for term, code in codes.items()}
    for name, term in sorted(own, key=lambda pair: origins[pair[1]] is not None):
        plain = name if (code := origins[term]) is None else code.strip("`") + name[len(term) :]
        key = syntax.spelling(re.sub(r"^I\((.*)\)$", r"\1", plain))
        found[names.setdefault(key, plain)].append(Regressor("mean", name))
    return {name: members for name, members in found.items() if len(members) > 1}


def _merged(design: Design, regressors: list[Regressor], parts: dict[str, Part]) -> Causes:
    # What fixed effects absorb has no known impact of its own.
    absorbed = [own for own in omitted_terms(design.recipe).values() if len(own) == 1]
    idle = stand_for_levels(design).union(design.recipe.omitted, *absorbed)
    made = {each: names for each in regressors if (names := _cut(each.name, parts))}
    used = [parts[name] for name in dict.fromkeys(name for own in made.values() for name in own)]
    moves = _moves(used)
    behind, holders = defaultdict(list), defaultdict(list)
    for cause, moved in moves.items():
        for name in moved:
            behind[name].append(cause)
    for each, names in made.items():
        for name in names:
            holders[name].append(each)

    def through(cause: str) -> dict[Regressor, Slope]:
        found: dict[Regressor, Slope] = {}
        for name, slope in moves[cause].items():
            for each in holders[name]:
                others = (parts[other].values for other in made[each] if other != name)
                found[each] = found.get(each, 0.0) + slope * prod(others)
        return found

    elsewhere = columns_in(
        [*offset_codes(design), *(c for t in design.all_effects for c in t.level_codes)]
    )
    causes: Causes = {}
    for each in (each for each in regressors if each.name not in idle):
        own = [parts[name] for name in made.get(each, ())]
        if not own or _is_contrast(own, moves):
            causes.setdefault(each.name, {})[each] = 1.0
            continue
        wanted = [c for p in own for c in ([p.name] if p.name in moves else behind[p.name])]
        for cause in (cause for cause in wanted if cause not in {*causes, *idle}):
            # A column that only modifies another's effect may have its own in fe() or a smooth.
            part = parts.get(cause)
            is_group = cause.startswith(f"{BETWEEN}(") or (part and part.is_level)
            if len(wanted) == 1 or not (
                is_group or (part.columns if part else {cause}) & elsewhere
            ):
                causes[cause] = through(cause)
        if absorbed and not any(each in moved for moved in causes.values()):
            causes[each.name] = {each: 1.0}
    return causes


def times(moved: dict[Regressor, Slope], factor: Slope) -> dict[Regressor, Slope]:
    """For a cause that changes by `factor` in each row."""

    def scaled(slope: Slope) -> Slope:
        if isinstance(slope, Through):
            return slope._replace(slope=slope.slope * factor)
        return slope * factor

    return {each: scaled(slope) for each, slope in moved.items()}


def is_plain(cause: str, moved: dict[Regressor, Slope]) -> bool:
    """Whether its impact is simply that of the regressor of the same name."""
    return all(each.name == cause and np.all(slope == 1) for each, slope in moved.items())


def shared_parts(design: Design) -> dict[str, Part]:
    """Only those that may share a column or a term, which spares evaluating the rest."""
    recipes = [design.recipe, *(design.recipe.sides[name] for name in sides_of(design))]
    terms = [
        [t.factors for t in own.spec.formula if t.degree and term_name(t) not in own.events]
        for own in recipes
    ]
    for _, product in design.varying:
        terms[0].append([syntax.parse(code)[-1].factors[0] for code in product.cross.covariates])
    crossed = {factor for own in terms for term in own if len(term) > 1 for factor in term}
    alone = {factor for own in terms for term in own for factor in term} - crossed
    labels = {f for own in recipes for f in alone if is_categorical(own.spec, f)}
    used = [name for factor in alone - labels for name in columns_in([syntax.code_of(factor)])]
    wide = {
        f for own in recipes for s in own.spec.structure if s.columns[1:] for f in s.term.factors
    }
    if (
        not crossed
        and wide & alone <= labels
        and len(used) == len(set(used)) == len(alone - labels)
    ):
        return {}
    found: dict[str, Part] = {}
    for recipe, own in zip(recipes, terms, strict=True):
        found = parts_in(design, recipe, (f for t in own for f in t if f not in labels)) | found
    return found


def _cut(name: str, parts: dict[str, Part]) -> list[str]:
    """The parts of a regressor, whose names may have colons of their own."""
    found, start, pieces = [], 0, name.split(":")
    for end in range(1, len(pieces) + 1):
        if (part := ":".join(pieces[start:end])) in parts:
            found.append(part)
            start = end
    return found if start == len(pieces) else []


def _moves(parts: list[Part]) -> dict[str, dict[str, Slope]]:
    """By cause, the slope in it of each part that it moves."""
    sharing = defaultdict(list)
    for part in parts:
        if len(part.columns) == 1 or syntax.is_product(part.code):
            for column in part.numbers:
                sharing[column].append(part)
    for column, own in sharing.items():
        own[:] = [part for part in own if len(own) == 1 or not _is_step(part, column)]
    joined = {part for own in sharing.values() if len(own) > 1 for part in own}
    moves: dict[str, dict[str, Slope]] = {
        column: {part.name: part.slope(column) for part in own}
        for column, own in sharing.items()
        if joined.intersection(own)
    }
    rest = [part for part in parts if part not in joined]
    for part in (part for part in rest if part.name not in moves):
        if part.is_level:
            moves[part.name] = dict(switched(part, rest))
        elif (base := _base_of(part, rest)) is None:
            moves.setdefault(part.name, {})[part.name] = 1.0
        else:
            with np.errstate(all="ignore"):
                slope = part.slope(base.numbers[0]) / base.slope(base.numbers[0])
            moves.setdefault(base.name, {base.name: 1.0})[part.name] = slope
    return moves


def _is_step(part: Part, column: str) -> bool:
    """Whether it is like I(x > 3), whose coefficient is a jump and no slope."""
    if part.code == f"`{column}`" or not part.encoding.is_row_by_row:
        return False
    return not np.nan_to_num(part.slope(column)).any()


def _base_of(part: Part, parts: list[Part]) -> Part | None:
    """The simplest other part of which it is a function: log(a / b) for I(log(a / b)**2)."""
    text, found = syntax.spelling(part.code), []
    for other in (p for p in parts if p.columns == part.columns and p.code != part.code):
        inner = syntax.spelling(other.code).removeprefix("I")
        is_whole = len(part.columns) > 1 and other.numbers and other.encoding.X.shape[1] == 1
        if (
            is_whole
            and inner in text
            and not columns_in([text.replace(inner, "(1)")]) & part.columns
        ):
            found.append(other)
    return min(found, key=lambda other: len(other.code), default=None)


def _is_contrast(parts: list[Part], moves: dict[str, dict[str, Slope]]) -> bool:
    """Whether a product is one slope in a group, or a difference in differences."""
    if len(parts) == 1 and parts[0].name in moves:
        return False
    data = [part.encoding.data[column] for part in parts for column in part.numbers]
    if all(part.is_level or part.is_binary for part in parts):
        return all(part.name in moves for part in parts) or bool(np.isin(data, (0, 1)).all())
    others = [part for part in parts if not part.is_level]
    return len(others) == 1 < len(parts) and [*moves.get(others[0].name, ())] == [others[0].name]


def stand_for_levels(design: Design) -> set[str]:
    """Dummies that make up the intercept, or give every period or area of a panel its own."""
    linear, rows = design.linear, design.rows
    found = {name for name, share in zip(linear.names, linear.level, strict=False) if share}
    for index in (rows.period, rows.unit) if isinstance(rows, PanelRows) else ():
        pairs = zip(linear.names, linear.X.T, strict=True)
        own = {name for name, x in pairs if np.array_equal(x, index == index[x.argmax()])}
        if len(own) >= len(np.unique(index)) - 1:
            found |= own
    return found
