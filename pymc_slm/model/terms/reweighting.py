"""What estimated weights add to WX gamma, beyond the lags at their typical settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor
from pymc_slm.model.terms.base import Building, Term
from pymc_slm.model.terms.linear import Linear
from pymc_slm.model.terms.rows import Rows
from pymc_slm.weights.estimated import Estimated


@dataclass(frozen=True, eq=False)
class Reweighting(Term):
    """Its values are each coefficient of the weights times each of gamma."""

    linear: Linear
    W: Estimated

    text = "the estimated weights"

    @property
    def variables(self) -> tuple[str, ...]:
        return "gamma", self.W.scheme.name

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {}

    @cached_property
    def projector(self) -> np.ndarray:  # type: ignore[override]
        return self._of(self.linear)

    def _of(self, linear: Linear) -> np.ndarray:
        lagged, rows = linear.unlagged, linear.rows
        return np.hstack([rows.under(change).lag(lagged) for change in self.W.changes])

    def combined(self, draws: np.ndarray) -> np.ndarray:
        gamma, settings = np.split(draws, [len(self.linear.lagged)], axis=1)
        coefficients = np.column_stack(self.W.coefficients([*settings.T]))
        return (coefficients[:, :, None] * gamma[:, None]).reshape(len(draws), -1)

    def add(self, mean: Tensor, building: Building) -> Tensor:
        gamma, key = pm.modelcontext(None)["gamma"], self.W.scheme.name
        settings = self.W.scheme.split(key, building.values[key])
        parts = [each * gamma for each in self.W.coefficients([*settings.values()])]
        return mean + pt.dot(self.projector, pt.concatenate(parts))

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> np.ndarray:
        X = self.linear.X.copy()
        X[places] = fitted.linear.X
        columns = self._of(replace(self.linear, stored=X))
        if not rows.are_areas:
            columns[places] = fitted.projector
        return columns
