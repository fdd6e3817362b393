"""The smooth and group terms of a formula: `rw1(x)`, `rw2(x)` and `iid(group)`."""

from __future__ import annotations

import ast
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.fields.walks import SMALLEST_GAP
from pymc_slm.formula.design import Effect
from pymc_slm.formula.expressions import whole_as_integers
from pymc_slm.formula.tables import clean
from pymc_slm.weights.ids import show

FEWEST_LEVELS = {"iid": 2, "rw1": 2, "rw2": 3}
_AUTOMATIC_BINS = 100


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
        column = pd.Categorical(whole_as_integers(column))
    levels, binned = (fitted.levels, fitted.binned) if fitted else _levels(term, column)
    column = np.asarray(column)
    index = _bin_of(column, levels) if binned else pd.Index(levels).get_indexer(column)
    if (index < 0).any():
        raise ValueError(
            f"{term.term} was not fitted at {show(pd.unique(column[index < 0]))}. Add those rows "
            "to the table with a missing response, and fit again."
        )
    dim = f"{term.name}_{'level' if term.kind == 'iid' else 'location'}"
    return Effect(term.term, term.kind, term.name, dim, levels, index, term.scale, binned)


def _bin_of(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The bin of each value, or -1 outside them all."""
    # Rounded, so that a value on an edge is in the same bin whatever its unit.
    place = np.round((values - centres[0]) / np.ptp(centres) * (len(centres) - 1) + 0.5, 7)
    index = np.minimum(np.floor(place), len(centres) - 1).astype(np.intp)
    return np.where((place < 0) | (place > len(centres)), -1, index)


def _levels(term: EffectTerm, column: Any) -> tuple[np.ndarray, bool]:
    """The groups or locations, and whether they are the centres of bins."""
    levels = np.array(column.categories) if term.kind == "iid" else np.unique(column)
    if len(levels) < FEWEST_LEVELS[term.kind]:
        raise ValueError(
            f"{term.term} needs at least {FEWEST_LEVELS[term.kind]} different values, and has "
            f"{len(levels)}. Use an ordinary term."
        )
    if term.kind == "iid":
        return levels, False
    if not term.bins:
        if np.diff(levels).min() >= SMALLEST_GAP[int(term.kind[-1])] * np.ptp(levels):
            return levels, False
        warnings.warn(
            f"{term.term} has values too close together to be smoothed one by one, so they are "
            f"grouped in {_AUTOMATIC_BINS} bins of equal width. To choose the number, write "
            f"{term.kind}({term.code}, bins=50).",
            stacklevel=6,
        )
    edges = np.linspace(levels[0], levels[-1], (term.bins or _AUTOMATIC_BINS) + 1)
    return (edges[1:] + edges[:-1]) / 2, True
