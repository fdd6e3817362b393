"""rw1(x) and rw2(x): a random walk over the distinct values of x, or over bins of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import Value, Values, warn
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families import Family, Response
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.clock import Clock, first_times, later_times
from pymc_slm.model.terms.effect import Effect, argument, require_levels, with_new_points
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics import fields
from pymc_slm.numerics.fields.walks import SMALLEST_GAP, usual_period, walk_structure

_AUTOMATIC_BINS = 100
_MOST_STEPS = 2000  # that are filled in on the way to a new location
_DIGITS = 7  # of a count of steps, beyond which it differs only by rounding


@dataclass(frozen=True, eq=False)
class Smooth(Effect):
    order: int
    scale: bool  # whether sigma is the curve's typical sd, whatever the unit of x
    binned: bool  # whether `levels` are the centres of bins of equal width
    cycle: tuple[float, float] | None  # its start and its length
    clock: Clock | None
    dates: pd.Index | None
    x: np.ndarray  # of the fitted rows
    is_interpolated: bool = False

    suffix, takes_labels = "location", True

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        order, options = int(call.function[-1]), _options(call)
        x, clock, dates = first_times(call, argument(call, source), options["calendar"])
        levels, bins, cycle = require_levels(call, np.unique(x), order + 1), options["bins"], None
        if options["cyclic"]:
            cycle = (float(levels[0]), float(options["period"] or usual_period(levels)))
            levels = require_levels(call, np.unique(x := _wrapped(x, cycle)), order + 1)
        if not bins and np.diff(levels).min() < SMALLEST_GAP[order] * np.ptp(levels):
            bins = _AUTOMATIC_BINS
            warn(
                f"{call.text} has values too close together to be smoothed one by one, so they "
                f"are grouped in {bins} bins of equal width. To choose the number, write "
                f"{call.function}({call.arguments[0]}, bins=50)."
            )
        if bins:
            edges = np.linspace(levels[0], levels[-1] if cycle is None else sum(cycle), bins + 1)
            levels = (edges[1:] + edges[:-1]) / 2
        matrix = indicator(_bin_of(x, levels) if bins else np.searchsorted(levels, x), len(levels))
        if bins or cycle:
            dates = None
        return cls(
            call, levels, matrix, order, bool(options["scale"]), bool(bins), cycle, clock, dates, x
        )

    @classmethod
    def clash(cls, call: Call, straight: Collection[str]) -> str | None:
        if call.function == "rw2" and straight and not _options(call)["cyclic"]:
            return (
                f"{call.text} includes a straight line in {call.arguments[0]}, so the data cannot "
                f"tell it from the term {call.arguments[0]}. Remove that term."
            )
        return None

    @property
    def labels(self) -> Sequence | np.ndarray:
        return self.levels if self.dates is None else self.dates

    @property
    def settings(self) -> np.ndarray:
        return np.array([self.scale, *(self.cycle or ()), *self.levels])

    def for_rows(self, source: Source) -> Self:
        x = later_times(self.call, argument(self.call, source), self.clock)
        x = x if self.cycle is None else _wrapped(x, self.cycle)
        if not self.binned:
            return self._at(x)
        if np.array_equal(np.sort(x), np.sort(self.x)):  # the fitted rows keep their fitted values
            return self._at(self.levels[_bin_of(x, self.levels)])
        return self._between_bins(x)

    def projected_like(self, other: Self) -> Self:
        return self._between_bins(self.x) if other.is_interpolated else self

    def _between_bins(self, x: np.ndarray) -> Self:
        """A bin's value is the curve's at its centre, and a line joins it to the next."""
        count, width = len(self.levels), np.diff(self.levels).mean()
        place = (x - self.levels[0]) / width
        ends, weights = _line(place, np.floor(place))
        if self.cycle is not None:
            ends %= count
        else:
            # The end bins go on as the walk would, and over half a bin new values take over.
            beyond = np.round(2 * abs(place - (count - 1) / 2) - count, _DIGITS).clip(0, 1)[:, None]
            inner = place.clip(0, count - 1) if self.order == 1 else place
            fitted, shares = _line(inner, np.floor(place).clip(0, count - 2))
            ends = np.hstack([fitted, np.where(beyond > 0, ends, fitted)])
            weights = np.hstack([(1 - beyond) * shares, beyond * weights])
        term = self._at(self.levels[0] + width * ends.ravel())
        entries = weights.ravel(), term.matrix.indices, ends.shape[1] * np.arange(len(x) + 1)
        matrix = sparse.csr_array(entries, (len(x), len(term.levels)))
        return replace(term, matrix=matrix, is_interpolated=True)

    def _at(self, x: np.ndarray) -> Self:
        levels = self.levels
        points, index = with_new_points(levels, x, SMALLEST_GAP[self.order])
        if len(points) > len(levels) and self.order == 2:
            wanted = np.append(x, _every_step(levels, points))
            points, index = with_new_points(levels, wanted, SMALLEST_GAP[self.order])
        return replace(
            self.on(points, index[: len(x)], np.searchsorted(points, levels)), dates=None
        )

    def _walk(self, trend_sigma: float) -> fields.Field:
        if self.cycle is None:
            return fields.random_walk(self.order, self.levels, self.scale, trend_sigma)
        return fields.cyclic_walk(self.order, self.levels, self.scale, self.cycle[1])

    @cached_property
    def _field(self) -> fields.Field:
        """At sigma = 1 the straight line of rw2 is as large as the bends around it."""
        if self.fitted is None:
            return self._walk(self.typical_sd)
        # The walk goes on with the steps that it had, whatever its new range.
        period, old = self.cycle and self.cycle[1], self.fitted
        factor = (
            old._field.structures[0].trace()
            / walk_structure(self.order, old.levels, period).trace()
        )
        return fields.Structured("RW", factor * walk_structure(self.order, self.levels, period))

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        return [Part(self._field, 1.0)]

    def parts(self, values: Values, family: Family, response: Response) -> Sequence[Part]:
        trend_sigma = family.widths.slope * family.centre_and_unit(response)[1]
        return [Part(self._walk(trend_sigma), values[f"sigma_{self.name}"])]

    @property
    def typical_sd(self) -> float:
        width = np.ptp(self.levels)
        return 1.0 if self.scale else np.sqrt(width / 6 if self.order == 1 else width**3 / 420)


def _options(call: Call) -> dict:
    order, usage = (
        int(call.function[-1]),
        f"{call.function}(x, bins=50, scale=True, cyclic=True, period=12)",
    )
    defaults = {"bins": None, "scale": True, "cyclic": False, "period": None, "calendar": True}
    options = call.options(f"{usage}, options optional", 1, **defaults)
    bins, period = options["bins"], options["period"]
    if not (bins is None or (type(bins) is int and bins > order)):
        raise ValueError(f"Cannot read {call.text}. Write {usage}, with over {order} bins.")
    if type(options["cyclic"]) is not bool or not (
        period is None or (options["cyclic"] and type(period) in (int, float) and period > 0)
    ):
        raise ValueError(
            f"Cannot read {call.text}. Write cyclic=True, and with it any positive period."
        )
    return options


def _wrapped(x: np.ndarray, cycle: tuple[float, float]) -> np.ndarray:
    start, period = cycle
    inside = x - period * np.floor(np.round((x - start) / period, _DIGITS))
    # Values that whole cycles separate must be equal again.
    _, first, which = np.unique(np.round((inside - start) / period, _DIGITS), True, True)
    return inside[first][which]


def _every_step(levels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The regular steps of `levels`, if they have any, across `points`.

    A forecast then has one variance, whether or not the periods before it are asked for too.
    """
    step = np.diff(levels).min()
    if (
        np.ptp(points) > _MOST_STEPS * step
        or (np.round((levels - levels[0]) / step, _DIGITS) % 1).any()
    ):
        return np.zeros(0)
    first, last = (points[[0, -1]] - levels[0]) / step
    return levels[0] + step * np.arange(np.ceil(first), np.floor(last) + 1)


def _line(place: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two neighbouring steps for each place, and their weights on the line through them."""
    return np.column_stack([lower, lower + 1]), np.column_stack([lower + 1 - place, place - lower])


def _bin_of(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The bin of each value."""
    # Rounded, so that a value on an edge is in the same bin whatever its unit.
    place = np.round((values - centres[0]) / np.ptp(centres) * (len(centres) - 1) + 0.5, _DIGITS)
    return (np.floor(place) - (place == len(centres))).astype(np.intp)
