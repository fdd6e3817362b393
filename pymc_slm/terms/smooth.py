"""rw1(x) and rw2(x): a random walk over the distinct values of x, or over bins of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm import fields
from pymc_slm.common import Values, warn
from pymc_slm.distributions.generic import Part
from pymc_slm.families import Family, Response
from pymc_slm.fields.walks import SMALLEST_GAP
from pymc_slm.terms.base import Call, Source
from pymc_slm.terms.effect import Effect, argument, at_levels, require_levels

_AUTOMATIC_BINS = 100


@dataclass(frozen=True, eq=False)
class Smooth(Effect):
    order: int
    scale: bool  # whether sigma is the curve's typical sd, whatever the unit of x
    binned: bool  # whether `levels` are the centres of bins of equal width

    suffix, yields_to_user = "location", False

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        order, usage = int(call.function[-1]), f"{call.function}(x, bins=50, scale=True)"
        options = call.options(f"{usage}, options optional", bins=None, scale=True)
        bins = options["bins"]
        if not (bins is None or (type(bins) is int and bins > order)):
            raise ValueError(f"Cannot read {call.text}. Write {usage}, with over {order} bins.")
        levels = require_levels(call, np.unique(_numbers(call, source)), order + 1)
        if not bins and np.diff(levels).min() < SMALLEST_GAP[order] * np.ptp(levels):
            bins = _AUTOMATIC_BINS
            warn(
                f"{call.text} has values too close together to be smoothed one by one, so they "
                f"are grouped in {bins} bins of equal width. To choose the number, write "
                f"{call.function}({call.arguments[0]}, bins=50)."
            )
        if bins:
            edges = np.linspace(levels[0], levels[-1], bins + 1)
            levels = (edges[1:] + edges[:-1]) / 2
        term = cls(
            call, levels, sparse.csr_array((0, 0)), order, bool(options["scale"]), bool(bins)
        )
        return replace(term, matrix=term.project(source))

    @classmethod
    def clash(cls, call: Call, straight: Collection[str]) -> str | None:
        if call.function == "rw2" and straight:
            return (
                f"{call.text} includes a straight line in {call.arguments[0]}, so the data cannot "
                f"tell it from the term {call.arguments[0]}. Remove that term."
            )
        return None

    def project(self, source: Source) -> sparse.csr_array:
        x = _numbers(self.call, source)
        index = _bin_of(x, self.levels) if self.binned else pd.Index(self.levels).get_indexer(x)
        return at_levels(self.call, x, index, len(self.levels))

    def parts(self, values: Values, family: Family, response: Response) -> Sequence[Part]:
        trend_sigma = family.widths.slope * family.centre_and_unit(response)[1]
        walk = fields.random_walk(self.order, self.levels, self.scale, trend_sigma)
        return [Part(walk, values[f"sigma_{self.name}"])]

    @property
    def typical_sd(self) -> float:
        width = np.ptp(self.levels)
        return 1.0 if self.scale else np.sqrt(width / 6 if self.order == 1 else width**3 / 420)


def _numbers(call: Call, source: Source) -> np.ndarray:
    column = argument(call, source)
    if not isinstance(column, np.ndarray):
        raise TypeError(f"{call.text} needs numbers. For labels, write iid({call.arguments[0]}).")
    return column


def _bin_of(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The bin of each value, or -1 outside them all."""
    # Rounded, so that a value on an edge is in the same bin whatever its unit.
    place = np.round((values - centres[0]) / np.ptp(centres) * (len(centres) - 1) + 0.5, 7)
    index = np.minimum(np.floor(place), len(centres) - 1).astype(np.intp)
    return np.where((place < 0) | (place > len(centres)), -1, index)
