"""ar1(t): a stationary autoregression, with correlation rho ** |s - t|."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_slm.common import Value
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.priors.parameters import Correlation, Parameter
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.clock import Clock, first_times, later_times
from pymc_slm.model.terms.effect import Effect, argument, require_levels, with_new_points
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics import fields

# Under a shorter step, the default prior of rho would lie too near zero to be computed with.
_SHORTEST_STEP = 0.1
_SAME_TIME = 1e-9  # of the range: nearer times differ only by rounding


@dataclass(frozen=True, eq=False)
class Temporal(Effect):
    clock: Clock | None
    dates: pd.Index | None

    suffix, takes_labels, shape_names = "location", True, ("rho",)

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        calendar = call.options("ar1(time)", calendar=True)["calendar"]
        times, clock, dates = first_times(call, argument(call, source), calendar, refine=True)
        levels, index = np.unique(times, return_inverse=True)
        require_levels(call, levels, 2)
        if np.diff(levels).min() < _SAME_TIME * np.ptp(levels):
            raise ValueError(f"{call.text} has times that differ only by rounding. Round them.")
        if calendar and (gap := np.median(np.diff(levels))) < _SHORTEST_STEP * (1 - _SAME_TIME):
            code = call.arguments[0]
            raise ValueError(
                f"The times of {call.text} are usually {gap:.3g} apart, so the correlation over a "
                "whole unit may be too near zero to compute. Give dates, or count in shorter "
                f"steps, as in ar1({code} * {1 / gap:.6g}). To keep the unit, and overstate a weak "
                f"correlation, write ar1({code}, calendar=False)."
            )
        return cls(call, levels, indicator(index, len(levels)), clock, dates)

    @property
    def labels(self) -> Sequence | np.ndarray:
        return self.levels if self.dates is None else self.dates

    @property
    def settings(self) -> np.ndarray:
        return np.diff(self.levels)

    def for_rows(self, source: Source) -> Self:
        times = later_times(self.call, argument(self.call, source), self.clock)
        levels, index = with_new_points(self.levels, times, _SAME_TIME)
        return replace(self.on(levels, index, np.searchsorted(levels, self.levels)), dates=None)

    @cached_property
    def _field(self) -> fields.AR1Field:
        return fields.AR1Field(self.levels)

    def shape_parameters(self, names: Sequence[str]) -> tuple[Parameter, ...]:
        """The correlation across the usual gap is uniform: on (-1, 1) if that gap is one step."""
        whole, step = self._field.has_whole_gaps, float(np.median(np.diff(self.levels)))
        default = partial(pm.Beta, alpha=max(step, _SHORTEST_STEP), beta=1.0)
        if whole and step < 2:
            default = partial(pm.Uniform, lower=-1.0, upper=1.0)
        return (Correlation(names[0], default, allows_negative=whole),)

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        if self.fitted is not None and not self._field.has_whole_gaps and np.min(shape[0]) < 0:
            raise ValueError(
                f"{self.text} has no value between whole steps, since its rho may be negative. "
                "Predict at whole steps, or fit with a positive prior such as pm.Beta.dist(1, 1)."
            )
        return [Part(self._field, 1.0, tuple(shape))]
