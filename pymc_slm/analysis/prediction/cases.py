"""The rows that a report is of, with joint draws of their linear predictor."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_slm.analysis.tables import completed
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.families import Response
from pymc_slm.formula.new_data import REPLACEABLE, for_data, rows_of_table
from pymc_slm.joint import Joint, Outcome, Scenario
from pymc_slm.joint.dynamics import scenario_of


class Cases:
    """The fitted rows, or those of `data`."""

    def __init__(
        self, joint: Joint, data: Table, W: WeightsLike, seed: Seed, per_row: dict[str, PerRow]
    ) -> None:
        if unknown := sorted(set(per_row) - set(REPLACEABLE)):
            raise TypeError(f"There is no argument {unknown[0]!r}.")
        if data is None and (W is not None or per_row):
            raise ValueError("W and per-row arguments need the new table, as data=.")
        self.joint, self.rng = joint, np.random.default_rng(seed)
        self.design = joint.design if data is None else for_data(joint.design, data, W, **per_row)
        self.reported = rows_of_table(self.design, data)
        self.scenario: Scenario | None = None

    def prepare(self, model: pm.Model, draws: int | None) -> Joint:
        """Make ready to draw, which for a large field means drawing it anew."""
        self.joint = completed(self.joint, model, draws, self.rng)
        if self.design is not self.joint.design:
            self.scenario = scenario_of(self.joint, self.design, self.rng)
        return self.joint

    def eta(self, draws: np.ndarray) -> np.ndarray:
        if self.scenario is None:
            return self.joint.eta(draws)
        return self.scenario.baseline(draws, self.rng) + self.scenario.shift(draws)

    def outcome(self, draws: np.ndarray) -> Outcome:
        return self.joint.outcome(draws, self.design.response, self.eta(draws))

    @property
    def unit_response(self) -> Response:
        return replace(self.design.response, offset=None, trials=None)

    def risk(
        self, draws: np.ndarray, eta: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean of one trial without the offset, or a duration's hazard ratio."""
        joint, response = self.joint, self.unit_response
        outcome = joint.outcome(draws, response if rows is None else response.take(rows), eta)
        return outcome.risk(lambda: joint.eta(draws).mean(axis=1, keepdims=True))


def require_latent_mean(joint: Joint, what: str) -> None:
    if joint.design.sees_field:
        raise ValueError(
            f"{what} is of the mean behind the response, but under kind={joint.design.kind!r} the "
            "field is itself observed. Use predict, or a model of kind='none' with a spatial term."
        )


def refuse_idle(joint: Joint, per_row: dict[str, PerRow], what: str) -> None:
    """Per-row values that cannot change a "mean" or a "risk". A "response" may need any."""
    idle = {"offset", "trials"} if what == "risk" else set()
    if what != "response" and not joint.design.noise.is_row_noise:
        idle.add("case_weights")
    for name in sorted(idle & set(per_row)):
        raise ValueError(
            f"{name}= has no effect on a {what}. Leave it out. Case weights scale the noise, and "
            "do not weight sums or averages."
        )
