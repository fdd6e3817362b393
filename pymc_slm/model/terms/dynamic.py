"""The response of the period before: rho_time y + rho_space_time W y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors import ScaledBeta
from pymc_slm.model.priors.parameters import Parameter, Unbounded
from pymc_slm.model.terms.base import Building, Source, Term
from pymc_slm.model.terms.panel import PanelRows

LAGS: dict[bool | str, tuple[str, ...]] = {
    True: ("rho_time", "rho_space_time"),
    "time": ("rho_time",),
    "space_time": ("rho_space_time",),
}


@dataclass(frozen=True, eq=False)
class Dynamic(Term):
    names: tuple[str, ...]
    columns: np.ndarray  # zero where the earlier response is still to be forecast
    radius: float  # of W

    text, is_dense = "the lagged response", True

    @classmethod
    def of(cls, names: tuple[str, ...], rows: PanelRows, before: np.ndarray) -> Self:
        """An earlier response is NaN only in an absent row, where any number will do."""
        before = np.where(np.isnan(before), np.nanmean(before), before)
        both = {"rho_time": before, "rho_space_time": rows.lag(before)}
        return cls(
            names, np.column_stack([both[name] for name in names]), rows.W.curve.radius or 1.0
        )

    @property
    def variables(self) -> tuple[str, ...]:
        return self.names

    @property
    def projector(self) -> np.ndarray:
        return self.columns

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {}

    def for_rows(self, source: Source) -> Self:
        return replace(self, columns=np.zeros((len(source.rows), len(self.names))))

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        reach = {"rho_time": 1.0, "rho_space_time": 1 / self.radius}
        return tuple(
            Unbounded(name, partial(pm.Uniform, lower=-reach[name], upper=reach[name]))
            for name in self.names
        )

    def joint_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        """Uniform where the process is stable, for any eigenvalue up to the radius.

        With r = radius * rho and e = radius * rho_space_time, that is where
        |rho_time + e| < 1 - r and |rho_time - e| < 1 + r.
        """
        free = [name for name in self.names if name not in given]
        if not free or any(
            not isinstance(given[n], float) or given[n] for n in self.names if n in given
        ):
            return {}
        found, radius = {}, self.radius
        if "rho" in names and "rho" not in given and len(free) == 1:
            # The region is a square on its corner.
            first, second = (pm.Uniform(f"{side}_root_raw", -1, 1) for side in ("upper", "lower"))
            unit = radius if free == ["rho_space_time"] else 1.0
            both = {"rho": (first - second) / 2 / radius, free[0]: (first + second) / 2 / unit}
            return {name: pm.Deterministic(name, value) for name, value in both.items()}
        if "rho" in names and "rho" not in given:
            # Its density is the area of the slice that it leaves to the other two.
            found["rho"] = ScaledBeta("rho", 2, 2, -1 / radius, 1 / radius)
        r = radius * (found | dict(given)).get("rho", 0.0)
        first = pm.Uniform("upper_root_raw", -1, 1)
        if len(free) == 1:
            time = space_time = (1 - abs(r)) * first
        else:
            first, second = (1 - r) * first, (1 + r) * pm.Uniform("lower_root_raw", -1, 1)
            time, space_time = (first + second) / 2, (first - second) / 2
        both = {"rho_time": time, "rho_space_time": space_time / radius}
        return found | {name: pm.Deterministic(name, both[name]) for name in free}

    def add(self, mean: Tensor, building: Building) -> Tensor:
        return mean + pt.dot(building.within(self.columns), self.tensor(building.values))

    def largest_root(self, values: Values) -> np.ndarray:
        """The most that a shock can grow in a period. Under 1, the process is stable."""
        rho, time, space_time = (values.get(n, 0.0) for n in ("rho", "rho_time", "rho_space_time"))
        ends = (self.radius, -self.radius)
        return np.maximum(*(abs((time + space_time * x) / (1 - rho * x)) for x in ends))
