"""The smooth and group terms of a formula: `rw1(x)`, `rw2(x)` and `iid(group)`."""

from __future__ import annotations

import ast
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.formula.design import Effect
from pymc_slm.formula.expressions import whole_as_integers
from pymc_slm.formula.tables import clean, some

FEWEST_LEVELS = {"iid": 2, "rw1": 2, "rw2": 3}
# Beyond this ratio of the largest to the smallest curvature penalty, rounding swamps the latter.
_WORST_CONDITION = 1e13


class EffectTerm(NamedTuple):
    term: str
    kind: str
    code: str  # its argument
    bins: int | None
    scale: bool

    @property
    def name(self) -> str:
        return f"{self.kind}_" + re.sub(r"\W+", "_", self.code).strip("_")


def read_effect(term: str, kind: str, arguments: list[str], keywords: dict[str, str]) -> EffectTerm:
    usage = "iid(group)" if kind == "iid" else f"{kind}(x, bins=50, scale=True), options optional"
    try:
        options = {name: ast.literal_eval(value) for name, value in keywords.items()}
    except ValueError:
        raise ValueError(f"The options of {term} must be written out: {usage}.") from None
    bins, scale = options.pop("bins", None), options.pop("scale", True)
    valid_bins = bins is None or (type(bins) is int and bins >= FEWEST_LEVELS[kind])
    if len(arguments) != 1 or options or (kind == "iid" and keywords) or not valid_bins:
        raise ValueError(f"Cannot read {term}. Write {usage}.")
    return EffectTerm(term, kind, arguments[0], bins, bool(scale))


def make_effect(term: EffectTerm, values: pd.Series, fitted: Effect | None) -> Effect:
    """The effect for these values, on the levels of `fitted` if there is one."""
    column = clean(values, term.code, as_labels=True)
    numeric = isinstance(column, np.ndarray)
    if term.kind != "iid" and not numeric:
        raise TypeError(f"{term.term} needs numbers. For labels, write iid({term.code}).")
    if pd.isna(column).any() or (numeric and np.isinf(column).any()):
        raise ValueError(f"The argument of {term.term} is not finite in every row.")
    if term.kind == "iid":
        groups = pd.Categorical(whole_as_integers(column))
        column, levels = np.asarray(groups), np.array(groups.categories)
    elif term.bins:
        edges = np.linspace(column.min(), column.max(), term.bins + 1)
        levels = np.unique((edges[1:] + edges[:-1]) / 2)
    else:
        levels = np.unique(column)
    if fitted is None:
        _check_levels(term, levels)
    else:
        levels = fitted.levels
    index = _bin_of(column, levels) if term.bins else pd.Index(levels).get_indexer(column)
    if (index < 0).any():
        raise ValueError(
            f"{term.term} was not fitted at {some(pd.unique(column[index < 0]))}. Add those rows "
            "to the table with a missing response, and fit again."
        )
    dim = f"{term.name}_{'level' if term.kind == 'iid' else 'location'}"
    return Effect(term.term, term.kind, term.name, dim, levels, index, term.scale)


def _bin_of(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The bin of each value, or -1 outside them all."""
    # Rounded, so that a value on an edge is in the same bin whatever its unit.
    place = np.round((values - centres[0]) / np.ptp(centres) * (len(centres) - 1) + 0.5, 7)
    index = np.minimum(np.floor(place), len(centres) - 1).astype(np.intp)
    return np.where((place < 0) | (place > len(centres)), -1, index)


def _check_levels(term: EffectTerm, levels: np.ndarray) -> None:
    if len(levels) < FEWEST_LEVELS[term.kind]:
        raise ValueError(
            f"{term.term} needs at least {FEWEST_LEVELS[term.kind]} different values, and has "
            f"{len(levels)}. Use an ordinary term."
        )
    if term.kind == "iid":
        return
    gaps = np.diff(levels) / np.ptp(levels)
    stiffness = 1 / gaps
    if term.kind == "rw2":
        stiffness = (stiffness[1:] + stiffness[:-1]) ** 2 / (gaps[1:] + gaps[:-1])
    if stiffness.max() * len(levels) > _WORST_CONDITION * 100:
        raise ValueError(
            f"{term.term} has values too close together to be smoothed accurately (the smallest "
            f"gap is {gaps.min():.1g} of the range). Group them: {term.kind}({term.code}, bins=50)."
        )
