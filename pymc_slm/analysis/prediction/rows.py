"""The posterior of a formula model at the rows of one table."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pymc_slm.analysis.joint import Joint, Outcome, Scenario, innovation_factors, sample_shape
from pymc_slm.analysis.joint.integrated import Integrated
from pymc_slm.analysis.joint.outcome import normal_nodes
from pymc_slm.analysis.joint.unequal_noise import UnequalNoise
from pymc_slm.analysis.prediction.marginals import (
    ByMarginals,
    Pointwise,
    marginal_statistics,
    normal_statistics,
)
from pymc_slm.analysis.prediction.request import AtRows, Request, Simulated, refuse_transformed_mean
from pymc_slm.analysis.summaries.statistics import product_statistics, thinned
from pymc_slm.analysis.summaries.tails import INDEX_LIMITS, pole_index
from pymc_slm.common import Value
from pymc_slm.model.families import FAMILIES, Family, GaussianFamily
from pymc_slm.model.families.aspect import Aspect
from pymc_slm.model.families.base import LARGEST_EXPONENT
from pymc_slm.model.families.two_part import ZERO_VARIANCE
from pymc_slm.results import marginal_of

# Beyond this many rows times draws, each row's predictor is taken as Normal where that is enough.
MOST_SIMULATED = 200_000_000
# Families cut their exponents. One draw at the cut, among a hundred million, would give this mean.
_LARGEST = np.exp(LARGEST_EXPONENT / 2 - 20)
OF_FIT = ("fitted", "residual", "pearson")
_FIRST = np.zeros(1, dtype=int)


class FormulaRows(AtRows):
    """Of the fitted table if there is no `scenario`. `family` may be one part of the model's."""

    def __init__(
        self,
        joint: Joint,
        scenario: Scenario | None,
        family: Family,
        request: Request,
        rows: np.ndarray,
        seed: int,
        marginalised: list[str],
    ) -> None:
        self._joint, self._scenario, self._family, self._request = joint, scenario, family, request
        integrated = (
            Integrated(joint, scenario, marginalised) if scenario and marginalised else None
        )
        self._rows, self._integrated, self._rng = rows, integrated, np.random.default_rng(seed)
        self.design = design = (scenario or joint).design
        self._response = response = design.response if scenario is None else scenario.response
        self.index, self.draws, self.is_discrete = (
            design.rows.index[rows],
            joint.draws,
            family.discrete,
        )
        self.chains, self.added = sample_shape(joint.result)[0], scenario.added if scenario else 0
        if request.what == "risk":
            has_exposure = family.link.startswith("log") and not family.bounded
            self.exposure = (response.totals * np.exp(response.shift * has_exposure))[rows]
            self._response = replace(response, offset=None, trials=None)
        # An observed field has no noise of its own, so a fitted row is seen from the others.
        self._is_seen = design.sees_field and scenario is None and not request.is_summed
        self.couples = self._is_seen or bool(scenario and scenario.couples)
        self.couples |= bool(integrated and integrated.by_area)
        if scenario and joint.multiplier.spreads and scenario.has_changes and not family.bounded:
            self.pole = pole_index(joint.multiplier)  # a shift has that of a total impact

    @cached_property
    def table(self) -> pd.DataFrame:  # type: ignore[override]
        return self.design.table.iloc[self._rows]

    def blocks(self, draws: np.ndarray) -> Iterator[np.ndarray]:
        return self._joint.blocks(draws, len(self.design.rows))

    def _at(self, draws: np.ndarray, rows: np.ndarray, eta: np.ndarray, sd: Value = 0.0) -> Outcome:
        zeros = self._scenario.zeros.eta if self._scenario and self._scenario.zeros else None
        outcome = self._joint.outcome(draws, self._response.take(rows), eta, sd, zeros)
        if self._integrated and self._integrated.zeros:
            added = {ZERO_VARIANCE: self._integrated.zeros.sd(draws, rows) ** 2}
            given = outcome.given._replace(values={**outcome.given.values, **added})
            outcome = replace(outcome, given=given)
        return replace(outcome, family=self._family)

    def _outcome(self, draws: np.ndarray, rows: np.ndarray) -> Outcome:
        if self._is_seen:
            return self._at(draws, rows, *(each[:, rows] for each in self._from_the_others(draws)))
        eta = (self._scenario or self._joint).eta(draws, rows)
        sd = 0.0 if self._integrated is None else self._integrated.sd(draws, rows)
        if self.design.sees_field:
            return self._at(draws, rows, eta, sd)
        return replace(self._at(draws, rows, eta), blur=sd)

    def _from_the_others(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of an observed field: without its innovation, or given the rest."""
        joint, (noise,) = self._joint, self._joint.noise
        eta, innovations = joint.eta(draws), joint.innovations(draws)
        if self._request.what in OF_FIT:
            return eta - innovations, noise.residual_sd(draws)
        if isinstance(noise, UnequalNoise) and noise.nu is not None:
            given = noise.heavy_conditionals(draws, innovations)
            return eta + (
                given.mean if self._request.what == "mean" else given.draw(self._rng)
            ), 0 * eta
        return noise.given_the_rest(draws, eta, innovations)

    @cached_property
    def _centre(self) -> np.ndarray:
        """The mean of the fitted eta at each draw."""
        out = np.empty((len(self.draws), 1))
        for block in self._joint.blocks(self.draws):
            out[block, 0] = self._joint.eta(block).mean(axis=1)
        return out

    def simulate(self, draws: np.ndarray, rows: np.ndarray) -> Simulated:
        outcome, request = self._outcome(draws, rows := self._rows[rows]), self._request
        match request.quantity:
            case "response":
                return self._responses(outcome.realised(self._rng), draws, rows)
            case "risk":
                return (outcome.risk(lambda: self._centre[draws]),)
            case "residual":
                return (self._response.y[rows] - outcome.mean,)
            case "pearson":
                return (outcome.standardised(self._response.y[rows]),)
        return (outcome.mean if request.transform is None else self._transformed_mean(outcome),)

    def _transformed_mean(self, outcome: Outcome) -> np.ndarray:
        """Of a Gaussian response. A rule whose answer moves with its nodes has met a jump."""
        mean, sd = outcome.mean, np.sqrt(outcome.variance + outcome.blur**2)

        def by_rule(draws: slice, shift: float) -> np.ndarray:
            nodes, transformed = normal_nodes(2.0, shift), self._request.transformed
            return np.asarray(sum(w * transformed(mean[draws] + z * sd[draws]) for z, w in nodes))

        found = by_rule(slice(None), 0.0)
        if abs(by_rule(slice(16), 0.5) - found[:16]).max() > 1e-4 * abs(found).max():
            raise refuse_transformed_mean()
        return found

    def _responses(self, outcome: Outcome, draws: np.ndarray, rows: np.ndarray) -> Simulated:
        """Where the fit knows more of a missing or censored response, that is the prediction."""
        joint, response, y = self._joint, outcome.given.response, outcome.draw(self._rng)
        settled = np.zeros(len(rows), dtype=bool)
        if self._scenario is None and not isinstance(self._family, Aspect):
            settled = ~response.known if joint.imputes else response.limited
        if settled.any():
            y = np.where(settled, joint.completed_y(draws, rows, self._rng), y)
        if self._request.transform is not None:  # which could hide that the draws were cut
            self._refuse_overflow(outcome.mean.T)
            return (self._request.transformed(y),)
        if self._moments is not None or self._request.is_joint:
            return (y,)
        if not settled.any():
            return y, outcome.mean, outcome.variance
        return y, np.where(settled, y, outcome.mean), np.where(settled, 0, outcome.variance)

    @cached_property
    def _moments(self) -> int | None:
        """How many a response has, if its tails can be too heavy for two."""
        family = FAMILIES["student_t"] if self.design.noise.is_robust else self._family
        return family.moments(self._joint.values, self._request.transform is not None)

    def exact(self, *baseline: AtRows) -> np.ndarray | None:
        request, joint = self._request, self._joint
        if (factors := self._factors(*baseline)) is not None:
            left = factors[0][thinned(len(factors[0]), 0, request.draws)]
            return product_statistics(left, factors[1][:, self._rows], request.probs)
        if baseline or self._integrated is not None:
            return None
        if self._scenario is not None:
            is_long = len(self._rows) * len(self.draws) > MOST_SIMULATED
            return self._as_normal(self._scenario) if is_long and self._scenario.is_sum else None
        if (risk := self._risk_of_eta) is not None and isinstance(joint, ByMarginals):
            return marginal_statistics(joint.marginal.take(self._rows), request.probs, risk)
        marginal = marginal_of(joint.result, "y_unobserved", "posterior")
        if marginal is None or request.what != "response" or not joint.imputes:
            return None
        table = np.full((len(self._rows), 2 + len(request.probs)), np.nan)
        unknown = ~self._response.known[self._rows]
        own = marginal.take(joint.among_unknown[self._rows[unknown]])
        table[unknown] = marginal_statistics(
            own, request.probs, request.transform and request.transformed
        )
        return table

    def _factors(self, *baseline: AtRows) -> tuple[np.ndarray, np.ndarray] | None:
        """The quantity as (draws, k) @ (k, rows), where few values make it and it is linear."""
        joint, request, scenario = self._joint, self._request, self._scenario
        if request.what in OF_FIT and (found := innovation_factors(joint)) is not None:
            left, right = found
            if request.what == "fitted":
                return left, np.vstack([self._response.y - right[0], -right[1:]])
            if request.what == "pearson":
                return left / joint.noise[0].sigma[:, None], right / joint.noise[0].unit_residual_sd
            return found
        is_linear = self._family.is_linear and request.transform is None and not self._integrated
        if not is_linear or self.pole < INDEX_LIMITS[-1] or request.baseline is not None:
            return None
        if scenario is None or (now := scenario.factors) is None:
            return None
        parts, constant = [now], self._response.shift.copy()
        if baseline and isinstance(other := baseline[0], FormulaRows) and other._scenario:
            if (then := other._scenario.factors) is None:
                return None
            parts, constant = [now, (then[0], -then[1])], constant - other._response.shift
        elif joint.is_response and scenario.keeps_fitted_rows and joint.design.response.known.all():
            constant[scenario.old_rows] += joint.design.response.y - joint.design.response.shift
        else:
            return None
        lefts, rights = zip((np.ones((len(self.draws), 1)), constant[None]), *parts, strict=True)
        return np.hstack(lefts), np.vstack(rights)

    @cached_property
    def _follows_eta(self) -> bool:
        """Whether the mean is the same function of eta at every draw."""
        means = self._at(self.draws, _FIRST, np.ones((len(self.draws), 1))).mean
        return not np.ptp(means) and (self._request.what != "risk" or self._family.risk_is_mean)

    @property
    def _risk_of_eta(self) -> Pointwise | None:
        if self._request.what != "risk" or self._response.zero is not None or not self._follows_eta:
            return None
        return lambda eta: self._request.transformed(
            self._at(_FIRST, _FIRST, np.reshape(eta, (-1, 1))).mean.reshape(np.shape(eta))
        )

    def _as_normal(self, scenario: Scenario) -> np.ndarray | None:
        request, rows, noise = self._request, self._rows, 0.0
        draws = thinned(len(self.draws), self.added, request.draws)
        if request.what == "response":
            if type(self._family) is not GaussianFamily or self._response.variance is not None:
                return None
            by_row = self._at(draws[:1], rows, np.zeros((1, len(rows)))).variance[0]
            by_draw = self._at(draws, rows[:1], np.zeros((len(draws), 1))).variance
            noise = by_row * by_draw.mean() / (by_row[0] or 1)
        elif not self._follows_eta or (request.what == "mean" and request.transform):
            return None
        mean, variance = (each[rows] for each in scenario.sums.moments(draws))
        return normal_statistics(
            mean,
            np.sqrt(variance + noise),
            request.probs,
            lambda eta: request.transformed(self._at(_FIRST, rows, eta).mean),
        )

    def above(self, threshold: float) -> np.ndarray | None:
        joint, risk = self._joint, self._risk_of_eta
        is_plain = self._scenario is None and self._request.transform is None
        if not (is_plain and risk and isinstance(joint, ByMarginals)):
            return None
        ends = np.array([joint.marginal.x.min() - 1, joint.marginal.x.max() + 1])
        level = np.clip(threshold, *risk(ends))
        crossing = brentq(lambda eta: risk(eta) - level, *ends, xtol=1e-15 * np.ptp(ends))
        return 1 - joint.marginal.take(self._rows).cdf_at(crossing)

    def _is_cut(self, values: np.ndarray) -> np.ndarray:
        is_unbounded = self._family.link.startswith("log") and not self._family.bounded
        return is_unbounded & (abs(values) > _LARGEST).any(axis=1)

    def _refuse_overflow(self, values: np.ndarray) -> None:
        if self._is_cut(values).any():
            raise ValueError(
                f"Some predictions pass {_LARGEST:.0e}. Check that the covariates and the offset "
                "are in the fitted units, and that the offset is on the log scale."
            )

    def checked(self, table: np.ndarray) -> np.ndarray:
        self._refuse_overflow(table[:, 2:])
        table[self._is_cut(table[:, :2]), :2] = np.nan
        if self._request.quantity == "response" and self._moments is not None:
            table[:, self._moments : 2] = np.nan
        return table
