"""A dynamic panel at each draw: its long run, and its steps from one period to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_slm.analysis.joint.model import Joint
from pymc_slm.analysis.joint.multiplier import Multiplier, multiplier_of
from pymc_slm.analysis.joint.regression import Regression
from pymc_slm.analysis.joint.scenario import START, Scenario
from pymc_slm.analysis.joint.sums import Some
from pymc_slm.common import Values
from pymc_slm.model.design import Design
from pymc_slm.model.terms import PanelRows, Rows, Term
from pymc_slm.weights.stacked import Stacked


def long_run_multiplier(design: Design, values: Values) -> tuple[Multiplier, np.ndarray] | None:
    """(A - rho_time I - rho_space_time W)^-1, as a multiplier and a factor. None if unstable."""
    assert design.dynamic is not None
    if (design.dynamic.largest_root(values) >= 1).any():
        return None
    factor = 1 / (1 - values.get("rho_time", 0.0))
    rho = factor * (values.get("rho", 0.0) + values.get("rho_space_time", 0.0))
    factor = np.broadcast_to(factor, rho.shape)
    return multiplier_of(design.rows, rho if rho.any() else None, len(rho)), factor


def long_run(joint: Joint) -> Regression | None:
    """The regression whose impacts are those of a lasting change, once it has played out."""
    if (found := long_run_multiplier(joint.design, joint.values)) is None:
        return None
    coefficients = joint.regression.coefficients * found[1][:, None]
    return replace(joint.regression, coefficients=coefficients, multiplier=found[0])


class Steps:
    """y = A^-1 (push + rho_time y_before + rho_space_time W y_before), as (draws, areas)."""

    def __init__(self, joint: Joint) -> None:
        self._values, rows = joint.values, joint.design.rows
        self.multiplier, self.errors = (
            multiplier_of(_one_period(W), joint.values.get(name), len(joint.draws))
            for name, W in (("rho", rows.W), ("lam", rows.M or rows.W))
        )

    def __call__(
        self, draws: np.ndarray, before: np.ndarray, push: np.ndarray | float
    ) -> np.ndarray:
        lags = {"rho_time": before, "rho_space_time": self.multiplier.rows.lag(before.T).T}
        for name in lags.keys() & self._values.keys():
            push = push + self._values[name][draws, None] * lags[name]
        return self.multiplier.solve(draws, np.asarray(push))


def _one_period(W: object) -> Rows:
    assert isinstance(W, Stacked)
    return Rows.of(W.blocks[-1][0])


class DynamicScenario(Scenario):
    """A change is carried forward through the lagged response, and new periods are simulated."""

    factors, couples, is_sum = None, True, False

    def __init__(self, joint: Joint, design: Design, *options: Any) -> None:
        fitted, rows = joint.design.rows, design.rows
        assert isinstance(fitted, PanelRows) and isinstance(rows, PanelRows)
        if not rows.units.equals(fitted.units) or rows.periods[0] != fitted.periods[0]:
            raise ValueError(
                "A dynamic model is conditional on its areas and its first period. Pass the fitted "
                "rows with any later periods, or later periods alone, for the same areas."
            )
        super().__init__(joint, design, *options)
        if not self._has_baseline:
            raise ValueError("A dynamic model cannot leave out its field, the earlier responses.")
        if fitted.has_gaps and self.has_changes:
            raise ValueError(
                "A change cannot be carried through the gaps of a dynamic panel. Use "
                "impulse_response, or change only later periods."
            )
        self._grid, self._fitted, self._steps = rows.grid, fitted.grid, Steps(joint)
        self._future = self._rng(0)

    def _terms(self, design: Design) -> list[Term]:
        return [term for term in design.terms if term is not design.dynamic]

    def _shift(self, draws: np.ndarray, rows: Some) -> np.ndarray:
        out = np.zeros((len(draws), self._grid.size))
        if self.has_changes:
            pushes, moved = self.sums(draws), np.zeros((len(draws), self._grid.shape[1]))
            for own in self._grid:
                out[:, own] = moved = self._steps(draws, moved, pushes[:, own])
        return out[:, rows]

    def _baseline(self, draws: np.ndarray, rows: Some) -> np.ndarray:
        out, known = np.empty((len(draws), self._grid.size)), len(self._fitted)
        out[:, self._grid[:known]] = self._joint.eta(draws)[:, self._fitted]
        if known < len(self._grid):
            mean = self.sums(draws, version=START)
            innovations = self._noises[0].fresh_innovations(draws, self._future)
        for before, own in zip(self._grid[known - 1 :], self._grid[known:], strict=False):
            noise = self._steps.errors.solve(draws, innovations[:, own])
            out[:, own] = self._steps(draws, out[:, before], mean[:, own] + noise)
        return out[:, rows]


def scenario_of(joint: Joint, design: Design, *options: Any) -> Scenario:
    return (Scenario if design.dynamic is None else DynamicScenario)(joint, design, *options)
